"""Scoring: the query, the exact score of a row, and the top k."""
