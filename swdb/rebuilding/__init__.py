"""Rewriting a whole collection while it is in use, as `alter` and `vacuum` do."""
