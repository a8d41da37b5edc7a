"""Minimising a convex quadratic model over a box, roughly, by a few solves with changing masks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops
from jaxht._jax.reductions import all_of, any_of
from jaxht._problem.box import Box, is_blocked

PIN_ROUNDS = 4  # the pins may cycle, and the caller checks descent anyway


class _Pins(NamedTuple):
    target: Array
    held: Array
    has_changed: Array
    rounds: Array


def pinned_step(
    solve: Callable[[Array, Array], tuple[Array, Array]],
    x: Array,
    held: Array,
    box: Box,
    due: Array,
) -> Array:
    """The point to try; NaN if the model is not convex.

    `solve(held, move)` minimises the model with `move` fixed where `held`, and returns the
    whole move and the model's gradient there. Coordinates that cross a bound are pinned to it, and
    those that the model pulls back in are released.
    """

    def repin(pins: _Pins) -> _Pins:
        move, slope = solve(pins.held, jnp.where(pins.held, pins.target - x, 0))
        target = jnp.where(pins.held, pins.target, x + move)
        crossed = (target < box.lower) | (target > box.upper)
        target = box.clip(target)
        held = crossed | (pins.held & is_blocked(target, slope, *box))
        has_changed = any_of(held != pins.held) & all_of(jnp.isfinite(move))
        return _Pins(target, held, has_changed, pins.rounds + 1)

    start = _Pins(x, held, due, jnp.int32(0))
    return loops.while_loop(lambda p: p.has_changed & (p.rounds < PIN_ROUNDS), repin, start).target
