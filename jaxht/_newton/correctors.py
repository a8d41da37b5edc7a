"""Gondzio's correctors: a few more solves with a step's factors, for a step that can be longer.

A short step is usually ended by a few products s·z that lie far from μ. Each corrector looks at a
longer step, and aims those products back into a band around μ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._kkt.interface import Factors
from jaxht._newton.barrier_state import Here
from jaxht._newton.direction import (
    Direction,
    largest_dual_step,
    largest_step,
    merit_slope,
    resistance,
)

CORRECTORS = 2  # each costs a solve, and one alone saves fewer steps
STRETCH, REACH = 1.5, 0.2  # the step that is looked at is STRETCH times the present one, plus REACH
BAND = 10  # Gondzio's: products within this factor of μ are left alone
# Of the primal length times the dual one: what needs no help, and what a corrector must gain.
LONG_ENOUGH, LEAST_GAIN = 0.5, 1.1
KEPT_SLOPE = 0.2  # of the merit's, so that the step still descends


class _Correction(NamedTuple):
    way: Direction
    d_gaps: Array
    primal: Array
    dual: Array
    has_helped: Array
    rounds: Array


def lengthened(here: Here, factors: Factors, way: Direction, due: Array) -> Direction:
    interior, gaps = here.interior, here.state.gaps
    if not gaps.size or not interior.backend.is_direct:
        return way

    def measured(way: Direction, d_gaps: Array, rounds: Array) -> _Correction:
        lengths = largest_step(gaps, d_gaps, 1.0), largest_dual_step(here, way.dual_move, 1.0)
        return _Correction(way, d_gaps, *lengths, due, rounds)

    def correct(last: _Correction) -> _Correction:
        way, shift = last.way, _shift(here, last)
        force = -interior.force(here.geometry, shift / gaps)
        move, eq_move, _ = response = factors.onto(None, is_rough=True)(force)
        d_gaps = interior.gap_change(here.geometry, move)
        way = way._replace(
            move=way.move + move,
            eq_move=way.eq_move + eq_move,
            dual_move=way.dual_move + shift / gaps - resistance(here, response),
        )
        new = measured(way, last.d_gaps + d_gaps, last.rounds + 1)
        descends = merit_slope(here, way, new.d_gaps) < KEPT_SLOPE * slope
        has_helped = new.primal * new.dual > LEAST_GAIN * last.primal * last.dual
        has_helped &= descends | here.state.approach.is_on
        return trees.select(has_helped, new, last)._replace(has_helped=has_helped)

    def goes_on(last: _Correction) -> Array:
        is_short = last.primal * last.dual < LONG_ENOUGH
        return is_short & last.has_helped & (last.rounds < CORRECTORS)

    start = measured(way, here.gap_change(way.move), jnp.int32(0))
    slope = merit_slope(here, way, start.d_gaps)
    return loops.while_loop(goes_on, correct, start).way


def _shift(here: Here, last: _Correction) -> Array:
    """The change wanted in each product. A very large one is only lowered a little."""
    state, weights = here.state, last.way.weights
    primal, dual = (jnp.minimum(STRETCH * length + REACH, 1) for length in (last.primal, last.dual))
    products = (state.gaps + primal * last.d_gaps) * (state.duals + dual * last.way.dual_move)
    shift = jnp.clip(products, weights / BAND, weights * BAND) - products
    return jnp.where(here.is_held, 0, jnp.maximum(shift, -BAND * weights))
