"""The barrier method's direction, by Mehrotra's predictor and corrector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.interface import Factors
from jaxht._newton.barrier_state import Here

CENTRING_POWER = 3  # Mehrotra's: μ falls by the cube of what the predictor achieves
# μ must not outrun stationarity, or the iterates cling to a constraint they should leave. It stays
# above this share of that error, though it may always fall to the second share of its old value.
STATIONARITY_SHARE, SURE_FALL = 1e-2, 0.2
GAP_SHARE = 0.1  # of the tolerance, for the sum of all gaps' costs
DEEPER = 1e3  # μ may go lower by this times the tolerance, to settle which constraints are active
GAP_ROUNDING = 4  # no gap is aimed below this many of its rounding errors
ENOUGH_DESCENT = 0.1  # the corrector must keep this share of the plain step's slope


class Direction(NamedTuple):
    move: Array
    dual_move: Array
    weights: Array  # of the gaps' logarithms: μ, or more where that would aim too close
    barrier: Array


def largest_step(values: Array, changes: Array, fraction: Array | float) -> Array:
    """The longest step, up to 1, that uses at most `fraction` of any value."""
    return fraction / jnp.maximum(jnp.max(-changes / values, initial=0), fraction)


def largest_dual_step(here: Here, dual_move: Array, fraction: Array | float) -> Array:
    return largest_step(jnp.where(here.interior.present, here.state.duals, 1), dual_move, fraction)


def direction(here: Here, factors: Factors) -> Direction:
    interior, geometry, state = here.interior, here.geometry, here.state
    gaps, duals = state.gaps, state.duals
    gradient = here.gradient - geometry.space.rows.transposed_times(state.eq_multipliers)
    if gaps.size == 0:
        return Direction(factors.solve(gradient), duals, duals, state.barrier)

    def dual_move(target: Array | float, gap_move: Array) -> Array:
        return jnp.where(interior.present, (target - duals * gap_move) / gaps - duals, 0)

    # A row in its sliver is aimed at its true limit whatever μ is, as in Polyak's modified barrier.
    is_held, held = gaps < 2 * here.slivers, duals * here.slivers
    aims = jnp.where(is_held, held, 0)
    d_gaps = interior.gap_change(
        geometry, factors.solve(gradient - interior.force(geometry, aims / gaps))
    )
    d_duals = dual_move(aims, d_gaps)
    primal, dual = largest_step(gaps, d_gaps, 1.0), largest_dual_step(here, d_duals, 1.0)
    predicted = (gaps + primal * d_gaps) * (duals + dual * d_duals)
    weights, barrier = _centring(
        here, *(jnp.where(is_held, 0, p) for p in (gaps * duals, predicted))
    )

    weights = jnp.where(is_held, held, weights)
    targets = jnp.stack(
        [weights, weights - jnp.where(is_held, 0, primal * dual * d_gaps * d_duals)]
    )
    forces = jax.vmap(lambda target: gradient - interior.force(geometry, target / gaps))(targets)
    plain, corrected = jax.vmap(factors.solve)(forces)
    helps = forces[0] @ corrected < ENOUGH_DESCENT * (forces[0] @ plain)
    move, target = trees.select(helps, (corrected, targets[1]), (plain, targets[0]))
    return Direction(move, dual_move(target, interior.gap_change(geometry, move)), weights, barrier)


def _centring(here: Here, products: Array, predicted: Array) -> tuple[Array, Array]:
    """Each gap's weight and μ, from the products s·z now and after the predictor."""
    state, interior, count = here.state, here.interior, here.interior.count
    mean = jnp.sum(products) / count
    achieved = jnp.sum(predicted) / count / jnp.where(mean > 0, mean, 1)
    barrier = mean * jnp.clip(achieved, 0, 1) ** CENTRING_POWER
    held_back = jnp.minimum(SURE_FALL * mean, STATIONARITY_SHARE * state.stationarity)
    least, closest = _finest(here)
    barrier = jnp.maximum(jnp.maximum(barrier, held_back), least)
    return jnp.where(interior.present, jnp.maximum(barrier, state.duals * closest), 0), barrier


def _finest(here: Here) -> tuple[Array, Array]:
    """The least μ and gaps that either tolerance needs, and that rounding can resolve."""
    interior, units, options = here.interior, here.interior.units, here.options
    own = (units.stiffness + jnp.abs(here.gradient)) * units.lengths
    weakest = jnp.min(jnp.where(interior.free & (own > 0), own, units.fun))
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
    leaving = usual._replace(move=jnp.where(ahead >= behind, move, -move), dual_move=0 * change)
    return trees.select(size > 0, leaving, usual)
