"""The iteration: test the point, compute Newton's direction, search, and update the Hessian."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.groups import GROUP_LANES
from jaxht._jax.reductions import together
from jaxht._kkt.choice import choose_backend
from jaxht._linalg.lapack import TINY
from jaxht._newton.box.direction import Direction, compute_direction
from jaxht._newton.box.levenberg_marquardt import LevenbergMarquardt
from jaxht._newton.box.line_search import LINE, NOTHING, PROBE, SAMPLES, START, Search, search
from jaxht._newton.box.rounds import TunerRounds
from jaxht._newton.curvature.model import HessianModel, Iteration
from jaxht._newton.curvature.quasi_newton import QuasiNewton
from jaxht._problem import tuning
from jaxht._problem.box import projected_gradient
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Ending, Method, Phase, Run, first_status
from jaxht._termination.ending import blank_ending, ending_at
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import Scaling, or_default, rescaled, steadied
from jaxht._termination.status import Evidence, has_falling_ray, status_of
from jaxht._tuner.solver_steps import Objective
from jaxht._tuner.state import Schedule, first_point

Rounds = TunerRounds | LevenbergMarquardt
ROUND, NEWTON = range(2)


class State(NamedTuple):
    model: HessianModel
    rounds: Rounds | None
    schedule: Schedule
    damping: Array
    has_failed: Array  # the last line search
    was_damped: Array  # the last step, so that a stall may count
    is_walled_in: Array  # by values that are not finite
    scaling: Scaling
    progress: Progress
    ending: Ending


def works_in_groups(size: int) -> bool:
    """Whether a batch takes its Hessians a few lanes at a time. Tiny ones are quicker together."""
    return size > TINY


def method(
    problem: Problem, options: Options, model: type[HessianModel], rounds: type[Rounds] | None
) -> Method[State]:
    """Newton's steps go on while they descend, or while they gain more than a round would."""

    def start(x0: Array) -> Run[State]:
        x, zero, no = problem.box.clip_if_valid(x0), jnp.zeros_like(x0[0]), jnp.bool_(False)
        # Without rounds the gradient is costly, and the first search evaluates the start.
        point, tries = first_point(problem, x) if rounds else (Point(x, zero + jnp.nan, 0 * x), 0)
        scaling = Scaling.unknown(problem)
        own = rounds.initial(Objective.of(problem, scaling), options, point) if rounds else None
        blank = scaling, Progress.unknown(zero), blank_ending(problem)
        search = Schedule.now(zero), zero + tuning.LEAST_DAMPING, no, no, no
        run = Run.at(point, State(model.initial(problem, x), own, *search, *blank))
        return run._replace(optimality=problem.optimality(point), violation=zero).charged(tries)

    def phases(state: State) -> tuple[Phase, ...]:
        newton = functools.partial(_iteration, problem, options)
        if not rounds:
            return (Phase(newton),)
        cheap = functools.partial(_cheap_step, Objective.of(problem, state.scaling), options)
        return Phase(cheap), Phase(newton, GROUP_LANES * works_in_groups(problem.box.lower.size))

    def record(state: State) -> dict[str, Array]:
        nan = jnp.full_like(problem.box.lower, jnp.nan)
        none = {"nu": nan, "normaliser": nan[0], "a": nan, "b": nan}
        return state.rounds.record() if state.rounds else none

    return Method(start, phases, record)


def _cheap_step(objective: Objective, options: Options, run: Run[State], due: Array) -> Run[State]:
    state, problem = run.state, objective.problem
    assert state.rounds
    point, rounds, is_step, is_over = state.rounds.step(objective, options, run.point, due)
    steps, state = run.steps + is_step.astype(jnp.int32), state._replace(rounds=rounds)
    run = run._replace(point=point, optimality=problem.optimality(point), steps=steps, state=state)
    is_over |= state.schedule.is_due(options, run, state.scaling, rounds.has_converged)
    return run.charged(1)._replace(phase=jnp.where(is_over, NEWTON, ROUND).astype(jnp.int32))


def _iteration(problem: Problem, options: Options, run: Run[State], due: Array) -> Run[State]:
    """The start is only tested."""
    state, point, rounds, steps = run.state, run.point, run.state.rounds, jnp.maximum(run.steps, 0)
    is_start, is_first = (run.steps < 0) & (not rounds), state.scaling.is_unknown

    test, progress, is_stuck = _linearise_and_test(problem, options, run, due)
    is_final = state.model.is_final(problem, point.x)
    # Newton's steps can zigzag up the walls of a curved valley, where the gradient would pass for
    # noise. So a stall counts only after one damped step, which comes down to the floor.
    must_damp = is_stuck & is_final & (test.optimality > test.loose) & ~state.was_damped
    has_stalled = is_stuck & is_final & ~must_damp

    may_step = (steps < options.max_steps) & ~has_stalled & (~is_first | (test.scaling.zooms > 0))
    # A fit's own steps still see what the full Hessian has lost.
    may_end = has_stalled | (rounds.has_converged if rounds else True)
    solves = due & point.is_finite & jnp.where(test.is_stationary(has_stalled), may_end, may_step)
    rows = rounds.model.jacobian if isinstance(rounds, LevenbergMarquardt) else None
    direction = compute_direction(
        test, state.damping, has_stalled, must_damp, is_final, solves, rows
    )
    is_lowest = direction.is_converged & is_final

    is_converged = direction.is_converged | (is_first & (run.optimality <= options.tol))
    told = is_first, is_converged, is_stuck, point.x, test.at.multipliers, 0 * point.value
    model = state.model.update(Iteration(test, steps, *told))
    task = first_status(
        RUNNING,
        (due & is_start, START),
        (due & (model.samples_due > 0), SAMPLES),
        (is_lowest & (trees.max_abs(direction.probe.step) > 0), PROBE),
        (solves & may_step & ~is_lowest, LINE),
        (True, NOTHING),
    )
    found = search(test, model, direction, task)

    ends = (is_lowest | has_stalled) & ~found.is_accepted & (task != SAMPLES)
    is_lost = test.is_lost(direction.probe.curvature, model.accuracy(problem))
    is_minimum = ends & is_lowest & ~(is_lost & (rounds or model).may_hide_a_fall(test))
    is_non_finite = ~found.point.is_finite | (ends & state.is_walled_in)
    failure = first_status(RUNNING, (is_non_finite, Status.NON_FINITE), (ends, Status.STALLED))
    has_ray = has_falling_ray(test, found.point.x - point.x, due & ~is_start)
    evidence = Evidence(is_minimum, failure, has_ray, found.is_bottomless)
    status, scaling = status_of(test, evidence, jnp.where(is_start | (task == SAMPLES), -1, steps))

    moves, is_line = found.is_accepted & (status == RUNNING), task == LINE
    new = trees.select(moves | is_start, found.point, point)
    steps += (moves & ~is_start).astype(jnp.int32)
    tested = state._replace(
        model=_update_hessian(model, test, found, moves, task),
        damping=jnp.where(is_line, _next_damping(direction, found), state.damping),
        has_failed=is_line & ~moves,
        was_damped=must_damp,
        is_walled_in=jnp.where(is_line, found.is_walled_in, state.is_walled_in),
        scaling=scaling,
        progress=trees.select(scaling.is_unknown, Progress.unknown(point.value), progress),
        ending=ending_at(test, direction.target - point.x, is_minimum),
    )
    run = run._replace(point=new, optimality=problem.optimality(new), steps=steps, status=status)
    if not rounds:  # its products are differences of gradients
        run = run.charged(found.evaluations + direction.probe.products)
        return together(
            run._replace(phase=jnp.int32(0), state=trees.select(is_start, state, tested))
        )
    run = run.charged(found.evaluations, direction.probe.products + test.at.hessian.products)
    return together(_resume_rounds(rounds, test, run._replace(state=tested), state.scaling, moves))


def _linearise_and_test(
    problem: Problem, options: Options, run: Run[State], due: Array
) -> tuple[TerminationTest, Progress, Array]:
    """And whether the steps have stopped making progress."""
    state, point, backend = run.state, run.point, choose_backend(problem, for_face_steps=True)
    scale = or_default(problem, jnp.maximum(state.scaling.sizes(point.x), state.scaling.largest))
    at = Linearisation.on_a_box(point, state.model.on_a_box(problem, backend, point, scale))
    scaling = rescaled(problem, state.scaling, at)
    test = TerminationTest.of(problem, options, scaling, at, run.optimality)
    progress = state.progress.after(test, state.model.samples_due > 0)
    is_stuck = test.has_stalled(progress, state.model.patience(tuning.BOX_PATIENCE))
    is_stuck |= state.has_failed & (not state.rounds)
    return test.with_noise(due, is_stuck | (progress.idle > 0)), progress, is_stuck


def _update_hessian(
    model: HessianModel, test: TerminationTest, found: Search, moves: Array, task: Array
) -> HessianModel:
    if not isinstance(model, QuasiNewton) or not found.samples:
        return model
    (x, _, gradient), held = found.point, test.errors.side != 0
    model = model.after_step(x, gradient, moves)
    typical = test.scaling.fun / test.scaling.x / test.scaling.x
    return model.after_samples(test.problem, x, found.samples, held, typical, task == SAMPLES)


def _next_damping(direction: Direction, found: Search) -> Array:
    """A search that had to shorten the step shows how much curvature the model lacked."""
    raised = direction.damping + direction.curvature * (1 / found.length - 1) / 2
    damping = jnp.where(found.length < 1, raised, direction.damping / tuning.DAMPING_FACTOR)
    return jnp.where(found.is_accepted & jnp.isfinite(damping), damping, tuning.LEAST_DAMPING)


def _resume_rounds(
    rounds: Rounds, test: TerminationTest, run: Run[State], old: Scaling, moves: Array
) -> Run[State]:
    problem, state, new = test.problem, run.state, run.point
    backend, pays = choose_backend(problem, for_face_steps=True), moves
    if problem.fit or not backend.is_direct:
        pays &= _scaled_error(test, new) < tuning.WORTHWHILE * _scaled_error(test, test.at.point)
    goes_on = pays | state.scaling.is_unknown | (run.steps >= test.options.max_steps)
    scaling, is_rescaled = steadied(state.scaling, old)
    rounds = rounds.resumed(test, Objective.of(problem, scaling), new, moves, is_rescaled)
    schedule = Schedule(run.steps + rounds.length(backend, new.x.size), test.next_optimality())
    state = state._replace(rounds=rounds, schedule=schedule, scaling=scaling)
    return run._replace(phase=jnp.where(goes_on, NEWTON, ROUND).astype(jnp.int32), state=state)


def _scaled_error(test: TerminationTest, point: Point) -> Array:
    scaling = test.scaling
    step = point.gradient * (scaling.x / scaling.fun) * scaling.x
    return trees.max_abs(projected_gradient(point.x, step, test.problem.box) / scaling.x)
