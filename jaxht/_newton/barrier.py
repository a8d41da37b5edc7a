"""The default method with equalities or inequalities: a barrier method that stays feasible.

Write s(x) > 0 for the gaps to the bounds and inequalities, A for their Jacobian, and E for that of
the equalities h. The method follows the solutions of

    ∇f = Eᵀy + Aᵀz,    h(x) = 0,    s·z = μ

as μ falls to zero. Once `approach` has made the point feasible, Newton's step v, with z
eliminated, solves

    [ H + δM + Aᵀ(z/s)A   Eᵀ ] [  v  ]     [ ∇f − Aᵀ(μ/s) ]
    [ E                   0  ] [ -y' ] = − [ 0            ]

where H is the Lagrangian's Hessian, M the diagonal of unit curvatures, and δ makes the matrix
positive definite on the tangent space.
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
from jaxht._jax.reductions import all_of, any_of
from jaxht._kkt.interface import Damping, System, TangentSpace
from jaxht._kkt.krylov import Operator
from jaxht._newton import approach, line_search
from jaxht._newton.arrival import measured
from jaxht._newton.barrier_state import Approach, BarrierState, Here
from jaxht._newton.correctors import lengthened
from jaxht._newton.direction import direction, off_saddle
from jaxht._newton.line_search import Step
from jaxht._problem.iterate import RUNNING, Evidence, Inspection, Iterate, Method, Phase
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Multipliers, Status
from jaxht._problem.units import Units

_UNPLACED, _RESTORE, _DESCEND = -1, 0, 1

READY_GAP = 1e-6  # a cold start nearer than this to a constraint, in units, is first moved inside
DAMPING_FLOOR = 1e-6  # the first δ tried, as a share of the curvature that would give a unit move
IDLE_STEPS = 20  # without progress, before the method gives up


def method(problem: Problem, options: Options, units: Units) -> Method:
    barrier = _Barrier(Interior(problem, units), options)
    phases = Phase(barrier.restore), Phase(barrier.descend, IDLE_STEPS)
    return Method(
        barrier.init, barrier.revise, phases, barrier.evidence, barrier.multipliers,
        lambda _: {}, barrier.inspect,
    )  # fmt: skip


class _Barrier:
    def __init__(self, interior: Interior, options: Options) -> None:
        self.interior, self.problem, self.options = interior, interior.problem, options
        self.is_warm = options.multipliers is not None

    def init(self, point: Point) -> Iterate:
        x, eq, ineq = point.x, self.problem.eq(point.x), self.problem.ineq(point.x)
        gaps = self.interior.gaps(x, ineq)
        zero, infinity = jnp.zeros_like(point.value), jnp.full_like(point.value, jnp.inf)
        shapes = jax.eval_shape(self.interior.varying, x)
        state = BarrierState(
            search=Search.at(x, restoration.MARGIN),
            approach=Approach(
                jnp.bool_(False), point, jnp.zeros_like(ineq), infinity, jnp.int32(0)
            ),
            is_fresh=jnp.bool_(True),
            geometry=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
            eq_offset=jnp.zeros_like(eq),
            slivers=jnp.zeros_like(gaps),
            eq_residual=eq,
            gaps=gaps,
            duals=jnp.zeros_like(gaps),
            eq_multipliers=jnp.zeros_like(eq),
            residual=jnp.zeros_like(x),
            stationarity=infinity,
            barrier=zero,
            damping=zero,
            last_fall=zero,
            was_cut=jnp.bool_(False),
            was_convex=jnp.bool_(False),
            way_left=jnp.zeros_like(x),
        )
        iterate = Iterate.at(point, infinity, violation(eq, ineq), state)
        zeros = jnp.zeros_like(x)
        return iterate._replace(phase=jnp.int32(_UNPLACED), downhill=zeros, residual=zeros)

    def revise(self, iterate: Iterate, units: Units, has_changed: Array) -> Iterate:
        """Start in the right phase, and return to the constraints if new tolerances ask for it."""
        state, x, count = iterate.inner, iterate.point.x, self.problem.eq.size
        evidence = self.evidence(iterate)
        terms = jnp.concatenate([jacobian.term_sizes(x) for jacobian in evidence.jacobians])
        rounding = units.rounding(terms, self.problem.eps)
        rows = evidence.rows
        share = units.violation_share(rows[:count], rows[count:], rounding, self.options)
        sizes = self.interior.stack(units.lengths, units.lengths, units.rows[count:])
        is_clear = ~self.interior.present | (
            state.gaps > (0 if self.is_warm else READY_GAP) * sizes
        )
        is_exact = (share <= restoration.EXACT) | all_of(jnp.abs(rows[:count]) <= rounding[:count])
        is_ready = (share <= restoration.NEAR_ENOUGH) & (is_exact | self.is_warm)
        is_ready &= all_of(is_clear) & iterate.point.is_finite

        is_first, is_inside = iterate.phase == _UNPLACED, ~(state.is_fresh | state.approach.is_on)
        has_slipped = (iterate.phase == _DESCEND) & is_inside & (share > 1)
        is_thin = any_of(state.eq_offset != 0) | any_of(self.interior.split(state.slivers)[2] > 0)
        starts_again = (has_slipped & is_thin) | (
            has_changed & (iterate.halt == Status.INFEASIBLE.value)
        )
        state = approach.begun(
            state, iterate.point, (is_first & ~is_ready) | (has_slipped & ~is_thin)
        )
        search = trees.select(starts_again, Search.at(x, restoration.MARGIN), state.search)
        search = search._replace(
            has_been_feasible=(share <= 1) & is_first | search.has_been_feasible
        )
        phase = jnp.where(is_first, _DESCEND, iterate.phase)
        return iterate._replace(
            phase=jnp.where(starts_again, _RESTORE, phase),
            halt=jnp.where(
                has_slipped & (iterate.halt == Status.STALLED.value), RUNNING, iterate.halt
            ),
            inner=state._replace(search=search),
        )

    def restore(self, iterate: Iterate, due: Array) -> Iterate:
        state = iterate.inner
        iterate, search = restoration.advance(
            self.problem, self.options, self.interior.units, iterate, state.search, due
        )
        off = state.approach._replace(is_on=jnp.bool_(False))
        state = state._replace(search=search, approach=off, is_fresh=jnp.bool_(True))
        optimality = jnp.full_like(iterate.optimality, jnp.inf)
        return iterate._replace(
            phase=search.is_done.astype(jnp.int32), optimality=optimality, inner=state
        )

    def descend(self, iterate: Iterate, due: Array) -> Iterate:
        """Step, and measure the new point. A fresh point is only measured."""
        if self.is_warm:
            iterate = _given_room(iterate)
        here, downhill = self._here(iterate), iterate.downhill
        was_fresh = here.state.is_fresh
        was_outside = here.state.approach.is_on
        x = jnp.where(was_outside, approach.first_x(here), here.point.x)
        stay = Step(x, here.state, jnp.int32(0), jnp.int32(0))
        step = when(
            due & ~was_fresh, lambda _: _newton_step(here, downhill, due & ~was_fresh), stay
        )
        moved, is_finite = measured(iterate._replace(downhill=jnp.zeros_like(downhill)), here, step)
        iterate = trees.select(is_finite, moved, iterate)
        iterate = iterate.charged(step.evaluations + 1, step.hessian_products)
        state, is_untried = iterate.inner, was_fresh & ~here.state.search.is_done & ~was_outside
        # Restoration also moves off a first point whose constraints have no derivative.
        is_lost = ((is_untried | was_outside) & ~is_finite) | approach.has_failed(state.approach)
        iterate = iterate._replace(phase=jnp.where(is_lost, _RESTORE, iterate.phase))
        return iterate.halting(~is_finite & ~is_lost, Status.NON_FINITE)

    def _here(self, iterate: Iterate) -> Here:
        state = iterate.inner
        point = trees.select(state.approach.is_on, state.approach.point, iterate.point)
        return Here(self.interior, self.options, point, state)

    def evidence(self, iterate: Iterate) -> Evidence:
        state, split, geometry = iterate.inner, self.interior.split, self._here(iterate).geometry
        rows = (
            state.eq_residual + state.eq_offset,
            split(state.gaps - state.slivers)[2] + state.approach.deficit,
        )
        multipliers = jnp.concatenate([state.eq_multipliers, split(state.duals)[2]])
        jacobians = geometry.space.rows, geometry.ineq
        return Evidence(state.residual, jnp.concatenate(rows), multipliers, jacobians, True)

    def multipliers(self, iterate: Iterate, side: Array) -> tuple[Multipliers, Array]:
        free, state, point = self.interior.free, iterate.inner, iterate.point
        lower, upper, ineq = self.interior.split(state.duals)
        # A bound that is fixed, or nearer than its multiplier's error, takes all the force left.
        left = jnp.where(jnp.isfinite(iterate.residual), iterate.residual, point.gradient)
        side = jnp.where(free, side, jnp.where(left >= 0, -1, 1).astype(side.dtype))
        is_whole = ~free | (self.problem.box.room(point.x, left) < jnp.abs(left - lower + upper))
        return Multipliers(
            jnp.where(is_whole, left, lower - upper), state.eq_multipliers, ineq
        ), side

    def inspect(
        self, iterate: Iterate, curvature: Operator, leeway: Array, side: Array, due: Array
    ) -> Inspection:
        """The barrier's own matrix holds the active constraints, so it is the one to look at."""
        here, backend, due = (
            self._here(iterate),
            self.interior.backend,
            due & ~iterate.inner.was_convex,
        )

        def search(_: Array) -> Array:
            system = _system(here, curvature)
            system = system._replace(diagonal=system.diagonal + leeway)
            return backend.narrowed(
                system.space, lambda space: backend.downhill(system._replace(space=space), due), due
            )

        downhill = when(due, search, jnp.zeros_like(leeway))
        return Inspection(downhill, here.state.way_left, last_fall=jnp.abs(here.state.last_fall))


def _given_room(iterate: Iterate) -> Iterate:
    """A warm start that was measured and is not optimal is too near its old constraints to move."""
    state = iterate.inner
    is_cramped = ~(state.is_fresh | state.search.is_done | state.approach.is_on)
    state = approach.begun(state, iterate.point, is_cramped)
    return iterate._replace(inner=state._replace(is_fresh=state.is_fresh | is_cramped))


def _system(here: Here, curvature: Operator) -> System:
    interior, state = here.interior, here.state
    lower, upper, weights = interior.split(state.duals / state.gaps)
    return System(here.geometry.space, curvature, lower + upper, here.geometry.ineq, weights)


def _newton_step(here: Here, downhill: Array, due: Array) -> Step:
    interior, state, units = here.interior, here.state, here.interior.units
    floor = (
        DAMPING_FLOOR * jnp.minimum(state.stationarity / units.fun, 1) / units.size_of(here.point.x)
    )
    metric = units.fun / interior.lengths / interior.lengths
    # Outside, the full damping is welcome: it keeps the objective from delaying feasibility.
    damping = Damping(state.damping, floor + interior.problem.eps**2, metric, ~state.approach.is_on)
    # Made outside `narrowed`, or XLA would redo the linearisation for each tangent.
    multipliers = state.eq_multipliers, interior.split(state.duals)[2]
    system = _system(here, interior.problem.curvature(here.point.x, *multipliers))

    def step_in(space: TangentSpace) -> Step:
        factors = interior.backend.factorise(system._replace(space=space), damping, due)
        way = off_saddle(here, downhill, lengthened(here, factors, direction(here, factors), due))
        return line_search.search(here, factors, way, due)

    return interior.backend.narrowed(here.geometry.space, step_in, due)
