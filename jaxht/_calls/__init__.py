"""Turning what users pass into a problem, and results back into their structures."""
