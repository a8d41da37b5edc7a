"""The barrier method's line search, which returns to the constraints before it compares values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._feasible.retraction import Target, retract
from jaxht._jax import trees
from jaxht._kkt.interface import Factors
from jaxht._newton.barrier_state import BarrierState, Here
from jaxht._newton.direction import Direction, largest_dual_step, largest_step
from jaxht._problem.options import default_tolerances

ARMIJO = 1e-4  # the usual share of the predicted fall
BACKTRACKS = 30  # enough to shorten a step to rounding
HALVINGS = 3  # after these the model is far off, and steps are quartered
LEAST_KEPT, MOST_KEPT = 1e-4, 1e-2  # limits on the share of a gap that a step must leave
LONGEST_MOVE = 100  # times the size of x, where nothing else ends a ray
VALUE_ROUNDING, GAP_ROUNDING = 16, 4  # rounding errors by which the merit may rise
DUAL_SPREAD = 1e10  # as in IPOPT, how far z may stray from μ/s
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
    d_gaps = here.interior.gap_change(here.geometry, move)
    slope = here.gradient @ move - jnp.sum(direction.weights * d_gaps / state.gaps)
    fraction = 1 - jnp.clip(direction.barrier / units.fun, LEAST_KEPT, MOST_KEPT)
    reach = LONGEST_MOVE * units.size_of(here.point.x) / trees.max_abs(move / units.x)
    longest = jnp.minimum(largest_step(state.gaps, d_gaps, fraction), reach)
    ray = _Ray(direction._replace(move=move), d_gaps, slope, longest)
    found = _backtrack(here, factors, ray, due)

    dual_move = largest_dual_step(here, direction.dual_move, fraction) * direction.dual_move
    centre = direction.weights / (state.gaps + found.length * d_gaps)
    duals = trees.finite_or_zero(state.duals + dual_move)
    state = state._replace(
        duals=jnp.clip(duals, centre / DUAL_SPREAD, centre * DUAL_SPREAD),
        barrier=direction.barrier,
        was_convex=(factors.damping <= default_tolerances(here.interior.problem.eps)[1])
        & here.interior.backend.is_direct,
        damping=_next_damping(here, factors.damping, ray, found),
    )
    return Step(found.x, state, found.tries, jnp.int32(factors.hessian_products))


def _backtrack(here: Here, factors: Factors, ray: _Ray, due: Array) -> _Backtrack:
    """Shorten the step until a feasible point lowers f − Σ weight·log(gap)."""
    problem, state, (x, value, _) = here.interior.problem, here.state, here.point
    move, weights = ray.direction.move, ray.direction.weights
    target = Target(
        here.interior, here.geometry, factors, state.duals / state.gaps,
        state.eq_offset, state.ineq_offset, here.options,
    )  # fmt: skip
    noise = VALUE_ROUNDING * problem.eps * jnp.abs(value)
    noise += GAP_ROUNDING * jnp.sum(state.duals * here.gap_noise)
    lengths = here.interior.lengths
    is_tiny = trees.max_abs(move / lengths) <= problem.eps**0.5 * jnp.minimum(
        trees.max_abs(x / lengths), 1
    )

    def attempt(last: _Backtrack) -> _Backtrack:
        shorter = jnp.where(last.tries > HALVINGS, last.length / 4, last.length / 2)
        length = jnp.where(last.tries > 0, shorter, last.length)
        predicted = state.gaps + length * ray.d_gaps
        trial = retract(target, x + length * move, predicted, due & ~last.accepted)
        new_value = problem.fun(jnp.where(trial.is_feasible, trial.x, x))
        # The multiplier term cancels what the leftover residual does to the value.
        rise = new_value - value - state.eq_multipliers @ (trial.eq - state.eq_residual)
        rise -= jnp.sum(weights * jnp.log(trial.gaps / state.gaps))
        descends = (rise <= ARMIJO * length * ray.slope + noise) | is_tiny
        accepted = trial.is_feasible & jnp.isfinite(new_value) & descends
        return _Backtrack(jnp.where(accepted, trial.x, x), length, accepted, last.tries + 1)

    start = _Backtrack(x, ray.longest, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(lambda b: due & ~b.accepted & (b.tries < BACKTRACKS), attempt, start)


def _next_damping(here: Here, damping: Array, ray: _Ray, found: _Backtrack) -> Array:
    """A search that had to shorten the step shows how much curvature the model lacked."""
    move = ray.direction.move / here.interior.lengths
    seen = (
        jnp.abs(ray.slope)
        / here.interior.units.fun
        / jnp.maximum(move @ move, float(jnp.finfo(move.dtype).tiny))
    )
    lacked = seen * (ray.longest / found.length - 1) / 2
    raised = jnp.maximum(DAMPING_RISE * damping, lacked)
    after_step = jnp.where(found.tries > EASY_TRIES, raised, damping / DAMPING_RELIEF)
    after_none = DAMPING_LEAP * jnp.maximum(damping, seen)
    return trees.finite_or_zero(jnp.where(found.accepted, after_step, after_none))
