"""The gains γ and β, and the gains a and b that keep a step inside the box."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box


def is_certified(gamma: ArrayLike, beta: ArrayLike, *, bounded: bool = True) -> Array:
    """Whether the paper's stability proof covers these gains: 0 < γ < β(2−β)/(8+β).

    Algorithm 2 (`bounded=True`) admits 0 < β ≤ 1 and Algorithm 1 admits 0 < β < 1. Arrays
    broadcast against each other.

    >>> import jaxht
    >>> bool(jaxht.is_certified(0.1, 0.9)), bool(jaxht.is_certified(5.0, 0.05))
    (True, False)
    """
    dtype = jnp.result_type(float)
    gamma, beta = jnp.broadcast_arrays(jnp.asarray(gamma, dtype), jnp.asarray(beta, dtype))
    return are_usable(gamma, beta) & (bounded | (beta < 1)) & (gamma < certified_limit(beta))


def certified_limit(beta: Any) -> Any:
    return beta * (2 - beta) / (8 + beta)


def is_positive(value: Any) -> Any:
    return (value > 0) & (value < np.inf)


def is_fraction(value: Any) -> Any:
    return (value > 0) & (value <= 1)


def are_usable(gamma: Any, beta: Any) -> Any:
    return is_positive(gamma) & is_fraction(beta)


def least_and_shares(normaliser: PyTree) -> tuple[Array, PyTree]:
    """The least N, or NaN if any cannot be used; and that over each N, or None if there is one."""
    if getattr(normaliser, "shape", None) == ():
        return normaliser, None
    usable = (jnp.where(is_positive(n), n, jnp.nan) for n in jax.tree.leaves(normaliser))
    least = functools.reduce(jnp.minimum, [jnp.min(n, initial=jnp.inf) for n in usable])
    return least, jax.tree.map(lambda n: jnp.where(least > 0, least / n, 1), normaliser)


def times(rate: Array, shares: PyTree) -> PyTree:
    return rate if shares is None else jax.tree.map(lambda share: rate * share, shares)


def limited_descent(
    point: PyTree, gradient: PyTree, step: PyTree, box: Box | None, gain: str
) -> tuple[PyTree, PyTree]:
    """`point - gain * step * gradient` with the largest gain in [0, 1] that stays in the box.

    Returns the new point and the gain. Only the bound that a coordinate moves toward limits it.
    `step` is a number, or has one for each leaf or coordinate.
    """
    move = jax.tree.map(lambda size, part: times(-size, part), step, gradient)
    if box is None:
        return jax.tree.map(jnp.add, point, move), jax.tree.map(jnp.ones_like, point)
    gains = jax.tree.map(_largest_gain, point, move, *box)
    if gain == "scalar":
        # A fixed variable is no variable, so it must not stop the others.
        free = jax.tree.map(lambda a, low, high: jnp.where(low == high, 1, a), gains, *box)
        least = functools.reduce(
            jnp.minimum, [jnp.min(a, initial=1) for a in jax.tree.leaves(free)]
        )
        gains = jax.tree.map(lambda a: jnp.full_like(a, least), gains)
        move = jax.tree.map(lambda m: least * m, move)
    return box.clip(jax.tree.map(jnp.add, point, move)), gains


def _largest_gain(x: Array, move: Array, lower: Array, upper: Array) -> Array:
    room = jnp.where(move < 0, x - lower, upper - x)
    limited = jnp.abs(move) > room
    return jnp.where(limited, room, 1) / jnp.where(limited, jnp.abs(move), 1)
