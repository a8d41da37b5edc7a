"""pandas objects in `x0`, `bounds` and `args`, matched by their labels."""
