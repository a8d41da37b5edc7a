"""Bending JAX: pytrees, lanes and jaxprs, and every use of an internal or experimental API."""
