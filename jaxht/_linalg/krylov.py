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


def generic_vector(like: Array, index: Array | int = 0) -> Array:
    """A fixed vector with entries in (-1, 1), orthogonal to no direction that a problem has.

    It is a hash, at a fraction of the cost of compiling `jax.random`.
    """
    phase = (jnp.arange(like.size, dtype=jnp.uint32) + 1) * jnp.uint32(2654435761)
    factor = jnp.uint32(2246822527) + 2 * jnp.asarray(index).astype(jnp.uint32)
    mixed = (phase ^ (phase >> 15)) * factor
    return ((mixed ^ (mixed >> 13)) >> 8).astype(like.dtype) / 2**23 - 1
