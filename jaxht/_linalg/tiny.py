"""Triangular factors and solves for many lanes at once, which lie along the last axis."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops
from jaxht._jax.indexing import entry_at


def cholesky(matrix: Array) -> Array:
    """The upper factor U, with UᵀU = `matrix`. From a pivot that is not positive on, it is NaN."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(j: Array, work: Array) -> Array:
        row = entry_at(work, j)
        pivot = entry_at(row, j)
        row = jnp.where(
            index[:, None] >= j, row / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))[None], 0
        )
        place = index[:, None, None]
        left = jnp.where(place > j, work - row[:, None] * row[None], work)
        return jnp.where(place == j, row[None], left)

    return loops.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, matrix)


def triangular_factor(columns: Array) -> Array:
    """The R of a QR factorisation. Modified Gram–Schmidt finds it as well as Householder does.

    The columns may be long, so the lanes go back to the front, where their products are fastest.
    """
    work, rows = jnp.moveaxis(columns, -1, 0), []
    for done in range(len(columns)):
        products = jnp.einsum("lcm,lm->lc", work, work[:, 0], precision="highest")
        square = products[:, :1]
        shares = products / jnp.where(square > 0, square, 1)
        rows.append(jnp.pad(shares * jnp.sqrt(square), ((0, 0), (done, 0))))
        work = work[:, 1:] - shares[:, 1:, None] * work[:, :1]
    return jnp.moveaxis(jnp.stack(rows, 1), 0, -1)


def forward(upper: Array, rhs: Array) -> Array:
    """The x with Uᵀx = `rhs`."""
    return _substituted(upper, rhs, 0)


def backward(upper: Array, rhs: Array) -> Array:
    """The x with Ux = `rhs`."""
    return _substituted(upper, rhs, 1)


def _substituted(upper: Array, rhs: Array, axis: int) -> Array:
    size, between = len(upper), range(1, rhs.ndim - 1)
    index = jnp.expand_dims(jnp.arange(size, dtype=jnp.int32), range(1, rhs.ndim))

    def substitute(step: Array, work: Array) -> Array:
        j = size - 1 - step if axis else step
        line = jnp.expand_dims(entry_at(upper, j, axis), between)
        known = (entry_at(work, j) / entry_at(line, j))[None]
        is_left = index < j if axis else index > j
        return jnp.where(index == j, known, jnp.where(is_left, work - line * known, work))

    return loops.fori_loop(jnp.int32(0), jnp.int32(size), substitute, loops.varied_like(rhs, upper))
