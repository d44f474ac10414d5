"""Splitting texts into words, and counting their terms."""
