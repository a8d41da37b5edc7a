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

CORRECTIONS = 25  # they converge linearly; if this many are not enough, a shorter step is better
CONTRACTION = 0.8  # a correction that shrinks less than this will not converge in time
ROUNDING = 4  # a row's rounding error, in eps of its terms
# Equalities are aimed this far inside the tolerance, so that their residual does not drive the
# objective; between these limits it follows the row's slope and its rounding error.
AIM, LEAST_AIM, MOST_AIM = 1e-2, 1e-8, 0.5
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
    tol: Array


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
    eq_aim, gap_noise = _eq_aim(target, x), interior.gap_noise(target.geometry, x)

    def measure(x: Array, predicted: Array) -> tuple[Landing, Array]:
        x = problem.box.clip(x)
        eq = problem.eq(x) - target.eq_offset
        gaps = interior.gaps(x, problem.ineq(x) - target.ineq_offset)
        drift = jnp.where(interior.present, gaps - predicted, 0)
        allowed = DRIFT * jnp.abs(predicted) + ROUNDING * gap_noise
        is_feasible = (
            jnp.all(gaps > 0)
            & (trees.max_abs(eq + target.eq_offset) <= target.tol)
            & (trees.max_abs(eq / eq_aim) <= MISSED_AIM)
        )
        return Landing(x, eq, gaps, is_feasible), trees.max_abs((eq / eq_aim, drift / allowed))

    def correct(last: _Return) -> _Return:
        move = _correction(target, last.landing, last.predicted)
        predicted = last.landing.gaps + interior.gap_change(target.geometry, move)
        landing, error = measure(last.landing.x + move, predicted)
        length = trees.max_abs(move)
        contracts = length < CONTRACTION * last.last_length
        return _Return(landing, predicted, error, length, contracts, last.rounds + 1)

    def goes_on(last: _Return) -> Array:
        is_off = (last.error > 1) & (last.error < jnp.inf)
        return is_off & last.contracts & (last.rounds < CORRECTIONS)

    first, error = measure(x, predicted)
    start = _Return(first, predicted, error, jnp.full_like(error, jnp.inf), due, jnp.int32(0))
    return lax.while_loop(goes_on, correct, start).landing


def _eq_aim(target: Target, x: Array) -> Array:
    rows, tol = target.geometry.space.rows, target.tol
    noise = ROUNDING * target.interior.problem.eps * rows.term_sizes(x)
    aim = jnp.maximum(AIM * tol * jnp.minimum(rows.row_norms(), 1), noise)
    return jnp.clip(aim, LEAST_AIM * tol, MOST_AIM * tol)


def _correction(target: Target, landing: Landing, predicted: Array) -> Array:
    interior, geometry = target.interior, target.geometry
    move = geometry.space.normal_move(landing.eq)
    if predicted.size:
        drift = jnp.where(interior.present, landing.gaps - predicted, 0)
        pull = target.stiffness * (interior.gap_change(geometry, move) + drift)
        move += target.factors.solve(interior.force(geometry, pull))
    return trees.finite_or_zero(move)
