"""A tuner as a solve's whole method: its steps, and now and then the termination test.

The test takes several gradients, so it waits for a sign that it may pass, or for the steps to
double. It also chooses the units again.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Method, Phase, Run, first_status
from jaxht._termination.differences import PLACES, hessian_by_differences, noise_in
from jaxht._termination.errors import LEAST_LENGTH, measure
from jaxht._termination.rule import TerminationTest, may_be_unbounded
from jaxht._termination.scaling import MEMORY, or_default, rescaled, steadied
from jaxht._tuner.on_box import OnBox
from jaxht._tuner.state import State, first_run
from jaxht._tuner.with_constraints import WithConstraints

FIRST_TEST = 128  # a long solve is tested after this many steps, and each time they double
NOISE_MARGIN = 8  # times the measured noise, which is the largest of only a few samples


def method(problem: Problem, options: Options) -> Method:
    tuner = (WithConstraints if problem.is_constrained else OnBox)(problem, options)

    def phases(state: State) -> tuple[Phase, ...]:
        steps = tuner.steps(state.scaling)
        watched = (functools.partial(_watched, options, step, len(steps)) for step in steps)
        return *map(Phase, watched), Phase(functools.partial(_tested, tuner))

    def start(x0: Array) -> Run:
        return tuner.started(first_run(problem, x0))

    return Method(start, phases, lambda run: (run.state.ending, run.state.scaling.x), tuner.record)


def _watched(options: Options, step: Callable[..., Run], test: int, run: Run, due: Array) -> Run:
    run = step(run, due)
    run = run._replace(steps=run.steps + 1)
    return run._replace(phase=jnp.where(wants_test(options, run), test, run.phase))


def wants_test(options: Options, run: Run, may_end: Array | bool = True) -> Array:
    state = run.state
    is_late = run.steps >= jnp.minimum(state.next_test, options.max_steps)
    has_sign = ((run.optimality <= state.test_below) & may_end) | may_be_unbounded(
        state.scaling, run.point.value
    )
    return is_late | has_sign | (state.halt != RUNNING)


def _tested(tuner: OnBox | WithConstraints, run: Run, due: Array) -> Run:
    problem, options, state, x = tuner.problem, tuner.options, run.state, run.point.x
    y = jnp.split(tuner.multipliers(run), [problem.eq.size])
    gradient = jax.grad(lambda at: problem.lagrangian(at, *y))
    at = tuner.linearised(run, gradient)
    sizes = or_default(problem, jnp.maximum(jnp.abs(x), MEMORY * state.scaling.reach))
    at = at._replace(
        hessian=hessian_by_differences(problem, gradient, x, at.lagrangian_gradient, sizes)
    )
    # More digits of a zero cost Newton's method one step, but a tuner as many as the first ones.
    # So a `tol` that the user gave, which is checked too, is enough of them.
    least = 1 if options.has_tol else LEAST_LENGTH
    measured = functools.partial(measure, problem, options, at=at, least_length=least)
    scaling = rescaled(problem, state.scaling, at)
    if problem.is_constrained:
        # A variable that restoration has only stirred from zero must not pass for a trace amount.
        faint = problem.eps**0.5 * scaling.fun / scaling.x
        scaling = scaling._replace(steepest=jnp.maximum(scaling.steepest, faint))
    errors, scaling = measured(scaling)
    test = TerminationTest(problem, options, scaling, at, errors, run.optimality)

    def is_rounding(_: Array) -> Array:
        # A variable on a bound may have any gradient, even one that is not smooth there.
        noise = jnp.where(
            errors.side == 0, NOISE_MARGIN * noise_in(problem, gradient, x, errors.lengths), 0
        )
        # Steps that have stalled show that the noise of one variable reaches the others.
        noise = jnp.where(is_still, trees.max_abs(noise * scaling.x) / scaling.x, noise)
        noise += test.floor * (jnp.abs(at.gradient) + at.hessian.term_sizes(x))  # of x itself
        beyond = measured(scaling, noise=noise)[0]
        return jnp.where(
            is_still, beyond.overall <= options.relative_tol, beyond.stationarity <= test.floor**2
        )

    is_still, is_out = state.halt == Status.STALLED.value, run.steps >= options.max_steps
    is_close = due & (errors.overall <= test.loose) & ~test.is_stationary(jnp.bool_(False))
    has_stalled = when(is_close, is_rounding, jnp.bool_(False))
    run = run.charged(at.hessian.products + jnp.where(is_close, PLACES.size, 0).astype(jnp.int32))

    scaling, has_changed = steadied(scaling, state.scaling)
    # What failed in stale units gets another try in the new ones.
    resumes = has_changed & ~is_out & is_still
    steps = jnp.maximum(run.steps, 0)
    state = state._replace(
        halt=jnp.where(resumes, RUNNING, state.halt),
        scaling=scaling,
        ending=test.ending(),
        next_test=jnp.maximum(2 * steps, FIRST_TEST),
        test_below=test.next_optimality(),
    )
    run = tuner.revised(run._replace(state=state, steps=steps), test, has_changed)
    halt = run.state.halt
    is_sound = (halt != Status.INVALID_INPUT.value) & (halt != Status.UNBOUNDED.value)
    is_unbounded, has_left = test.divergence(halt != RUNNING)
    status = first_status(
        RUNNING,
        (is_unbounded, Status.UNBOUNDED),
        (test.is_stationary(has_stalled) & is_sound & run.point.is_finite, Status.SUCCESS),
        (has_left, Status.STALLED),
        (halt != RUNNING, halt),
        (steps >= options.max_steps, Status.MAX_STEPS),
    )
    return run._replace(status=status)
