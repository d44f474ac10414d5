"""Rows, their terms, and the field index."""
