"""The barrier method's direction, by Mehrotra's predictor and corrector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import largest, smallest, sum_of
from jaxht._kkt.interface import Factors, Response
from jaxht._newton.barrier_state import Here

CENTRING_POWER = 3  # Mehrotra's: μ falls by the cube of what the predictor achieves
# μ must not outrun stationarity, or the iterates cling to a constraint they should leave. It stays
# above this share of that error, though it may fall to the second share of its old value while the
# steps are Newton's own: not shortened, and at most slightly damped.
STATIONARITY_SHARE, SURE_FALL, SLIGHT_DAMPING = 3e-3, 0.2, 1e-3
# Before x is feasible μ keeps this share, which leaves room to land on the constraints early.
COLD_FALL, WARM_FALL = 0.5, 0.1
# Along negative curvature μ rises toward what the steps gain, by at most this factor. Under a small
# μ, a path that slides round an obstacle would catch on it at every knot.
MOST_RISE = 3
GAP_SHARE = 0.1  # of the tolerance, for the sum of all gaps' costs
DEEPER = 1e3  # μ may go lower by this times the tolerance, to settle which constraints are active
GAP_ROUNDING = 4  # no gap is aimed below this many of its rounding errors
ENOUGH_DESCENT = 0.1  # the corrector must keep this share of the plain step's slope


class Direction(NamedTuple):
    move: Array
    eq_move: Array  # of the equalities' multipliers
    dual_move: Array
    weights: Array  # of the gaps' logarithms: μ, or more where that would aim too close
    barrier: Array


def largest_step(values: Array, changes: Array, fraction: Array | float) -> Array:
    """The longest step, up to 1, that uses at most `fraction` of any value."""
    return fraction / jnp.maximum(largest(-changes / values, 0), fraction)


def largest_dual_step(here: Here, dual_move: Array, fraction: Array | float) -> Array:
    return largest_step(jnp.where(here.interior.present, here.state.duals, 1), dual_move, fraction)


def resistance(here: Here, response: Response) -> Array:
    """z/s times the change in each gap: by how much a move lowers z."""
    lower, upper, _ = here.interior.split(here.state.duals / here.state.gaps)
    return here.interior.stack(lower * response.move, -upper * response.move, response.soft_forces)


def merit_slope(here: Here, way: Direction, d_gaps: Array) -> Array:
    """Of f − Σ weight·log(gap)."""
    return trees.dot(here.gradient, way.move) - sum_of(way.weights * d_gaps / here.state.gaps)


def direction(here: Here, factors: Factors) -> Direction:
    interior, geometry, state = here.interior, here.geometry, here.state
    gaps, duals = state.gaps, state.duals
    gradient = here.gradient - geometry.space.rows.transposed_times(state.eq_multipliers)
    eq, deficit = here.residuals
    solve = factors.onto(eq)
    if gaps.size == 0:
        return Direction(*solve(gradient)[:2], duals, duals, state.barrier)

    def force(target: Array) -> Array:
        return gradient - interior.force(
            geometry, (target - duals * interior.of_ineq(deficit)) / gaps
        )

    def dual_move(target: Array, response: Response) -> Array:
        pushed = (target - duals * interior.of_ineq(deficit)) / gaps - duals
        return jnp.where(interior.present, pushed - resistance(here, response), 0)

    is_held, held = here.is_held, duals * state.slivers
    aims = jnp.where(is_held, held, 0)
    predictor = factors.onto(eq, is_rough=True)(force(aims))
    d_gaps, d_duals = here.gap_change(predictor.move), dual_move(aims, predictor)
    primal, dual = largest_step(gaps, d_gaps, 1.0), largest_dual_step(here, d_duals, 1.0)
    predicted = (gaps + primal * d_gaps) * (duals + dual * d_duals)
    weights, barrier = _centring(
        here, factors.damping, *(jnp.where(is_held, 0, p) for p in (gaps * duals, predicted))
    )

    weights = jnp.where(is_held, held, weights)
    targets = jnp.stack(
        [weights, weights - jnp.where(is_held, 0, primal * dual * d_gaps * d_duals)]
    )
    forces = jax.vmap(force)(targets)
    answers = jax.vmap(solve)(forces)
    plain, corrected = answers.move
    helps = trees.dot(forces[0], corrected - ENOUGH_DESCENT * plain) < 0
    helps |= state.approach.is_on  # where no descent is asked for
    chosen, target = jax.tree.map(
        lambda both: jnp.where(helps, both[1], both[0]), (answers, targets)
    )
    return Direction(chosen.move, chosen.multipliers, dual_move(target, chosen), weights, barrier)


def _centring(here: Here, damping: Array, products: Array, predicted: Array) -> tuple[Array, Array]:
    """Each gap's weight and μ, from the products s·z now and after the predictor."""
    state, interior, count = here.state, here.interior, here.interior.count
    mean = sum_of(products) / count
    achieved = sum_of(predicted) / count / jnp.where(mean > 0, mean, 1)
    barrier = mean * jnp.clip(achieved, 0, 1) ** CENTRING_POWER
    is_newtons = ~state.was_cut & (damping <= SLIGHT_DAMPING)
    fall = jnp.where(is_newtons, SURE_FALL, 1).astype(mean.dtype)
    held_back = jnp.minimum(fall * mean, STATIONARITY_SHARE * state.stationarity)
    outside = COLD_FALL if here.options.multipliers is None else WARM_FALL
    held_back = jnp.maximum(held_back, jnp.where(state.approach.is_on, outside * mean, 0))
    is_sliding = (damping > state.damping) & ~state.approach.is_on
    smoothing = jnp.minimum(MOST_RISE * mean, state.last_fall / jnp.sqrt(count))
    held_back = jnp.maximum(held_back, jnp.where(is_sliding, smoothing, 0))
    least, closest = _finest(here)
    barrier = jnp.maximum(jnp.maximum(barrier, held_back), least)
    return jnp.where(interior.present, jnp.maximum(barrier, state.duals * closest), 0), barrier


def _finest(here: Here) -> tuple[Array, Array]:
    """The least μ and gaps that either tolerance needs, and that rounding can resolve."""
    interior, units, options = here.interior, here.interior.units, here.options
    own = (units.stiffness + jnp.abs(here.gradient)) * units.lengths
    weakest = smallest(jnp.where(interior.free & (own > 0), own, units.fun))
    weakest = jnp.clip(weakest, options.relative_tol * units.fun, units.fun)
    costs = GAP_SHARE * options.tol / interior.count
    least = jnp.minimum(costs, GAP_SHARE * options.relative_tol * weakest / interior.count)
    sizes = interior.stack(units.lengths, units.lengths, units.rows[interior.problem.eq.size :])
    closest = jnp.minimum(costs / here.price_cap, GAP_SHARE * options.relative_tol * sizes)
    deeper = jnp.minimum(DEEPER * options.relative_tol, 1)
    return deeper * least, jnp.maximum(closest, GAP_ROUNDING * here.gap_noise)


def off_saddle(here: Here, downhill: Array, usual: Direction) -> Direction:
    """A unit move along `downhill`, to whichever side has more room; else the usual direction."""
    size = trees.max_abs(downhill / here.interior.lengths)
    move = downhill / jnp.where(size > 0, size, 1)
    change = here.interior.gap_change(here.geometry, move)
    ahead, behind = (largest_step(here.state.gaps, side * change, 1.0) for side in (1, -1))
    leaving = usual._replace(
        move=jnp.where(ahead >= behind, move, -move),
        eq_move=0 * usual.eq_move,
        dual_move=0 * change,
    )
    return trees.select(size > 0, leaving, usual)
