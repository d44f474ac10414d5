"""Reaching a recall: calibrating a segment, and choosing the effort of a search."""
