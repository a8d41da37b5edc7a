"""The default method on a box: rounds of the accelerated tuner, finished by steps on the face."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.choice import choose_backend
from jaxht._linalg.lapack import TINY
from jaxht._newton import face_step
from jaxht._newton.rounds import Rounds
from jaxht._problem.box import projected_gradient
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Method, Phase, Run, first_status
from jaxht._termination.errors import measure
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import Scaling, or_default, rescaled, steadied
from jaxht._tuner.method import wants_test
from jaxht._tuner.on_box import optimality
from jaxht._tuner.state import State, first_run, halting

_TUNER, _FACE = 0, 1

WORTHWHILE = 0.1  # a costly face step must cut the error to this share, or a round follows
IDLE_STEPS = 8  # face steps without progress, before the method gives up


class _State(NamedTuple):
    tuner_state: State
    damping: Array
    progress: Progress


def works_in_groups(size: int) -> bool:
    """Whether a batch takes its Hessians a few lanes at a time. Tiny ones are quicker together."""
    return size > TINY


def method(problem: Problem, options: Options, kind: type[Rounds]) -> Method:
    """Face steps go on while they descend, or while they gain more than a round would."""
    backend, size = choose_backend(problem, for_face_steps=True), problem.box.lower.size
    rounds = kind(problem, options, backend)

    def start(x0: Array) -> Run:
        run = first_run(problem, x0)
        run = halting(run, (~run.point.is_finite, Status.NON_FINITE))
        tuner_state, value = run.state._replace(tuner=rounds.at_rest(run.point)), run.point.value
        damping = jnp.full_like(value, face_step.FIRST_DAMPING)
        state = _State(tuner_state, damping, Progress.unknown(value))
        return run._replace(state=state, optimality=optimality(run.point, problem.box))

    def cheap_step(step: Callable[[Run, Array], Run], run: Run, due: Array) -> Run:
        new = step(run._replace(state=run.state.tuner_state), due)
        new = new._replace(optimality=optimality(new.point, problem.box))
        is_due = wants_test(options, new, rounds.may_end(new.state.tuner))
        phase = jnp.where(is_due, _FACE, _TUNER).astype(jnp.int32)
        return new._replace(phase=phase, state=run.state._replace(tuner_state=new.state))

    def test_and_search(run: Run, due: Array) -> Run:
        """Test the point, and unless it passes or is the start, take a second-order step."""
        state, tuner_state, point, is_first = (
            run.state,
            run.state.tuner_state,
            run.point,
            run.steps < 0,
        )
        sizes = or_default(problem, jnp.maximum(jnp.abs(point.x), tuner_state.scaling.reach))
        at = Linearisation.on_a_box(point, rounds.hessian(point.x, sizes))
        errors, scaling = measure(problem, options, rescaled(problem, tuner_state.scaling, at), at)
        test = TerminationTest(problem, options, scaling, at, errors, run.optimality)
        progress = state.progress.after(test)
        has_stalled = test.has_stalled(progress, IDLE_STEPS)
        is_stationary = test.is_stationary(has_stalled) & point.is_finite
        waits = is_stationary & ~(rounds.may_end(tuner_state.tuner) | has_stalled)
        # A face step may still move where the tuner cannot.
        halt = jnp.where(tuner_state.halt == Status.STALLED.value, RUNNING, tuner_state.halt)
        steps, is_out = jnp.maximum(run.steps, 0), jnp.maximum(run.steps, 0) >= options.max_steps
        searches = due & ~waits & (is_stationary | (~is_first & ~is_out & point.is_finite))
        step = face_step.search(test, backend, state.damping, is_stationary, has_stalled, searches)
        is_lowest = step.is_settled & ~step.is_accepted
        is_unbounded, has_left = test.divergence(has_stalled | is_lowest | (halt != RUNNING))
        status = first_status(
            RUNNING,
            (is_unbounded, Status.UNBOUNDED),
            (is_lowest & ~rounds.may_fall(tuner_state.tuner, test, step.curvature), Status.SUCCESS),
            (has_left, Status.STALLED),
            ((halt != RUNNING) & ~step.is_accepted, halt),
            (has_stalled & ~(step.is_settled & step.is_accepted), Status.STALLED),
            (is_out, Status.MAX_STEPS),
        )

        moves = step.is_accepted & (status == RUNNING)
        new = trees.select(moves, step.point, point)
        pays = moves
        if rounds.needs_gain:
            pays &= _scaled_optimality(problem, scaling, new) < WORTHWHILE * _scaled_optimality(
                problem, scaling, point
            )
        scaling, has_changed = steadied(scaling, tuner_state.scaling)
        resumed = rounds.resumed(tuner_state.tuner, point, new, moves, scaling, has_changed)
        steps += (searches & (status == RUNNING)).astype(jnp.int32)
        tuner_state = State(
            resumed,
            jnp.int32(RUNNING),
            scaling,
            test.ending(),
            steps + rounds.budget,
            test.next_optimality(),
        )
        goes_on = pays | (steps >= options.max_steps)
        return run._replace(
            point=new,
            optimality=optimality(new, problem.box),
            steps=steps,
            status=status,
            phase=jnp.where(goes_on, _FACE, _TUNER).astype(jnp.int32),
            state=_State(
                tuner_state, jnp.where(moves, step.damping, face_step.FIRST_DAMPING), progress
            ),
        ).charged(step.evaluations, at.hessian.products + step.hessian_products)

    def phases(state: _State) -> tuple[Phase, ...]:
        step = functools.partial(cheap_step, rounds.stepper(state.tuner_state.scaling))
        return Phase(step), Phase(test_and_search, works_in_groups(size))

    return Method(
        start,
        phases,
        lambda run: (run.state.tuner_state.ending, run.state.tuner_state.scaling.x),
        lambda state: rounds.record(state.tuner_state.tuner),
    )


def _scaled_optimality(problem: Problem, scaling: Scaling, point: Point) -> Array:
    """The projected gradient, in units."""
    step = point.gradient * (scaling.x / scaling.fun) * scaling.x
    return trees.max_abs(projected_gradient(point.x, step, problem.box) / scaling.x)
