"""Returning from a step along the tangents to the constraints, with the step's own factors.

Each correction is the shortest move onto the linearised equalities, plus a tangent move that
brings the gaps back to what the step predicted. That move is weighed by the barrier, so it leaves
alone the gaps that are nearly closed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._feasible.interior import Geometry, Interior
from jaxht._jax import trees
from jaxht._kkt.interface import Factors
from jaxht._problem.options import Options

CORRECTIONS = 25  # they converge linearly; if this many are not enough, a shorter step is better
CONTRACTION = 0.8  # a correction that shrinks less than this will not converge in time
GAP_ROUNDING = 4  # rounding errors by which any gap may miss its prediction
# Equalities are aimed well inside their tolerance, so that their residual does not drive the
# objective: at the first share of it, or as near to that as their rounding errors allow.
AIM, MOST_AIM, EQ_ROUNDING = 1e-2, 0.5, 2
MISSED_AIM = 100  # by up to this factor is still accepted, within the tolerance
DRIFT = 0.25  # the share of its predicted value by which a gap may miss it


class Target(NamedTuple):
    """The feasible set as seen from the last iterate."""

    interior: Interior
    geometry: Geometry
    factors: Factors
    stiffness: Array  # the weight of each gap in the factors
    eq_offset: Array
    ineq_offset: Array
    options: Options


class Landing(NamedTuple):
    x: Array
    eq: Array
    gaps: Array
    is_feasible: Array


class _Return(NamedTuple):
    landing: Landing
    predicted: Array  # the gaps, by the linear model
    error: Array  # 1 is just good enough
    last_length: Array
    contracts: Array
    rounds: Array


def retract(target: Target, x: Array, predicted: Array, due: Array) -> Landing:
    """The point on the constraints near `x`, whose gaps the step predicted."""
    interior, problem = target.interior, target.interior.problem
    rounding, count = interior.row_rounding(target.geometry, x), problem.eq.size
    tol, gap_noise = (
        interior.units.tolerances(rounding, target.options),
        interior.gap_noise(target.geometry, x),
    )
    eq_aim = jnp.clip(EQ_ROUNDING * rounding, AIM * tol, MOST_AIM * tol)[:count]
    slivers = interior.of_ineq(-target.ineq_offset)
    is_held = jnp.abs(predicted - slivers) < slivers
    predicted, held_aim = (
        jnp.where(is_held, slivers, predicted),
        MOST_AIM * interior.of_ineq(tol[count:]),
    )

    def measure(x: Array, predicted: Array) -> tuple[Landing, Array]:
        x = problem.box.clip(x)
        eq = problem.eq(x) - target.eq_offset
        ineq = problem.ineq(x)
        gaps = interior.gaps(x, ineq - target.ineq_offset)
        drift = jnp.where(interior.present, gaps - predicted, 0)
        allowed = DRIFT * jnp.abs(predicted) + GAP_ROUNDING * gap_noise
        allowed = jnp.where(is_held, held_aim, allowed)
        is_feasible = (
            jnp.all(gaps > 0)
            & jnp.all(jnp.concatenate([jnp.abs(eq + target.eq_offset), -ineq]) <= tol)
            & (trees.max_abs(eq / eq_aim) <= MISSED_AIM)
        )
        return Landing(x, eq, gaps, is_feasible), trees.max_abs((eq / eq_aim, drift / allowed))

    def correct(last: _Return) -> _Return:
        move = _correction(target, last.landing, last.predicted)
        predicted = last.landing.gaps + interior.gap_change(target.geometry, move)
        predicted = jnp.where(is_held, slivers, predicted)
        landing, error = measure(last.landing.x + move, predicted)
        length = trees.max_abs(move / interior.lengths)
        contracts = length < CONTRACTION * last.last_length
        return _Return(landing, predicted, error, length, contracts, last.rounds + 1)

    def goes_on(last: _Return) -> Array:
        is_off = (last.error > 1) & (last.error < jnp.inf)
        return is_off & last.contracts & (last.rounds < CORRECTIONS)

    first, error = measure(x, predicted)
    start = _Return(first, predicted, error, jnp.full_like(error, jnp.inf), due, jnp.int32(0))
    return lax.while_loop(goes_on, correct, start).landing


def _correction(target: Target, landing: Landing, predicted: Array) -> Array:
    interior, geometry = target.interior, target.geometry
    move = geometry.space.normal_move(landing.eq)
    if predicted.size:
        drift = jnp.where(interior.present, landing.gaps - predicted, 0)
        pull = target.stiffness * (interior.gap_change(geometry, move) + drift)
        move += target.factors.solve(interior.force(geometry, pull))
    return trees.finite_or_zero(move)
