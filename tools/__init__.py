"""The build hook and the benchmarks. Not part of the installed package."""
