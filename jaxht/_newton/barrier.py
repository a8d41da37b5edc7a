"""The default method with equalities or inequalities: a barrier method that stays feasible.

Write s(x) > 0 for the gaps to the bounds and inequalities, A for their Jacobian, and E for that of
the equalities h. The method follows the solutions of

    ∇f = Eᵀy + Aᵀz,    h(x) = 0,    s·z = μ

as μ falls to zero. The point is feasible already, so Newton's step v, with z eliminated, solves

    [ H + δI + Aᵀ(z/s)A   Eᵀ ] [  v  ]     [ ∇f − Aᵀ(μ/s) ]
    [ E                   0  ] [ -y' ] = − [ 0            ]

where H is the Lagrangian's Hessian, and δ makes the matrix positive definite on the tangent space.
In the terms of `_kkt`, the bounds' part of Aᵀ(z/s)A is D, and the inequalities are the soft rows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._feasible import restoration
from jaxht._feasible.interior import Interior
from jaxht._feasible.restoration import Search
from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._kkt.interface import Damping, System, TangentSpace
from jaxht._newton import line_search
from jaxht._newton.barrier_state import BarrierState, Here
from jaxht._newton.direction import direction
from jaxht._newton.line_search import Step
from jaxht._newton.progress import Progress
from jaxht._problem.iterate import Duals, Iterate, Method
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Multipliers, Status

_RESTORE = 0

READY_GAP = 1e-6  # a cold start nearer than this to a constraint is first moved inside
WARM_MARGIN = 1e-4  # room for a warm start to move, which keeps it near its old constraints
FIRST_BARRIER = 0.1  # μ as a share of the gradient, as in IPOPT
MOST_FIRST_FORCE = 10  # no constraint starts out pushing harder than this many gradients
WARM_BARRIER = 1e-5  # the same share for a warm start that has had to move
DAMPING_FLOOR = 1e-6  # the first δ tried, as a share of the curvature that would give a unit move
GAP_ROUNDING = 8  # rounding errors of a gap that do not count toward the duality gap
UNDECIDED_SHARE = 1e-2  # min(gap, multiplier) falls only as √μ, so it is given this leeway
IDLE_STEPS, IDLE_STEPS_WITHIN_TOL = 20, 2  # without progress, before the method gives up


def method(problem: Problem, options: Options) -> Method:
    barrier = _Barrier(Interior(problem), options)
    return Method(barrier.init, (barrier.restore, barrier.descend), barrier.duals, lambda _: {})


class _Barrier:
    def __init__(self, interior: Interior, options: Options) -> None:
        self.interior, self.problem, self.options = interior, interior.problem, options
        self.is_warm = options.multipliers is not None

    def init(self, point: Point) -> Iterate:
        x, eq, ineq = point.x, self.problem.eq(point.x), self.problem.ineq(point.x)
        gaps = self.interior.gaps(x, ineq)
        share = restoration.NEAR_ENOUGH if self.is_warm else restoration.EXACT
        is_ready = jnp.all(gaps > (0 if self.is_warm else READY_GAP)) & point.is_finite
        is_ready &= trees.max_abs(eq) <= share * self.options.feasibility_tol
        zero, infinity = jnp.zeros_like(point.value), jnp.full_like(point.value, jnp.inf)
        shapes = jax.eval_shape(self.interior.varying, x)
        state = BarrierState(
            search=Search.at(x, WARM_MARGIN if self.is_warm else restoration.MARGIN),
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

    def restore(self, iterate: Iterate, scale: Array, due: Array) -> Iterate:
        state, tol = iterate.inner, self.options.feasibility_tol
        iterate, search = restoration.advance(self.problem, iterate, state.search, tol, due)
        state = state._replace(search=search, is_fresh=jnp.bool_(True))
        return iterate._replace(phase=search.is_done.astype(jnp.int32), inner=state)

    def descend(self, iterate: Iterate, scale: Array, due: Array) -> Iterate:
        """Step, and measure the new point. A fresh point is only measured."""
        here = Here(self.interior, self.options, iterate.point, iterate.inner, scale)
        was_fresh = here.state.is_fresh
        stay = Step(here.point.x, here.state, jnp.int32(0), jnp.int32(0))
        step = when(due & ~was_fresh, lambda _: _newton_step(here, due & ~was_fresh), stay)
        moved = _measured(iterate, here, step)
        is_finite = moved.point.is_finite & jnp.isfinite(moved.optimality)
        iterate = trees.select(is_finite, moved, iterate)
        iterate = iterate.charged(step.evaluations + 1, step.hessian_products)
        if self.is_warm:
            # A warm start that turns out not to be optimal is too near its old constraints to move.
            is_cramped = was_fresh & ~moved.inner.search.is_done
            iterate = iterate._replace(phase=jnp.where(is_cramped, _RESTORE, iterate.phase))
        is_close = moved.optimality <= self.options.tol
        is_idle = moved.inner.progress.idle > jnp.where(is_close, IDLE_STEPS_WITHIN_TOL, IDLE_STEPS)
        return iterate.halting(~is_finite, Status.NON_FINITE).halting(is_idle, Status.STALLED)

    def duals(self, iterate: Iterate) -> Duals:
        interior, state, point = self.interior, iterate.inner, iterate.point
        lower, upper, ineq = interior.split(state.duals)
        # A fixed variable's multiplier is whatever is left of the Lagrangian's gradient.
        _, pull_back = jax.vjp(self.problem.rows, point.x)
        left = point.gradient - pull_back(jnp.concatenate([state.eq_multipliers, ineq]))[0]
        bounds = jnp.where(interior.free, lower - upper, left)

        # Active constraints are those whose force is large and whose distance is small.
        slopes = interior.gap_slopes(interior.completed(state.geometry))
        force = jnp.minimum(jnp.maximum(trees.max_abs(point.gradient), state.barrier**0.25), 1)
        at_lower, at_upper, active = interior.split(
            state.duals * slopes > force * state.gaps / slopes
        )
        at_lower = jnp.where(interior.free, at_lower & (bounds > 0), bounds >= 0)
        at_upper = jnp.where(interior.free, at_upper & (bounds < 0), bounds < 0)
        side = at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8)
        return Duals(Multipliers(bounds, state.eq_multipliers, ineq), side, active)


def _newton_step(here: Here, due: Array) -> Step:
    interior, state, x = here.interior, here.state, here.point.x
    lower, upper, weights = interior.split(state.duals / state.gaps)
    curvature = interior.problem.curvature(x, state.eq_multipliers, interior.split(state.duals)[2])
    force = jnp.minimum(here.scale, state.stationarity)
    floor = DAMPING_FLOOR * force / jnp.maximum(trees.max_abs(x), 1)
    damping = Damping(state.damping, floor + float(jnp.finfo(x.dtype).tiny) ** 0.5)

    def step_in(space: TangentSpace) -> Step:
        system = System(space, curvature, lower + upper, here.geometry.ineq, weights)
        factors = interior.backend.factorise(system, damping, due)
        return line_search.search(here, factors, direction(here, factors), due)

    return interior.backend.narrowed(here.geometry.space, step_in, due)


def _measured(iterate: Iterate, before: Here, step: Step) -> Iterate:
    interior, problem, x = before.interior, before.interior.problem, step.x
    point, eq, ineq = problem.evaluate(x), problem.eq(x), problem.ineq(x)
    here = before._replace(point=point, state=step.state._replace(geometry=interior.varying(x)))
    state = trees.select(before.state.is_fresh, _entered(here, eq, ineq), here.state)
    state = state._replace(
        gaps=interior.gaps(x, ineq - state.ineq_offset), eq_residual=eq - state.eq_offset
    )
    state, optimality = _assessed(here._replace(state=state))
    state = state._replace(progress=state.progress.after(point.value, optimality, problem.eps))
    return iterate._replace(
        point=point, optimality=optimality, violation=violation(eq, ineq), inner=state
    )


def _entered(here: Here, eq: Array, ineq: Array) -> BarrierState:
    """The state at the first feasible point.

    What restoration left of the violation is frozen as an offset, which gives a sliver of
    interior to a feasible set that has none.
    """
    interior, state, tol = here.interior, here.state, here.options.feasibility_tol
    is_thin = state.search.margin < tol
    is_tight = is_thin & (ineq < restoration.NEAR_ENOUGH_WITHOUT_INTERIOR * tol)
    offset = jnp.where(is_tight | ~(ineq > 0), -restoration.NEAR_ENOUGH * tol, 0)
    gaps, force = interior.gaps(here.point.x, ineq - offset), trees.max_abs(here.gradient)
    force = jnp.where(force > 0, force, here.scale)
    barrier = FIRST_BARRIER * force
    duals = jnp.minimum(barrier / gaps, MOST_FIRST_FORCE * force / here.gap_slopes)
    warm = here.options.multipliers
    if warm is not None:
        given = trees.finite_or_zero(interior.stack(warm.bounds, -warm.bounds, warm.ineq))
        eps = float(jnp.finfo(force.dtype).eps)
        least = jnp.where(state.search.is_done, WARM_BARRIER * force, eps * force)
        duals = jnp.maximum(given, jnp.minimum(least / gaps, duals))
    return state._replace(
        is_fresh=jnp.bool_(False),
        eq_offset=jnp.where(is_thin, eq, 0),
        ineq_offset=offset,
        duals=jnp.where(interior.present, duals, 0),
        barrier=barrier,
        progress=Progress.at(*trees.cast((jnp.inf, jnp.inf), barrier.dtype)),
    )


def _assessed(here: Here) -> tuple[BarrierState, Array]:
    """Least-squares multipliers for the equalities, and the error in the KKT conditions."""
    state, space, slopes = here.state, here.geometry.space, here.gap_slopes
    residual = here.gradient - here.interior.force(here.geometry, state.duals)
    multipliers = space.multipliers(residual)
    stationarity = trees.max_abs(residual - space.rows.transposed_times(multipliers))
    gaps = jnp.maximum(state.gaps - GAP_ROUNDING * here.gap_noise, 0)
    duality_gap = jnp.sum(gaps * jnp.minimum(state.duals, here.price_cap))
    # Where a gap and its multiplier are both small, their product hides an error in x.
    undecided = UNDECIDED_SHARE * trees.max_abs(jnp.minimum(gaps / slopes, state.duals * slopes))
    error = jnp.maximum(stationarity, jnp.maximum(duality_gap, undecided))
    return state._replace(eq_multipliers=multipliers, stationarity=stationarity), error
