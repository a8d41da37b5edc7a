"""Working with a symmetric matrix through its products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops

Operator = Callable[[Array], Array]


class Krylov(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array
    products: Array
    is_convex: Array


def conjugate_gradients(
    operator: Operator,
    rhs: Array,
    reduction: Array | float,
    limit: Array | int,
    flat: float = 0.0,
    project: Operator = lambda residual: residual,
    precondition: Operator = lambda residual: residual,
) -> Krylov:
    """Solve until the residual falls by `reduction`, or stop where curvature is at most `flat`.

    Unlike `jax.scipy.sparse.linalg.cg` it reports its work, and its last direction. On a subspace,
    the whole residual is projected, since what rounding leaves outside it could never be reduced.
    """
    first = precondition(rhs)
    square = jnp.sum(rhs * first)
    goal = reduction**2 * square

    def unfinished(state: Krylov) -> Array:
        return (state.square > goal) & (state.products < limit) & state.is_convex

    def iterate(state: Krylov) -> Krylov:
        image = operator(state.direction)
        curvature = jnp.sum(state.direction * image)
        is_convex = (curvature > flat * jnp.sum(state.direction**2)) & (curvature < jnp.inf)
        length = jnp.where(is_convex, state.square / curvature, 0)
        residual = project(state.residual - length * jnp.where(is_convex, image, 0))
        descent = precondition(residual)
        square = jnp.sum(residual * descent)
        direction = jnp.where(
            is_convex, descent + square / state.square * state.direction, state.direction
        )
        solution = state.solution + length * state.direction
        return Krylov(solution, residual, direction, square, state.products + 1, is_convex)

    start = Krylov(jnp.zeros_like(rhs), rhs, first, square, jnp.int32(0), jnp.bool_(True))
    return loops.while_loop(unfinished, iterate, start)


SCALE_PROBES = 4  # enough for a row's norm within a factor of two, mostly
_EVEN_SPREAD = 0.5  # the variance of log norms that the probes' own noise would give


def _hashed(size: int, index: Array) -> Array:
    """Pseudo-random bits, at a fraction of the cost of compiling `jax.random`."""
    phase = (jnp.arange(size, dtype=jnp.uint32) + 1) * jnp.uint32(2654435761)
    mixed = (phase ^ (phase >> 15)) * (jnp.uint32(2246822519) + 2 * index.astype(jnp.uint32))
    return mixed ^ (mixed >> 13)


def generic_vector(like: Array, index: Array | int = 0) -> Array:
    """A fixed vector with entries in (-1, 1), orthogonal to no direction that a problem has."""
    return (_hashed(like.size, jnp.asarray(SCALE_PROBES + index)) >> 8).astype(
        like.dtype
    ) / 2**23 - 1


def row_scales(
    operator: Operator, like: Array, fallback: Array | float = 1.0, rows: int | None = None
) -> Array:
    """Estimate the row norms of an operator, to precondition it. It is square, or has `rows`.

    A few random probes are exact for a diagonal matrix and rough otherwise, so rows within a
    factor of ten or so of each other all get the same scale.
    """

    def add_probe(index: Array, squares: Array) -> Array:
        signs = jnp.where(_hashed(like.size, index) & (1 << 16) > 0, 1, -1).astype(like.dtype)
        return squares + operator(signs) ** 2

    zeros = jnp.zeros_like(like, shape=rows)
    norms = jnp.sqrt(loops.fori_loop(0, SCALE_PROBES, add_probe, zeros) / SCALE_PROBES)
    known = (norms > 0) & (norms < jnp.inf)
    count = jnp.maximum(jnp.sum(known.astype(like.dtype)), 1)
    logs = jnp.log(jnp.where(known, norms, 1))
    centre = jnp.sum(logs) / count
    variance = jnp.sum(jnp.where(known, logs - centre, 0) ** 2) / count
    return jnp.where(
        known & (variance > _EVEN_SPREAD),
        norms,
        jnp.where(jnp.any(known), jnp.exp(centre), fallback),
    )
