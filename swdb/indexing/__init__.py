"""Indexing: building a segment's inverted lists, impact lists, summaries and graph."""
