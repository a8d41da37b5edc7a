"""The barrier method at a new point: its gaps and multipliers, and its errors."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import sum_of
from jaxht._newton import approach
from jaxht._newton.barrier_state import BarrierState, Here
from jaxht._newton.line_search import Step
from jaxht._problem.iterate import Iterate
from jaxht._problem.problem import violation

# μ as a share of the gradient. Outside it falls slowly, and many gaps could outweigh the objective.
FIRST_BARRIER, FIRST_BARRIER_OUTSIDE = 0.1, 0.02
FARTHEST_FELT = 10  # μ is raised for constraints up to this many units away, so that they are felt
MOST_FIRST_FORCE = 10  # no constraint starts out pushing harder than this many gradients
WARM_BARRIER = 1e-7  # the same share for a warm start that has had to move
PINNED = 10  # times the equalities' residual, in units, below which a gap may be no gap at all
GAP_ROUNDING = 8  # rounding errors of a gap that do not count toward the duality gap
UNDECIDED_SHARE = 1e-2  # min(gap, multiplier) falls only as √μ, so it is given this leeway


def measured(iterate: Iterate, before: Here, step: Step) -> tuple[Iterate, Array]:
    """The iterate after the step, and whether all is finite there."""
    interior, problem, x = before.interior, before.interior.problem, step.x
    point, eq, ineq = problem.evaluate(x), problem.eq(x), problem.ineq(x)
    here = before._replace(point=point, state=step.state._replace(geometry=interior.varying(x)))
    state = here.state._replace(geometry=None)  # which a branch would copy
    state = when(
        before.state.is_fresh, lambda _: _entered(here, eq, ineq)._replace(geometry=None), state
    )
    state = state._replace(geometry=here.state.geometry)
    share = interior.units.violation_share(
        eq, ineq, interior.row_rounding(here.geometry, x), here.options
    )
    state, slacks = approach.arrived(
        here._replace(state=state), eq, ineq, share, before.state.is_fresh
    )
    gaps, has_landed = interior.gaps(x, slacks), before.state.approach.is_on & ~state.approach.is_on
    slivers = jnp.maximum(
        state.slivers, jnp.where(has_landed, _for_pinned_bounds(here, eq, gaps), 0)
    )
    state = state._replace(gaps=gaps + slivers, slivers=slivers, eq_residual=eq - state.eq_offset)
    state, optimality = _assessed(here._replace(state=state))
    # The next step will be shorter than this one by about as much as the error has fallen.
    now, then = (s.stationarity + trees.dot(s.gaps, s.duals) for s in (state, before.state))
    left = trees.finite_or_zero(jnp.minimum(now / then, 1) * (x - before.point.x))
    state = state._replace(
        way_left=jnp.where(before.state.is_fresh & (now > 0), state.way_left, left),
        last_fall=before.point.value - point.value,
    )
    worst, is_outside = violation(eq, ineq), state.approach.is_on
    is_best = (worst <= iterate.violation) & ~state.search.has_been_feasible
    shown = trees.select(
        ~is_outside | (share <= 1) | is_best, (point, worst), (iterate.point, iterate.violation)
    )
    is_finite = point.is_finite & jnp.isfinite(optimality)
    optimality = jnp.where(is_outside, jnp.inf, optimality)
    return iterate._replace(
        point=shown[0], optimality=optimality, violation=shown[1], inner=state
    ), is_finite


def _for_pinned_bounds(here: Here, eq: Array, gaps: Array) -> Array:
    """Slivers for bounds that equalities hold x against, as v(0) = 0 does with v >= 0.

    Such a gap is no larger than what is left of the equalities, and closing them would close it.
    """
    interior = here.interior
    sizes = interior.stack(interior.lengths, interior.lengths, 0 * interior.split(gaps)[2])
    left = trees.max_abs(eq / interior.units.rows[: eq.size])
    is_pinned = interior.present & (gaps < PINNED * left * sizes)
    return jnp.where(is_pinned, interior.problem.eps**0.5 * sizes, 0)


def _entered(here: Here, eq: Array, ineq: Array) -> BarrierState:
    """The state at the start, or where restoration has ended.

    A feasible set with no interior is given a sliver of one: the gaps of its tight rows are
    measured from √eps beyond their limits, though retraction still holds the rows to the limits.
    """
    interior, state, count = here.interior, here.state, eq.size
    rounding = interior.row_rounding(here.geometry, here.point.x)
    tol = interior.units.tolerances(rounding, here.options)[count:]
    sliver = jnp.maximum(2 * tol, rounding[count:] / interior.problem.eps**0.5)
    is_outside = state.approach.is_on
    is_thin = (state.search.margin < here.options.feasibility_tol) & ~is_outside
    offset = jnp.where((is_thin & (ineq < sliver)) | ~((ineq > 0) | is_outside), -sliver, 0)
    slacks = approach.first_slacks(here, ineq)
    gaps = interior.gaps(here.point.x, jnp.where(is_outside, slacks, ineq - offset))
    force = trees.max_abs(here.gradient * interior.lengths)
    force = jnp.where(force > 0, force, interior.units.fun)
    slopes = interior.gap_slopes(here.geometry, interior.lengths)
    distance = trees.geometric_mean(jnp.where(interior.present, gaps / slopes, 0))
    share = jnp.where(is_outside, FIRST_BARRIER_OUTSIDE, FIRST_BARRIER).astype(force.dtype)
    barrier = share * force * jnp.clip(distance, 1, FARTHEST_FELT)
    duals = jnp.minimum(barrier / gaps, MOST_FIRST_FORCE * force / slopes)
    warm, multipliers = here.options.multipliers, jnp.zeros_like(eq)
    if warm is not None:
        given = trees.finite_or_zero(interior.stack(warm.bounds, -warm.bounds, warm.ineq))
        eps = float(jnp.finfo(force.dtype).eps)
        least = jnp.where(state.search.is_done | is_outside, WARM_BARRIER * force, eps * force)
        duals = jnp.maximum(given, jnp.minimum(least / gaps, duals))
        if warm.eq.shape == eq.shape:
            multipliers = trees.finite_or_zero(warm.eq)
    return state._replace(
        is_fresh=jnp.bool_(False),
        eq_offset=jnp.where(is_thin, eq, 0),
        slivers=interior.of_ineq(-offset),
        gaps=gaps,
        eq_multipliers=multipliers,
        duals=jnp.where(interior.present, duals, 0),
        barrier=barrier,
        damping=jnp.zeros_like(barrier),  # what a failed first phase left would freeze the steps
        was_convex=jnp.bool_(False),
        way_left=jnp.zeros_like(here.point.x) if warm is not None else interior.lengths,
    )


def _assessed(here: Here) -> tuple[BarrierState, Array]:
    """Least-squares multipliers for the equalities, and the error in the KKT conditions."""
    interior, state, space, slopes = here.interior, here.state, here.geometry.space, here.gap_slopes
    net = here.gradient - interior.force(here.geometry, state.duals)
    multipliers = space.multipliers(net, state.eq_multipliers)
    net -= space.rows.transposed_times(multipliers)
    residual = here.gradient - here.geometry.ineq.transposed_times(interior.split(state.duals)[2])
    state = state._replace(
        eq_multipliers=multipliers,
        residual=residual - space.rows.transposed_times(multipliers),
        stationarity=trees.max_abs(net * interior.lengths),
    )
    gaps = jnp.maximum(state.gaps - state.slivers - GAP_ROUNDING * here.gap_noise, 0)
    duality_gap = sum_of(gaps * jnp.minimum(state.duals, here.price_cap))
    # Where a gap and its multiplier are both small, their product hides an error in x.
    undecided = UNDECIDED_SHARE * trees.max_abs(jnp.minimum(gaps / slopes, state.duals * slopes))
    unborne = jnp.minimum(jnp.abs(net), interior.problem.box.room(here.point.x, state.residual))
    return state, jnp.maximum(trees.max_abs(unborne), jnp.maximum(duality_gap, undecided))
