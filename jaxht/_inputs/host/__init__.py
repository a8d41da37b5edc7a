"""Functions that a compiled solve calls back with NumPy arrays, as SciPy would call them."""
