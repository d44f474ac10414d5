"""Searching: planning queries, running them, and reading records."""
