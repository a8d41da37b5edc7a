"""Benchmarks. Run one with `python -m benchmarks.<name>` from the top of the checkout."""
