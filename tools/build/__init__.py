"""Compiles `swdb_native`. `pyproject.toml` points setuptools at `hook.BuildNative`."""
