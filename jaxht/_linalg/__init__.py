"""Factorisations that know nothing of optimisation."""
