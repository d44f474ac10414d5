"""Filters: the `where` language, the keys of the field index, and matching rows."""
