"""Writes, merges and filters, beside Qdrant Edge."""
