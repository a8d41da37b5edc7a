"""The gradient transformations, and their states."""
