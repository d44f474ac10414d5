"""Segments: what one holds, and a transaction's view of those in a collection."""
