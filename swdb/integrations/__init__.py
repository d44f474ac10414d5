"""Adapters to other frameworks. Each one needs its extra, and is imported by its own name."""
