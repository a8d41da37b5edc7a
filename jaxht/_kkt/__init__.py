"""Solving with the constraints' and the Lagrangian's matrices. Start at `interface`."""
