"""The default method on a box: rounds of the accelerated tuner, finished by steps on the face."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.choice import choose_backend
from jaxht._newton import face
from jaxht._newton.progress import Progress
from jaxht._problem.iterate import RUNNING, Iterate, Method
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._tuner import algorithms
from jaxht._tuner.on_box import duals, landscape_of, optimality

_TUNER, _FACE = 0, 1

# A round of the tuner costs about as much as a face step. In gradients, a direct step costs an
# overhead, one a variable for the Hessian, and up to two more a variable for its factors.
STEP_OVERHEAD, VARIABLES_PER_EXTRA_GRADIENT, MOST_PER_VARIABLE = 8, 20, 3
TRUNCATED_ROUND = 100
LONGEST_ROUND = 8  # times the first, after face steps that fail
FIRST_DAMPING = 1e-6  # of the diagonal: nearly Newton's step, yet regular
CG_REDUCTION = 1e-2  # of the residual, since the face may still change
WORTHWHILE = 0.1  # a truncated step must cut the error to this share, or the tuner goes on
IDLE_STEPS = 8  # face steps without progress, before the method gives up


class _Alternation(NamedTuple):
    tuner: algorithms.AcceleratedState
    budget: Array  # tuner steps in this round
    left: Array
    damping: Array
    progress: Progress


def method(problem: Problem, options: Options) -> Method:
    """Direct face steps go on while they descend, and truncated ones while they are worthwhile."""
    landscape, tuner = landscape_of(problem), algorithms.accelerated_tuner(options)
    backend, size = choose_backend(problem, for_face_steps=True), problem.box.lower.size
    per_variable = min(1 + size / VARIABLES_PER_EXTRA_GRADIENT, MOST_PER_VARIABLE)
    first_budget = (
        int(size * per_variable) + STEP_OVERHEAD if backend.is_direct else TRUNCATED_ROUND
    )
    first_damping = FIRST_DAMPING if backend.is_direct else CG_REDUCTION

    def init(point: Point) -> Iterate:
        error = optimality(point, problem.box)
        budget, damping = jnp.int32(first_budget), jnp.full_like(point.value, first_damping)
        state = _Alternation(
            tuner.restart(point, None, landscape.box),
            budget,
            budget,
            damping,
            Progress.at(point.value, error),
        )
        return Iterate.at(point, error, 0, state)

    def tuner_step(iterate: Iterate, scale: Array, due: Array) -> Iterate:
        state = iterate.inner
        iterate = tuner.step(iterate._replace(inner=state.tuner), landscape)
        return iterate._replace(
            # A face step may still move where the tuner cannot.
            halt=jnp.where(iterate.halt == Status.STALLED.value, RUNNING, iterate.halt),
            optimality=optimality(iterate.point, problem.box),
            phase=jnp.where(state.left > 1, _TUNER, _FACE).astype(jnp.int32),
            inner=state._replace(tuner=iterate.inner, left=state.left - 1),
        )

    def face_step(iterate: Iterate, scale: Array, due: Array) -> Iterate:
        state = iterate.inner
        if backend.is_direct:
            step = face.direct_step(problem, backend, iterate.point, state.damping, due)
        else:
            step = face.truncated_step(problem, iterate.point, state.damping, due)
        error = optimality(step.point, problem.box)
        pays = step.accepted
        if not backend.is_direct:
            pays &= error < WORTHWHILE * iterate.optimality
        budget = jnp.where(
            step.accepted, state.budget, jnp.minimum(2 * state.budget, LONGEST_ROUND * first_budget)
        )
        progress = state.progress.after(step.point.value, error, problem.eps)
        restarted = tuner.restart(step.point, state.tuner, landscape.box)
        state = _Alternation(
            trees.select(step.accepted, restarted, state.tuner),
            budget,
            budget,
            jnp.where(step.accepted, step.damping, first_damping),
            progress,
        )
        iterate = iterate._replace(
            point=step.point,
            optimality=error,
            phase=jnp.where(pays, _FACE, _TUNER).astype(jnp.int32),
            inner=state,
        ).charged(step.evaluations, step.hessian_products)
        return iterate.halting(progress.idle > IDLE_STEPS, Status.STALLED)

    return Method(
        init,
        (tuner_step, face_step),
        lambda iterate: duals(problem, iterate),
        lambda iterate: algorithms.record(iterate.inner.tuner),
    )
