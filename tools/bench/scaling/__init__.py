"""What a query reads, and how swdb scales with cores and with rows."""
