"""Inverted lists: what impact lists and wave parts are both made from and found by."""
