"""The default method with equalities or inequalities: a barrier method that stays feasible.

Each step is a primal-dual Newton step in the tangent space of the equalities. Its line search
returns to the constraints before the objective is looked at.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._parts import trees
from jaxht._parts.lanes import when
from jaxht._parts.problem import Duals, Iterate, Method, Options, Point, Problem, violation
from jaxht._parts.progress import Progress
from jaxht._parts.result import Multipliers, Status
from jaxht._reduction import restoration, tangent
from jaxht._reduction.barrier_step import newton_step
from jaxht._reduction.interior import BarrierState, Interior
from jaxht._reduction.restoration import Search

_RESTORE = 0
WARM_MARGIN = 1e-4


def _init(interior: Interior, point: Point) -> Iterate:
    problem, x = interior.problem, point.x
    eq, ineq = problem.eq(x), problem.ineq(x)
    is_warm = interior.options.multipliers is not None
    gaps = interior.gaps(x, ineq)
    is_ready = jnp.all(gaps > (0 if is_warm else 1e-6)) & point.is_finite
    is_ready &= trees.max_abs(eq) <= interior.options.feasibility_tol * (0.5 if is_warm else 1e-3)
    zero, infinity = jnp.zeros_like(point.value), jnp.full_like(point.value, jnp.inf)
    shapes = jax.eval_shape(interior.varying, x)
    state = BarrierState(
        search=Search.at(x, WARM_MARGIN if is_warm else restoration.MARGIN),
        is_fresh=jnp.bool_(True),
        geometry=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        eq_offset=jnp.zeros_like(eq),
        ineq_offset=jnp.zeros_like(ineq),
        eq_residual=jnp.zeros_like(eq),
        gaps=jnp.ones_like(gaps),
        duals=jnp.zeros_like(gaps),
        eq_multipliers=jnp.zeros_like(eq),
        stationarity=infinity,
        barrier=zero,
        damping=zero,
        progress=Progress.at(infinity, infinity),
    )
    iterate = Iterate.at(point, infinity, violation(eq, ineq), state)
    return iterate._replace(phase=is_ready.astype(jnp.int32))


def _restore(interior: Interior, iterate: Iterate, scale: Array, due: Array) -> Iterate:
    state = iterate.inner
    iterate, search = restoration.advance(
        interior.problem, iterate, state.search, interior.options.feasibility_tol, due
    )
    state = state._replace(search=search, is_fresh=jnp.bool_(True))
    return iterate._replace(phase=search.is_done.astype(jnp.int32), inner=state)


def _descend(interior: Interior, iterate: Iterate, scale: Array, due: Array) -> Iterate:
    problem, was_fresh = interior.problem, iterate.inner.is_fresh
    x, state, evaluations, products = when(
        due & ~was_fresh,
        lambda _: newton_step(interior, iterate.point, iterate.inner, scale, due & ~was_fresh),
        (iterate.point.x, iterate.inner, jnp.int32(0), jnp.int32(0)),
    )
    point, eq, ineq = problem.evaluate(x), problem.eq(x), problem.ineq(x)
    state = state._replace(geometry=interior.varying(x))
    state = trees.select(was_fresh, _entered(interior, point, eq, ineq, state, scale), state)
    state = state._replace(
        gaps=interior.gaps(x, ineq - state.ineq_offset), eq_residual=eq - state.eq_offset
    )
    state, optimality = _assess(interior, point, state)

    is_finite = point.is_finite & jnp.isfinite(optimality)
    progress = state.progress.after(point.value, optimality, problem.eps)
    moved = iterate._replace(
        point=point,
        optimality=optimality,
        violation=violation(eq, ineq),
        inner=state._replace(progress=progress),
    )
    iterate = trees.select(is_finite, moved, iterate).charged(evaluations + 1, products)
    if interior.options.multipliers is not None:
        # A warm start that turns out not to be optimal is too near its old constraints to move.
        is_cramped = was_fresh & ~state.search.is_done
        iterate = iterate._replace(phase=jnp.where(is_cramped, _RESTORE, iterate.phase))
    iterate = iterate.halting(~is_finite, Status.NON_FINITE)
    return iterate.halting(
        progress.idle > jnp.where(optimality <= interior.options.tol, 2, 20), Status.STALLED
    )


def _entered(
    interior: Interior, point: Point, eq: Array, ineq: Array, state: BarrierState, scale: Array
) -> BarrierState:
    """The state at the first feasible point.

    What restoration left of the violation is frozen as an offset, which gives a sliver of
    interior to a feasible set that has none.
    """
    offset = jnp.where(ineq > 0, 0, -interior.options.feasibility_tol / 2)
    is_thin = state.search.margin < interior.options.feasibility_tol
    offset = jnp.where(
        is_thin & (ineq < interior.options.feasibility_tol / 4),
        -interior.options.feasibility_tol / 2,
        offset,
    )
    geometry, gaps = interior.geometry(state), interior.gaps(point.x, ineq - offset)
    slopes = interior.gap_slopes(geometry)
    force = trees.max_abs(jnp.where(interior.free, point.gradient, 0))
    force = jnp.where(force > 0, force, scale)
    barrier = 0.1 * force
    duals = jnp.minimum(barrier / gaps, 10 * force / slopes)
    warm = interior.options.multipliers
    if warm is not None:
        given = trees.finite_or_zero(interior.stack(warm.bounds, -warm.bounds, warm.ineq))
        least = jnp.where(state.search.is_done, 1e-5 * force, interior.eps * force)
        duals = jnp.maximum(given, jnp.minimum(least / gaps, duals))
    return state._replace(
        is_fresh=jnp.bool_(False),
        eq_offset=jnp.where(is_thin, eq, 0),
        ineq_offset=offset,
        duals=jnp.where(interior.present, duals, 0),
        barrier=barrier,
        progress=Progress.at(*trees.cast((jnp.inf, jnp.inf), barrier.dtype)),
    )


def _assess(interior: Interior, point: Point, state: BarrierState) -> tuple[BarrierState, Array]:
    """Least-squares multipliers for the equalities, and the error in the KKT conditions."""
    geometry = interior.geometry(state)
    residual = jnp.where(interior.free, point.gradient, 0) - interior.force(geometry, state.duals)
    if geometry.basis is not None:
        state = state._replace(eq_multipliers=geometry.basis.multipliers(residual))
        residual -= state.eq_multipliers @ geometry.eq
    stationarity = trees.max_abs(residual)
    # The duality gap, less what rounding forces.
    gaps = jnp.maximum(state.gaps - 8 * interior.gap_noise(geometry, point.x), 0)
    slopes = interior.gap_slopes(geometry)
    duality_gap = jnp.sum(gaps * jnp.minimum(state.duals, interior.price_cap(point, state)))
    # Where a gap and its multiplier are both small, their product hides an error in x.
    undecided = trees.max_abs(jnp.minimum(gaps / slopes, state.duals * slopes)) / 100
    error = jnp.maximum(stationarity, jnp.maximum(duality_gap, undecided))
    return state._replace(stationarity=stationarity), error


def _duals(interior: Interior, iterate: Iterate) -> Duals:
    state, x = iterate.inner, iterate.point.x
    lower, upper, ineq = interior.split(state.duals)
    multipliers = state.eq_multipliers
    # A fixed variable's multiplier is whatever is left of the Lagrangian's gradient.
    _, pull_back = jax.vjp(
        lambda point: (interior.problem.eq(point), interior.problem.ineq(point)), x
    )
    left = iterate.point.gradient - pull_back((multipliers, ineq))[0]
    bounds = jnp.where(interior.free, lower - upper, left)

    # Active constraints are those whose force is large and whose distance is small.
    slopes = interior.gap_slopes(interior.geometry(state))
    force = jnp.minimum(jnp.maximum(trees.max_abs(iterate.point.gradient), state.barrier**0.25), 1)
    at_lower, at_upper, active = interior.split(state.duals * slopes > force * state.gaps / slopes)
    at_lower = jnp.where(interior.free, at_lower & (bounds > 0), bounds >= 0)
    at_upper = jnp.where(interior.free, at_upper & (bounds < 0), bounds < 0)
    side = at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8)
    return Duals(Multipliers(bounds, multipliers, ineq), side, active)


def method(problem: Problem, options: Options) -> Method:
    tangent.check_size(problem)
    interior = Interior(problem, options)
    phases = partial(_restore, interior), partial(_descend, interior)
    return Method(partial(_init, interior), phases, partial(_duals, interior), lambda _: {})
