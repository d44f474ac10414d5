"""Adapters to other frameworks. Each needs its extra, and is imported by its own name."""
