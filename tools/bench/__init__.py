"""Benchmarks of swdb beside its peers: run `search`, `startup` or `live` with `python -m`."""
