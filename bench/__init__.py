"""Benchmarks and long campaigns. Run each from the repository root: python -m bench.NAME."""
