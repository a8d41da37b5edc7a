"""Benchmarks. From the top of a checkout, `python -m benchmarks` lists them."""
