"""Cholesky's factorisation, in a form that reaches LAPACK."""

import jax
from jax import Array, lax


# A function of its own: inlined in a very large one, the call can lose its attributes on the way to
# XLA (jaxlib 0.10.2), which then finds no such routine.
@jax.jit
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN unless it is positive definite."""
    # LAPACK stores by columns, so the transpose spares a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)
