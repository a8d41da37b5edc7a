"""A tuner as a solve's whole method: its steps, and now and then the test, which also rescales."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.hessians import DenseHessian, Hessian, ProbedHessian
from jaxht._linalg.krylov import Operator
from jaxht._problem import tuning
from jaxht._problem.box import cap_blocked
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Ending, Method, Phase, Run, first_status
from jaxht._termination.differences import PLACES, noise_in, product_by_differences
from jaxht._termination.ending import blank_ending, ending_at
from jaxht._termination.errors import measure
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling, or_default, rescaled, steadied
from jaxht._termination.status import Evidence, has_falling_ray, status_of
from jaxht._tuner.solver_steps import AcceleratedState, Objective, PaperState
from jaxht._tuner.state import Schedule, first_point
from jaxht._tuner.with_constraints import Constrained, ConstrainedSteps

STEP, RESTORE = range(2)


class State(NamedTuple):
    tuner: PaperState | AcceleratedState | Constrained
    halt: Array  # RUNNING, or the status with which the steps give up unless the test passes
    schedule: Schedule
    scaling: Scaling
    ending: Ending


def method(problem: Problem, options: Options) -> Method[State]:
    def start(x0: Array) -> Run[State]:
        point, tries = first_point(problem, problem.box.clip_if_valid(x0))
        objective, zero = Objective.of(problem, Scaling.unknown(problem)), jnp.zeros_like(x0[0])
        kind = AcceleratedState if options.is_accelerated else PaperState
        tuner = (Constrained if problem.is_constrained else kind).start(objective, options, point)
        is_lost = ~point.is_finite & (not problem.is_constrained)
        halt = first_status(RUNNING, (is_lost, Status.NON_FINITE))
        state = State(tuner, halt, Schedule.now(zero), objective.scaling, blank_ending(problem))
        return _moved(problem, Run.at(point, state).charged(tries), point, tuner, None)

    def phases(state: State) -> tuple[Phase, ...]:
        objective = Objective.of(problem, state.scaling)
        steps = ConstrainedSteps(objective, options) if problem.is_constrained else None
        kinds = (STEP, RESTORE) if steps else (STEP,)
        own = (functools.partial(_step, objective, options, steps, kind) for kind in kinds)
        return *map(Phase, own), Phase(functools.partial(_test, problem, options))

    return Method(start, phases, lambda state: state.tuner.record())


def _step(
    objective: Objective,
    options: Options,
    steps: ConstrainedSteps | None,
    kind: int,
    run: Run[State],
    due: Array,
) -> Run[State]:
    state, tuner, optimality = run.state, run.state.tuner, None
    if isinstance(tuner, Constrained):
        assert steps
        take = steps.restore if kind == RESTORE else steps.step
        point, tuner, halt, products, optimality = take(tuner, run.point, due)
    else:
        point, tuner, halt, products = tuner.step(objective, options, run.point)
    run = run._replace(steps=run.steps + 1, state=state._replace(halt=halt)).charged(1, products)
    run = _moved(objective.problem, run, point, tuner, optimality)
    is_due = state.schedule.is_due(options, run, state.scaling, True) | (halt != RUNNING)
    return run._replace(phase=jnp.where(is_due | (kind == RESTORE), 2 if steps else 1, run.phase))


def _moved(
    problem: Problem,
    run: Run[State],
    point: Point,
    tuner: PaperState | AcceleratedState | Constrained,
    optimality: Array | None,
) -> Run[State]:
    worst = zero = jnp.zeros_like(point.value)
    if isinstance(tuner, Constrained):
        worst = violation(problem, tuner.constraints)
    if optimality is None:
        optimality = zero + jnp.inf if problem.is_constrained else problem.optimality(point)
    state = run.state._replace(tuner=tuner)
    return run._replace(point=point, optimality=optimality, violation=worst, state=state)


def _test(problem: Problem, options: Options, run: Run[State], due: Array) -> Run[State]:
    state, point, tuner, steps = run.state, run.point, run.state.tuner, jnp.maximum(run.steps, 0)
    at, gradient = _linearised(problem, state, point)
    scaling = rescaled(problem, state.scaling, at)
    if problem.is_constrained:
        # A variable that restoration has only stirred from zero must not pass for a trace amount.
        faint = problem.eps**0.5 * scaling.fun / scaling.x
        scaling = scaling._replace(steepest=jnp.maximum(scaling.steepest, faint))
    test = TerminationTest.of(problem, options, scaling, at, run.optimality)
    is_still, no = state.halt == Status.STALLED.value, jnp.bool_(False)
    is_close = due & (test.errors.overall <= test.loose) & ~test.is_stationary(no)
    has_stalled = when(is_close, lambda _: _is_at_rounding(test, gradient, is_still), no)
    test = test.with_noise(due, has_stalled)

    # What failed in stale scales gets another try in the new ones.
    scaling, is_rescaled = steadied(test.scaling, state.scaling)
    halt = jnp.where(is_rescaled & is_still & (steps < options.max_steps), RUNNING, state.halt)
    objective, phase = Objective.of(problem, scaling), jnp.int32(STEP)
    optimality = run.optimality
    if isinstance(tuner, Constrained):
        tuner, failure = tuner.revised(objective, test, is_rescaled)
        is_ready, halt = test.is_feasible & point.is_finite, first_status(halt, (True, failure))
        phase = jnp.where(is_ready, phase, RESTORE)
        optimality = jnp.where(is_ready, optimality, jnp.inf)
    elif isinstance(tuner, AcceleratedState):
        fresh = AcceleratedState.start(objective, options, point)._replace(retreats=tuner.retreats)
        tuner = trees.select(is_rescaled, fresh, tuner)

    is_minimum, step = test.by_diagonal(has_stalled)
    is_minimum &= point.is_finite & (halt != Status.INVALID_INPUT.value)
    ending, is_bottomless = ending_at(test, step, is_minimum), halt == Status.UNBOUNDED.value
    evidence = Evidence(is_minimum, halt, has_falling_ray(test, at.x, due), is_bottomless)
    if isinstance(tuner, Constrained):
        has_failed, none = (
            due & ~test.is_feasible & (halt == Status.STALLED.value),
            ending.multipliers,
        )
        is_least, conflict = when(has_failed, lambda _: tuner.conflict(test, scaling), (no, none))
        evidence = evidence._replace(is_infeasible=is_least)
        ending = ending._replace(multipliers=trees.select(is_least, conflict, none))
    status, finer = status_of(test, evidence, steps)

    schedule = Schedule(jnp.maximum(2 * steps, tuning.FIRST_CHECK), test.next_optimality())
    zoomed = Schedule.now(schedule.optimality), finer
    schedule, scaling = trees.select(finer.is_unknown, zoomed, (schedule, scaling))
    state = State(tuner, jnp.int32(RUNNING), schedule, scaling, ending)
    run = run.charged(at.hessian.products + PLACES.size * is_close.astype(jnp.int32))
    return run._replace(optimality=optimality, steps=steps, status=status, phase=phase, state=state)


def _linearised(problem: Problem, state: State, point: Point) -> tuple[Linearisation, Operator]:
    """And the Lagrangian's gradient. The Hessian, by differences, is right up to signs."""
    x, tuner = point.x, state.tuner
    y = tuner.multipliers if isinstance(tuner, Constrained) else x[:0]
    gradient = jax.grad(lambda at: problem.lagrangian(at, *jnp.split(y, [problem.eq.size])))
    here = cap_blocked(x, gradient(x), *problem.box) if y.size else point.gradient
    scale = jnp.maximum(state.scaling.sizes(x), tuning.MEMORY * state.scaling.largest)
    scale, signs = or_default(problem, scale), jnp.where(problem.box.toward_farther(x) >= 0, 1, -1)
    plain, signs = product_by_differences(problem, gradient, x, here, scale), signs.astype(x.dtype)
    hessian: Hessian
    if x.size > ProbedHessian.products:
        hessian = ProbedHessian.of(lambda step: signs * plain(signs * step), scale)
    else:  # one at a time, since a gradient that calls back may not be mappable
        hessian = DenseHessian(signs[:, None] * lax.map(plain, jnp.diag(signs)), x.size)
    at = Linearisation.on_a_box(point, hessian)
    if isinstance(tuner, Constrained):
        eq, ineq = (choose_backend(problem).jacobian(c, x) for c in (problem.eq, problem.ineq))
        jacobian = eq.above(ineq).finite_or_zero()
        at = Linearisation(*point, here, tuner.constraints, y, jacobian, hessian)
    return at, gradient


def _is_at_rounding(test: TerminationTest, gradient: Operator, is_still: Array) -> Array:
    """Whether what is left of the gradient is within its measured noise."""
    problem, options, scaling, at, errors = test[:5]
    noise = noise_in(problem, gradient, at.x, problem.eps**0.5 * errors.scale, at.x.size)
    # A variable on a bound may have any gradient, even one that is not smooth there.
    noise = jnp.where(errors.side == 0, tuning.ULPS * noise, 0)
    # Steps that have stalled show that the noise of one variable reaches the others.
    noise = jnp.where(is_still, trees.max_abs(noise * scaling.x) / scaling.x, noise)
    noise += test.floor * (jnp.abs(at.gradient) + at.hessian.term_sizes(at.x))  # of x itself
    beyond, _ = measure(problem, options, scaling, at, noise)
    is_within = beyond.overall <= options.relative_tol, beyond.stationarity <= test.floor**2
    return jnp.where(is_still, *is_within)
