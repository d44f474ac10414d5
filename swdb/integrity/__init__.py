"""Checking a whole database, and repairing it."""
