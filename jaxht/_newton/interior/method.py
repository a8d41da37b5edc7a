"""The iteration, with one call site each for derivatives, factorisation, solve and values."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._jax.lanes import any_lane, select_lanes
from jaxht._jax.reductions import largest, together
from jaxht._kkt.interface import Damping, Factors, Response, TangentSpace
from jaxht._newton.curvature.model import HessianModel
from jaxht._newton.interior import start, update
from jaxht._newton.interior.direction import DONE, Plan, Planner
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate, Scales, State
from jaxht._newton.interior.line_search import LineSearch, Trial
from jaxht._newton.standard_form import Lagrangian, StandardForm
from jaxht._problem import tuning
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Status
from jaxht._problem.run import RENEW, RUNNING, Ending, Method, Phase, Run, first_status
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import rescaled
from jaxht._termination.status import Evidence, has_falling_ray, status_of

GROUP = 64  # lanes of a large batch that step together: the finished ones then cost nothing


def method(problem: Problem, options: Options, model: type[HessianModel]) -> Method[State]:
    form = StandardForm(problem, is_exact=model is HessianModel)

    def phases(state: State) -> tuple[Phase, ...]:
        space = form.constant_space(state.basis_scale)
        return (Phase(functools.partial(_iteration, form, options, space), GROUP),)

    return Method(functools.partial(start.first_run, form, options, model), phases, lambda _: {})


def _iteration(
    form: StandardForm, options: Options, space: TangentSpace | None, run: Run[State], due: Array
) -> Run[State]:
    """Test the point that the last step reached, and find the next.

    The first turn only tests the start. The second starts inside the bounds, and counts as no step.
    """
    problem, turn = form.problem, run.state.turn

    it, is_stuck = _linearise_and_test(form, options, run, due)
    is_final = it.state.model.is_final(problem, it.at.x)
    has_stalled, moves = is_stuck & is_final, due & (turn > 0) & it.is_finite

    factors = _factorise(it, space, has_stalled, moves)
    planner = Planner(it, factors.damping, has_stalled, is_final)
    plan, trial = _search(planner, LineSearch(it, planner.centring), factors, moves)

    state, has_failed = update.take_step(it, plan, trial, factors.damping, moves)
    state = start.jump(it, state, plan.newton_step, moves)
    state, restarts = start.restart(it, state, has_failed)
    is_converged = plan.is_converged & it.is_feasible & ~trial.is_accepted
    state, tightens = start.tighten(it, state, is_converged & is_final)
    is_converged &= ~tightens
    state, gradients = update.update_hessian(it, factors, state, is_converged, is_stuck)

    is_lost = it.test.is_lost(plan.curvature, state.model.accuracy(problem))
    is_minimum = is_converged & is_final & ~(is_lost & it.state.model.may_hide_a_fall(it.test))
    is_least = has_failed & planner.is_least & ~it.test.is_feasible
    has_failed &= ~restarts
    failure = first_status(
        RUNNING,
        (~it.is_finite & ~restarts, Status.NON_FINITE),
        (has_stalled & trial.is_walled_in & ~plan.is_probe, Status.NON_FINITE),
        (has_failed | (is_converged & is_final), Status.STALLED),
        (has_stalled & ~(plan.is_probe & trial.is_accepted) & ~tightens, Status.STALLED),
    )
    has_ray = has_falling_ray(it.own_test, plan.direction.dx, moves & ~it.is_restoring)
    is_infeasible = has_failed & (state.has_conflict | is_least)
    is_infeasible &= ~state.has_been_feasible & ~it.test.is_feasible
    evidence = Evidence(is_minimum, failure, state.has_ray | has_ray, False, is_infeasible)
    status, scaling = status_of(it.test, evidence, jnp.maximum(turn - 1, 0))

    ending = it.ending(plan.newton_step, is_minimum)
    ending = trees.select(is_least, ending._replace(multipliers=planner.conflict), ending)
    is_step = (turn != 1) | (status != RUNNING)
    run = run._replace(steps=run.steps + is_step.astype(jnp.int32), state=state)
    run = _report(it, run, ending, is_least, is_step)
    state = run.state._replace(turn=turn + 1)
    progress = trees.select(scaling.is_unknown, Progress.unknown(it.at.value), state.progress)
    state = start.after_ray(it, state._replace(scaling=scaling, progress=progress), has_ray)
    if problem.is_quadratic_program:  # μ has fallen too far for the steps in the new scales
        state = trees.select(scaling.is_unknown, start.afresh(state, jnp.bool_(True)), state)
    if space is not None and form.has_basis:
        drift = it.scales.x / state.basis_scale
        is_stale = (turn == 0) | (largest(drift) * largest(1 / drift) > tuning.FAR)
        run = run._replace(phase=jnp.where(is_stale, RENEW, run.phase))
        state = state._replace(basis_scale=jnp.where(is_stale, it.scales.x, state.basis_scale))
    is_formed = (turn == 0) | (form.constant_hessian is None)
    products = jnp.where(is_formed, jnp.int32(it.at.hessian.products), 0)
    run = run.charged(trial.tries + 1 + gradients, products)
    return together(run._replace(status=status, state=state))


def _linearise_and_test(
    form: StandardForm, options: Options, run: Run[State], due: Array
) -> tuple[Iterate, Array]:
    """And whether the steps have stopped making progress."""
    problem, state = form.problem, run.state
    lagrangian = Lagrangian(form, ~state.is_restoring, state.multipliers(form))
    at, model = state.model.linearise(lagrangian, state.x, state.scaling, due)
    scaling = rescaled(problem, state.scaling, at, options.multipliers is not None)
    # Restoration ignores the objective, so the objective keeps its old scale.
    keeps = state.is_restoring & ~state.scaling.is_unknown
    scaling = scaling._replace(fun=jnp.where(keeps, state.scaling.fun, scaling.fun))
    test = TerminationTest.of(problem, options, scaling, at, run.optimality)

    # In these new scales x may no longer be feasible, and the shifts are then residuals again.
    slacks, mode = state.slacks + state.shifts, jnp.int32(INFEASIBLE_MODE)
    slipped = state._replace(mode=mode, slacks=slacks, shifts=jnp.zeros_like(slacks))
    state = trees.select(state.is_feasible & ~test.is_feasible, slipped, state)
    state = state._replace(scaling=test.scaling, model=model)
    scales = Scales.of(form, state, test)
    state = start.initialise_multipliers(form, state, test, scales, due)
    it = Iterate(form, state, test, scales)

    progress = state.progress.after(it.test, model.samples_due > 0, it.least_fall)
    progress = trees.select(it.is_feasible & ~state.is_fresh, progress, Progress.unknown(at.value))
    is_stuck = it.test.has_stalled(progress, model.patience(tuning.PATIENCE))
    it.state = state._replace(progress=progress)
    it.test = it.test.with_noise(due, progress.idle > 0)
    return it, is_stuck


def _factorise(it: Iterate, space: TangentSpace | None, has_stalled: Array, due: Array) -> Factors:
    backend, state, scaling, error = it.form.backend, it.state, it.scaling, it.test.errors.overall
    if space is None:
        space = backend.tangent_space(it.at.jacobian.split(it.count)[0], it.form.free, it.scales.x)
    floor = tuning.LEAST_DAMPING * jnp.minimum(it.dual_error / scaling.fun, 1)
    floor /= scaling.size_of(it.at.x)
    # Near the end, what is left of the damping would hide how far Newton's step has to go.
    is_near = (error <= it.test.loose) & it.is_feasible & ~state.was_cut
    first = jnp.where(is_near | it.test.is_stationary(has_stalled), 0, state.damping)
    first = jnp.where(it.is_restoring, jnp.maximum(first, floor), first)  # JᵀJ is often singular
    # While x is infeasible, full damping is welcome: it keeps the objective from delaying that.
    damping = Damping(first, floor + it.problem.eps**2, it.scales.metric, it.is_feasible, error)
    return backend.factorise(it.system(space), damping, due)


def _search(
    planner: Planner, search: LineSearch, factors: Factors, due: Array
) -> tuple[Plan, Trial]:
    """Passes of one solve each, which find the direction and then the point along it.

    The lanes of a batch all finish planning before any of them searches.
    """
    state = planner.it.state
    unsolved = Response(*map(jnp.zeros_like, (state.x, state.y, state.slacks)))
    unsolved = loops.varied_like(unsolved, state.x)

    def wants(plan: Plan, trial: Trial) -> tuple[Array, Array]:
        return plan.stage != DONE, due & ~trial.is_over & (plan.is_probe | ~plan.is_converged)

    def one_pass(carry: tuple[Plan, Trial]) -> tuple[Plan, Trial]:
        (plan, trial), (plans, tries) = carry, wants(*carry)
        is_planning = any_lane(plans)

        def solve() -> Response:
            both = lambda: planner.right_side(plan), lambda: search.right_side(trial)
            sides = lax.cond(is_planning, *both) if search.corrects else both[0]()
            is_rough = ~(plans & planner.needs_accuracy(plan))
            return trees.finite_or_zero(factors.respond(*sides, is_rough))

        def compute_direction() -> tuple[Plan, Trial]:
            new = planner.compute_direction(plan, response)
            return together(select_lanes(plans, new, plan)), trial

        def try_step() -> tuple[Plan, Trial]:
            new = search.try_step(plan, trial, response.step, tries)
            return plan, together(select_lanes(tries, new, trial))

        needs_solve = is_planning | any_lane(tries & (trial.corrections > 0))
        response = lax.cond(needs_solve, solve, lambda: unsolved)
        return lax.cond(is_planning, compute_direction, try_step)

    first = planner.first_plan(due), search.first_trial()
    return loops.while_loop(lambda carry: any_lane(jnp.bitwise_or(*wants(*carry))), one_pass, first)


def _report(
    it: Iterate, run: Run[State], ending: Ending, is_least: Array, due: Array
) -> Run[State]:
    """The result moves to x if that is feasible. Until one is, it shows the least violation seen,
    and among minima of the violation once there is one."""
    at, state = it.at, run.state
    worst, is_feasible = violation(it.problem, at.constraints), at.is_finite & it.test.is_feasible
    is_better = (at.is_finite | ~jnp.isfinite(run.point.value)) & (worst <= run.violation)
    is_better = jnp.where(state.has_conflict, is_better & is_least, is_better | is_least)
    is_shown = due & (is_feasible | (is_better & ~state.has_been_feasible) | (run.steps == 0))
    state = state._replace(
        ending=trees.select(is_shown, ending, state.ending),
        has_been_feasible=state.has_been_feasible | (is_feasible & due),
        has_conflict=state.has_conflict | is_least,
    )
    shown = Point(at.x, at.value, None), it.test.optimality, worst
    point, optimality, worst = trees.select(is_shown, shown, run[:3])
    return run._replace(point=point, optimality=optimality, violation=worst, state=state)
