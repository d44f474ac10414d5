"""Benchmarks of dense and hybrid search, and of groups and pages."""
