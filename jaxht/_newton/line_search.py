"""The barrier method's line search, which returns to the constraints before it compares values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.retraction import Shortfall, Target, retract
from jaxht._jax import loops, trees
from jaxht._jax.reductions import sum_of
from jaxht._kkt.interface import Factors
from jaxht._newton import approach
from jaxht._newton.barrier_state import BarrierState, Here
from jaxht._newton.direction import Direction, largest_dual_step, largest_step, merit_slope
from jaxht._problem.options import default_tolerances

ARMIJO = 1e-4  # the usual share of the predicted fall
BACKTRACKS = 30  # enough to shorten a step to rounding
HALVINGS = 3  # after these the model is far off, and steps are quartered
LEAST_KEPT, MOST_KEPT = 1e-4, 1e-2  # limits on the share of a gap that a step must leave
KEPT_FOR_BENDS = 0.05  # and the share that a unit move leaves, for its way back to curved rows
SHORTFALL_LEEWAY = 0.1  # of the residual that a step closes or leaves, whichever is less
LONGEST_MOVE = 100  # times the size of x, where nothing else ends a ray
VALUE_ROUNDING, GAP_ROUNDING = 16, 4  # rounding errors by which the merit may rise
# A value below this share of its unit may be a difference of such terms, and has their rounding.
CANCELLED, TERM_ROUNDING = 1e-2, 8
DUAL_SPREAD = 1e10  # as in IPOPT, how far z may stray from μ/s
# A first phase whose steps the gaps cut below this length has multipliers far too small to feel
# them. As in Mehrotra's start, they then take the size that the step asked for, up to this factor.
JAMMED, JAM_RISE = 0.1, 10
FAINT = 10  # they stop when the duality gap is this many times the objective
# δ falls after a step that took at most EASY_TRIES, rises after a harder one, and leaps after none.
EASY_TRIES, DAMPING_RELIEF, DAMPING_RISE, DAMPING_LEAP = 2, 8, 2, 100


class Step(NamedTuple):
    x: Array
    state: BarrierState
    evaluations: Array
    hessian_products: Array


class _Backtrack(NamedTuple):
    x: Array
    length: Array
    accepted: Array
    tries: Array


class _Ray(NamedTuple):
    direction: Direction
    d_gaps: Array
    slope: Array  # of the merit
    longest: Array


def search(here: Here, factors: Factors, direction: Direction, due: Array) -> Step:
    units = here.interior.units
    state, move = here.state, trees.finite_or_zero(direction.move)
    d_gaps = here.gap_change(move)
    slope = merit_slope(here, direction._replace(move=move), d_gaps)
    fraction = 1 - jnp.clip(direction.barrier / units.fun, LEAST_KEPT, MOST_KEPT)
    size = trees.max_abs(move / units.x)
    if not here.interior.has_straight_rows:
        fraction = jnp.minimum(fraction, 1 - KEPT_FOR_BENDS * jnp.minimum(size, 1))
    reach = LONGEST_MOVE * units.size_of(here.point.x) / size
    longest = jnp.minimum(largest_step(state.gaps, d_gaps, fraction), reach)
    ray = _Ray(direction._replace(move=move), d_gaps, slope, longest)
    found = _backtrack(here, factors, ray, due)

    dual_move = largest_dual_step(here, direction.dual_move, fraction) * direction.dual_move
    predicted = state.gaps + jnp.where(found.accepted, found.length, 0) * d_gaps
    centre = direction.weights / (state.gaps + found.length * d_gaps)
    # Damping resists the move onto the constraints too, and that force is no multiplier's.
    share = jnp.where(state.approach.is_on, found.length / (1 + factors.damping), 1)
    wanted = jnp.clip(
        jnp.abs(state.duals + direction.dual_move), state.duals, JAM_RISE * state.duals
    )
    size_of_fun = jnp.maximum(units.fun, jnp.abs(here.point.value))
    is_faint = direction.barrier * here.interior.count < FAINT * size_of_fun
    is_jammed = state.approach.is_on & (longest < JAMMED) & is_faint
    duals = trees.finite_or_zero(jnp.where(is_jammed, wanted, state.duals + dual_move))
    state = state._replace(
        gaps=predicted,
        eq_multipliers=state.eq_multipliers + share * trees.finite_or_zero(direction.eq_move),
        duals=jnp.clip(duals, centre / DUAL_SPREAD, centre * DUAL_SPREAD),
        barrier=direction.barrier,
        was_cut=found.tries > 1,
        was_convex=(factors.damping <= default_tolerances(here.interior.problem.eps)[1])
        & here.interior.backend.is_direct,
        damping=_next_damping(here, factors.damping, ray, found),
    )
    return Step(found.x, state, found.tries, jnp.int32(factors.hessian_products))


def _backtrack(here: Here, factors: Factors, ray: _Ray, due: Array) -> _Backtrack:
    """Shorten the step until a feasible point lowers f − Σ weight·log(gap), or `approach` gains."""
    problem, state, (x, value, _) = here.interior.problem, here.state, here.point
    move, weights = ray.direction.move, ray.direction.weights
    target = Target(
        here.interior, here.geometry, factors, state.duals / state.gaps,
        state.eq_offset, state.slivers, here.options,
    )  # fmt: skip
    unit = here.interior.units.fun
    of_terms = jnp.where(jnp.abs(value) < CANCELLED * unit, TERM_ROUNDING * unit, 0)
    noise = problem.eps * (VALUE_ROUNDING * jnp.abs(value) + of_terms)
    noise += GAP_ROUNDING * sum_of(state.duals * here.gap_noise)
    of_eq = here.interior.row_rounding(here.geometry, x)[: problem.eq.size]
    noise += sum_of(jnp.abs(state.eq_multipliers) * of_eq)
    lengths, is_outside = here.interior.lengths, state.approach.is_on
    worst = trees.max_abs(jnp.concatenate(here.residuals) / here.interior.units.rows)
    is_tiny = trees.max_abs(move / lengths) <= problem.eps**0.5 * jnp.minimum(
        trees.max_abs(x / lengths), 1
    )

    def attempt(last: _Backtrack) -> _Backtrack:
        shorter = jnp.where(last.tries > HALVINGS, last.length / 4, last.length / 2)
        length = jnp.where(last.tries > 0, shorter, last.length)
        predicted = state.gaps + length * ray.d_gaps
        eq, deficit = here.residuals
        leeway = SHORTFALL_LEEWAY * jnp.minimum(length, 1 - length) * worst
        short = Shortfall(is_outside, (1 - length) * eq, (1 - length) * deficit, leeway)
        trial = retract(target, x + length * move, predicted, short, due & ~last.accepted)
        improves = is_outside & (
            trial.is_feasible | approach.improves(here, trial, predicted, length)
        )
        new_value = problem.fun(jnp.where(trial.is_feasible | improves, trial.x, x))
        # The multiplier term cancels what the leftover residual does to the value.
        rise = new_value - value - trees.dot(state.eq_multipliers, trial.eq - state.eq_residual)
        rise -= sum_of(weights * jnp.log(trial.gaps / state.gaps))
        descends = (rise <= ARMIJO * length * ray.slope + noise) | is_tiny
        accepted = (improves | (trial.is_feasible & descends)) & jnp.isfinite(new_value)
        return _Backtrack(jnp.where(accepted, trial.x, x), length, accepted, last.tries + 1)

    start = _Backtrack(x, ray.longest, jnp.bool_(False), jnp.int32(0))
    return loops.while_loop(lambda b: due & ~b.accepted & (b.tries < BACKTRACKS), attempt, start)


def _next_damping(here: Here, damping: Array, ray: _Ray, found: _Backtrack) -> Array:
    """A search that had to shorten the step shows how much curvature the model lacked."""
    move = ray.direction.move / here.interior.lengths
    seen = (
        jnp.abs(ray.slope)
        / here.interior.units.fun
        / jnp.maximum(trees.dot(move, move), float(jnp.finfo(move.dtype).tiny))
    )
    lacked = seen * (ray.longest / found.length - 1) / 2
    raised = jnp.maximum(DAMPING_RISE * damping, lacked)
    after_step = jnp.where(found.tries > EASY_TRIES, raised, damping / DAMPING_RELIEF)
    after_none = DAMPING_LEAP * jnp.maximum(damping, seen)
    return trees.finite_or_zero(jnp.where(found.accepted, after_step, after_none))
