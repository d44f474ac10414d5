"""The benchmark of writes, merges and filters, compared with Qdrant Edge."""
