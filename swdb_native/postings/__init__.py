"""Inverted lists: their keys, the directory that finds them, and inverting rows into them."""
