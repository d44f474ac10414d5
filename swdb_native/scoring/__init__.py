"""Scoring: the prepared query, the exact score of a row, and the k best so far."""
