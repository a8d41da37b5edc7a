"""Reaching the constraints, and returning to them."""
