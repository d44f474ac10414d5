"""Rewriting a whole collection while it is in use, for `alter` and `vacuum`."""
