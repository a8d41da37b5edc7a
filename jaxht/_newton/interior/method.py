"""The iteration, with one call site each for derivatives, factorisation, solve and values."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._jax.lanes import any_lane, select_lanes, when
from jaxht._jax.reductions import largest, together
from jaxht._kkt.interface import Damping, Factors, Response
from jaxht._newton.interior import start, update
from jaxht._newton.interior.curvature import Exact
from jaxht._newton.interior.direction import DONE, Plan, Planner
from jaxht._newton.interior.iterate import (
    FEASIBLE_MODE,
    INFEASIBLE_MODE,
    RESTORATION_MODE,
    Iterate,
    Position,
    State,
)
from jaxht._newton.interior.line_search import LineSearch, Trial
from jaxht._newton.interior.standard_form import StandardForm
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Status
from jaxht._problem.run import RENEW, RUNNING, Method, Phase, Run, first_status
from jaxht._termination.errors import measure
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import rescaled

DAMPING_FLOOR = 1e-6  # the first δ tried, as a share of the curvature that would give a unit move
STALE_UNITS = 100  # the factor by which units may drift apart before a basis is made again


def method(problem: Problem, options: Options, curvature: type[Exact]) -> Method:
    form = StandardForm(problem)
    source = curvature(form)

    def phases(state: State) -> tuple[Phase, ...]:
        space = form.constant_space(state.basis_lengths)
        return (Phase(functools.partial(_iteration, source, options, space)),)

    return Method(
        functools.partial(start.first_run, form, options, source.first_memory),
        phases,
        lambda run: (run.state.ending, run.state.scaling.x),
        lambda _: {},
    )


def _iteration(source: Exact, options: Options, space: Any, run: Run, due: Array) -> Run:
    """Test the point that the last step reached, and find the next. The start is only tested."""
    form, problem, steps = source.form, source.form.problem, run.steps + 1

    at, state, may_end = source.linearised(run.state, due)
    scaling = rescaled(problem, state.scaling, at, options.multipliers is not None)
    # Restoration ignores the objective, so the objective keeps its old unit.
    scaling = scaling._replace(
        fun=jnp.where(state.mode == RESTORATION_MODE, state.scaling.fun, scaling.fun)
    )
    errors, scaling = measure(problem, options, scaling, at, is_interior=True)
    test = TerminationTest(problem, options, scaling, at, errors, run.optimality)

    has_slipped = (state.mode == FEASIBLE_MODE) & (errors.infeasibility > 1)  # in these new units
    state = state._replace(
        mode=jnp.where(has_slipped, INFEASIBLE_MODE, state.mode), scaling=scaling
    )
    position = Position(form, state, test)
    state = start.refreshed(position, steps, due & state.is_fresh)
    it = Iterate(position, state)
    progress = trees.select(
        it.is_feasible & ~state.is_fresh, state.progress.after(it.test), Progress.unknown(at.value)
    )
    is_stuck = it.test.has_stalled(progress, *source.idle_steps)
    has_stalled = is_stuck & may_end

    moves = due & (steps > 0) & it.is_finite
    factors = _factorise(it, space, has_stalled, moves)
    planner = Planner(it, factors.damping, has_stalled, may_end)
    plan, trial = _search(planner, LineSearch(it, planner.centring), factors, moves)
    new, has_failed = update.stepped(it, plan, trial, factors.damping)
    new, has_failed = (
        trees.select(moves, new, state)._replace(progress=progress),
        has_failed & moves,
    )
    new, restarts = start.restarted(it, new, has_failed, steps)

    is_lowest = plan.is_settled & it.is_feasible & ~trial.is_accepted
    new, gradients = source.remembered(it, factors, new, steps, is_lowest | is_stuck)
    is_lowest &= may_end

    run = _reported(it, run._replace(steps=steps, state=new), has_failed)
    is_unbounded, has_left = test.divergence(has_stalled | is_lowest)
    status = first_status(
        RUNNING,
        (is_unbounded, Status.UNBOUNDED),
        (is_lowest & ~source.may_fall(it, plan.curvature), Status.SUCCESS),
        (~it.is_finite & ~restarts, Status.NON_FINITE),
        (has_left | is_lowest, Status.STALLED),
        (
            has_failed & ~restarts,
            jnp.where(run.state.has_been_feasible, Status.STALLED.value, Status.INFEASIBLE.value),
        ),
        (has_stalled & ~(plan.is_probe & trial.is_accepted), Status.STALLED),
        (steps >= options.max_steps, Status.MAX_STEPS),
    )
    if space is not None and form.has_basis:
        drift = it.lengths / state.basis_lengths
        is_stale = (steps == 0) | (largest(drift) * largest(1 / drift) > STALE_UNITS)
        new = run.state._replace(basis_lengths=jnp.where(is_stale, it.lengths, state.basis_lengths))
        run = run._replace(phase=jnp.where(is_stale, RENEW, run.phase), state=new)
    return together(
        run._replace(status=status).charged(trial.tries + 1 + gradients, at.hessian.products)
    )


def _factorise(it: Iterate, space: Any, has_stalled: Array, due: Array) -> Factors:
    backend, state, scaling = it.form.backend, it.state, it.scaling
    if space is None:
        space = backend.tangent_space(it.at.jacobian.split(it.count)[0], it.form.free, it.lengths)
    floor = DAMPING_FLOOR * jnp.minimum(it.dual_error / scaling.fun, 1) / scaling.size_of(it.at.x)
    # Near the end, what is left of the damping would hide how far Newton's step has to go.
    is_near = (it.errors.overall <= it.test.loose) & it.is_feasible & ~state.was_cut
    is_near |= it.test.is_stationary(has_stalled)
    first = jnp.where(is_near, 0, state.damping)
    # While x is infeasible, full damping is welcome: it keeps the objective from delaying that.
    damping = Damping(
        first, floor + it.problem.eps**2, it.metric, it.is_feasible, it.errors.overall
    )
    return backend.factorise(it.system(space), damping, due)


def _search(
    planner: Planner, search: LineSearch, factors: Factors, due: Array
) -> tuple[Plan, Trial]:
    """Passes of one solve each, which find the direction and then the point along it.

    The lanes of a batch all finish planning before any of them searches.
    """
    state = planner.it.state
    unsolved = Response(*map(jnp.zeros_like, (state.x, state.eq_multipliers, state.slacks)))

    def wants(plan: Plan, trial: Trial) -> tuple[Array, Array]:
        return plan.stage != DONE, due & ~trial.is_over & (plan.is_probe | ~plan.is_settled)

    def one_pass(carry: tuple[Plan, Trial]) -> tuple[Plan, Trial]:
        (plan, trial), (plans, tries) = carry, wants(*carry)
        is_planning = any_lane(plans)

        def solved(_: Response) -> Response:
            sides = lax.cond(
                is_planning, lambda: planner.right_side(plan), lambda: search.right_side(trial)
            )
            is_rough = ~(plans & planner.needs_accuracy(plan))
            return trees.finite_or_zero(factors.respond(*sides, is_rough))

        def planned() -> tuple[Plan, Trial]:
            return select_lanes(plans, together(planner.planned(plan, response)), plan), trial

        def tried() -> tuple[Plan, Trial]:
            new = search.tried(plan, trial, response.move, tries)
            return plan, select_lanes(tries, together(new), trial)

        needs_solve = is_planning | any_lane(tries & (trial.corrections > 0))
        response = lax.cond(
            needs_solve, solved, lambda none: none, loops.varied_like(unsolved, state.x)
        )
        return lax.cond(is_planning, planned, tried)

    first = planner.first_plan(due), search.first_trial()
    return loops.while_loop(lambda carry: any_lane(jnp.bitwise_or(*wants(*carry))), one_pass, first)


def _reported(it: Iterate, run: Run, has_failed: Array) -> Run:
    """The result moves to x only if x is feasible, or has the least violation so far."""
    at, state, is_first = it.at, run.state, run.steps == 0
    worst = violation(it.problem, at.constraints)
    is_feasible = at.is_finite & (it.errors.infeasibility <= 1)
    is_best = (
        (at.is_finite | ~jnp.isfinite(run.point.value))
        & (worst <= run.violation)
        & ~state.has_been_feasible
    )
    is_shown, tries_again = is_feasible | is_best | is_first, it.state.restarts > 0
    ending = trees.select(
        is_feasible | (is_shown & ~(tries_again & ~state.has_been_feasible)),
        it.ending(),
        state.ending,
    )
    shows_conflict = has_failed & ~state.has_been_feasible & (is_best | ~tries_again)
    multipliers = when(
        shows_conflict, lambda _: it.test.conflict(at.multipliers), ending.multipliers
    )
    state = state._replace(
        ending=ending._replace(multipliers=multipliers),
        has_been_feasible=state.has_been_feasible | is_feasible,
    )
    shown = Point(at.x, at.value, None), it.test.optimality, worst
    point, optimality, worst = trees.select(is_shown, shown, run[:3])
    return run._replace(point=point, optimality=optimality, violation=worst, state=state)
