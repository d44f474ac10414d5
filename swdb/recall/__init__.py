"""Recall: calibrating a segment, and choosing how much effort a search needs."""
