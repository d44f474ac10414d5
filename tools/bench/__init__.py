"""Benchmarks of swdb and its peers. `python -m tools.bench --help` lists them."""
