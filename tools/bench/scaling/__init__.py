"""The benchmark of what a query reads, and of how swdb scales with cores and with rows."""
