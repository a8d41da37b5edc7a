"""Returning from a step along the tangents to the constraints, with the step's own factors.

Each correction is a short move onto the linearised equalities, plus a tangent move that
brings the gaps back to what the step predicted. That move is weighed by the barrier, so it leaves
alone the gaps that are nearly closed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.interior import Geometry, Interior
from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, any_of
from jaxht._kkt.interface import Factors
from jaxht._problem.options import Options

CORRECTIONS = 25  # they converge linearly; if this many are not enough, a shorter step is better
CONTRACTION = 0.8  # a correction that shrinks less than this will not converge in time
SHORT_CONTRACTION = 0.5  # of the error; short of the constraints, a new step does better than less
GAP_ROUNDING = 4  # rounding errors by which any gap may miss its prediction
# Equalities are aimed well inside their tolerance, so that their residual does not drive the
# objective: at the first share of it, or as near to that as their rounding errors allow.
AIM, MOST_AIM, EQ_ROUNDING = 1e-2, 0.5, 2
MISSED_AIM = 100  # by up to this factor is still accepted, within the tolerance
KEPT_ROOM = 0.1  # of a gap to a bound, by a correction that does not land
DRIFT = 0.25  # the share of its predicted value by which a gap may miss it


class Target(NamedTuple):
    """The feasible set as seen from the last iterate."""

    interior: Interior
    geometry: Geometry
    factors: Factors
    stiffness: Array  # the weight of each gap in the factors
    eq_offset: Array
    slivers: Array
    options: Options


class Shortfall(NamedTuple):
    """What a step from an infeasible point leaves of its residuals, and how exactly it must."""

    is_allowed: Array
    eq: Array
    ineq: Array
    leeway: Array  # for each row, as a share of its size


class Landing(NamedTuple):
    x: Array
    eq: Array
    ineq: Array
    gaps: Array
    is_feasible: Array


class _Return(NamedTuple):
    landing: Landing
    predicted: Array  # the gaps, by the linear model
    error: Array  # 1 is just good enough
    plain: Array  # the last correction, before and after acceleration
    taken: Array
    contracts: Array
    rounds: Array


def aim_for(rounding: Array, tol: Array) -> Array:
    return jnp.clip(EQ_ROUNDING * rounding, AIM * tol, MOST_AIM * tol)


def retract(target: Target, x: Array, predicted: Array, short: Shortfall, due: Array) -> Landing:
    """The point on the constraints near `x`, whose gaps the step predicted."""
    interior, problem = target.interior, target.interior.problem
    rounding, count = interior.row_rounding(target.geometry, x), problem.eq.size
    tol, gap_noise = (
        interior.units.tolerances(rounding, target.options),
        interior.gap_noise(target.geometry, x),
    )
    eq_aim = aim_for(rounding, tol)[:count]
    leeway = short.leeway * interior.units.rows
    slivers = target.slivers
    is_held = jnp.abs(predicted - slivers) < slivers
    predicted = jnp.where(is_held, slivers, predicted)
    held_aim = MOST_AIM * interior.stack(*interior.split(slivers)[:2], tol[count:])

    def measure(x: Array, predicted: Array) -> tuple[Landing, Array]:
        x = problem.box.clip(x)
        eq = problem.eq(x) - target.eq_offset
        ineq = problem.ineq(x)
        gaps = interior.gaps(x, ineq - short.ineq) + slivers
        drift = jnp.where(interior.present, gaps - predicted, 0)
        allowed = (
            DRIFT * jnp.abs(predicted) + GAP_ROUNDING * gap_noise + interior.of_ineq(leeway[count:])
        )
        allowed = jnp.where(is_held, held_aim, allowed)
        is_met = (jnp.abs(eq + target.eq_offset) <= tol[:count]) & (
            jnp.abs(eq) <= MISSED_AIM * eq_aim
        )
        is_inside = interior.gaps(x, ineq) + slivers > 0
        is_feasible = all_of(is_met) & all_of(
            is_inside & (interior.of_ineq(ineq + tol[count:]) >= 0)
        )
        error = trees.max_abs(((eq - short.eq) / (eq_aim + leeway[:count]), drift / allowed))
        return Landing(x, eq, ineq, gaps, is_feasible), error

    def correct(last: _Return) -> _Return:
        """The first round only measures, so that the rows appear once in the program."""
        is_first, missed = last.rounds == 0, last.landing._replace(eq=last.landing.eq - short.eq)
        plain = when(~is_first, lambda _: _correction(target, missed, last.predicted), last.plain)
        move = jnp.where(last.rounds > 1, _by_secant(plain, last, interior.lengths), plain)
        predicted = last.landing.gaps + interior.gap_change(target.geometry, move)
        predicted = jnp.where(is_held, slivers, predicted)
        landing, error = measure(last.landing.x + move, predicted)
        lengths = [trees.max_abs(v / interior.lengths) for v in (plain, last.plain)]
        contracts = (lengths[0] < CONTRACTION * lengths[1]) | (last.rounds == 1)
        is_at_a_wall = any_of((landing.gaps == 0) & (last.landing.gaps == 0))
        contracts &= ~is_at_a_wall
        # Short of the constraints any point will do, so the best is kept.
        kept = jnp.concatenate(interior.split(landing.gaps / last.landing.gaps)[:2])
        is_worse = ~(error < last.error) | (any_of(kept < KEPT_ROOM) & problem.has_bounds)
        is_worse &= short.is_allowed & ~landing.is_feasible & ~is_first
        contracts &= ~short.is_allowed | (~is_worse & (error < SHORT_CONTRACTION * last.error))
        landing = trees.select(is_worse, last.landing, landing)
        return _Return(
            landing, predicted, error, plain, move, contracts | is_first, last.rounds + 1
        )

    def goes_on(last: _Return) -> Array:
        is_off = (last.error > 1) & (last.error < jnp.inf)
        return (is_off | (last.rounds == 0)) & last.contracts & (last.rounds <= CORRECTIONS)

    hoped, still = Landing(x, short.eq, short.ineq, predicted, jnp.bool_(False)), jnp.zeros_like(x)
    start = _Return(hoped, predicted, jnp.zeros_like(short.leeway), still, still, due, jnp.int32(0))
    return loops.while_loop(goes_on, correct, start).landing


def _by_secant(plain: Array, last: _Return, lengths: Array) -> Array:
    """Anderson's acceleration from the last two corrections."""
    change = (plain - last.plain) / lengths
    share = trees.finite_or_zero(trees.dot(plain / lengths, change) / trees.dot(change, change))
    return plain - share * (last.taken + plain - last.plain)


def _correction(target: Target, landing: Landing, predicted: Array) -> Array:
    interior, geometry = target.interior, target.geometry
    drift = jnp.where(interior.present, landing.gaps - predicted, 0)
    pull = interior.force(geometry, target.stiffness * drift)
    return trees.finite_or_zero(target.factors.onto(landing.eq, is_rough=True)(pull).move)
