"""Rows: the stored vectors, with the terms and field keys that belong to them."""
