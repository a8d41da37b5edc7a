"""Minimising a convex quadratic model over a box, roughly, by the primal-dual active-set method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops
from jaxht._jax.reductions import all_of, any_of
from jaxht._problem import tuning
from jaxht._problem.box import Box, is_blocked


class _Round(NamedTuple):
    target: Array
    held: Array
    has_changed: Array
    rounds: Array


def active_set_step(
    solve: Callable[[Array, Array], tuple[Array, Array]],
    x: Array,
    held: Array,
    box: Box,
    due: Array,
    rounds: int = tuning.ACTIVE_SET_ROUNDS,
) -> Array:
    """The point to try; NaN if the model is not convex.

    `solve(held, step)` minimises the model with `step` fixed where `held`, and returns the
    whole step and the model's gradient there. Coordinates that cross a bound are held on it, and
    those that the model pulls back in are released.
    """

    def improve(last: _Round) -> _Round:
        step, slope = solve(last.held, jnp.where(last.held, last.target - x, 0))
        target = jnp.where(last.held, last.target, x + step)
        crossed = (target < box.lower) | (target > box.upper)
        target = box.clip(target)
        held = crossed | (last.held & is_blocked(target, slope, *box))
        has_changed = any_of(held != last.held) & all_of(jnp.isfinite(step))
        return _Round(target, held, has_changed, last.rounds + 1)

    start = _Round(x, held, due, jnp.int32(0))
    return loops.while_loop(
        lambda last: last.has_changed & (last.rounds < rounds), improve, start
    ).target
