"""From x with h(x) = 0 to the independent variables and back."""
