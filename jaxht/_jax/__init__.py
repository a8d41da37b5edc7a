"""Pytrees, loops and lanes, and every use of an internal or experimental API of JAX."""
