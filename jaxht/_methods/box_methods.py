"""The methods for a problem that has only bounds: a tuner alone, or one finished on the face."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._methods import face, tuners
from jaxht._methods.tuners import Landscape, Tuner
from jaxht._parts import trees
from jaxht._parts.box import Box, is_blocked, projected_gradient
from jaxht._parts.problem import RUNNING, Duals, Iterate, Method, Options, Point, Problem
from jaxht._parts.progress import Progress
from jaxht._parts.result import Multipliers, Status

DENSE_FACE_AT_MOST = 200
_TUNER, _FACE = 0, 1


def _landscape(problem: Problem) -> Landscape:
    box = problem.box if problem.has_bounds else None
    return Landscape(problem.fun, problem.evaluate, box, problem.eps)


def optimality(point: Point, box: Box) -> Array:
    return trees.max_abs(projected_gradient(point.x, point.gradient, box))


def bound_duals(point: Point, box: Box) -> tuple[Array, Array]:
    """The multipliers of the bounds that a gradient step would reach, and their sides."""
    x, gradient = point.x, point.gradient
    active = is_blocked(box.clip(x - gradient), gradient, *box)
    side = jnp.where(active, jnp.where(gradient >= 0, -1, 1), 0).astype(jnp.int8)
    return jnp.where(active, gradient, 0), side


def _duals(problem: Problem, iterate: Iterate) -> Duals:
    multipliers, side = bound_duals(iterate.point, problem.box)
    empty = jnp.zeros(0, multipliers.dtype)
    return Duals(Multipliers(multipliers, empty, empty), side, empty > 0)


def tuner_alone(problem: Problem, tuner: Tuner) -> Method:
    landscape = _landscape(problem)

    def init(point: Point) -> Iterate:
        state = tuner.restart(point, None, landscape.box, problem.fun)
        return Iterate.at(point, optimality(point, problem.box), 0, state)

    def step(iterate: Iterate, scale: Array, due: Array) -> Iterate:
        iterate = tuner.step(iterate, landscape)
        return iterate._replace(optimality=optimality(iterate.point, problem.box))

    return Method(init, (step,), lambda it: _duals(problem, it), lambda it: tuners.record(it.inner))


class _Alternation(NamedTuple):
    tuner: tuners.AcceleratedState
    budget: Array  # tuner steps in this round
    left: Array
    damping: Array
    progress: Progress


def tuner_with_face_steps(problem: Problem, options: Options) -> Method:
    """Alternate rounds of the accelerated tuner with runs of second-order steps.

    A round costs about as much as a face step. Dense steps go on while they descend, and
    matrix-free ones while each cuts the error tenfold. After a failure the next round is longer.
    """
    landscape, tuner = _landscape(problem), tuners.accelerated_tuner(options)
    size = problem.box.lower.size
    is_dense = size <= DENSE_FACE_AT_MOST
    first_budget = int(size * min(1 + size / 20, 3)) + 8 if is_dense else 100
    first_damping = 1e-6 if is_dense else 1e-2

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
        step = (face.dense_step if is_dense else face.matrix_free_step)(
            problem, iterate.point, state.damping, due
        )
        error = optimality(step.point, problem.box)
        pays = step.accepted
        if not is_dense:
            pays &= error < 0.1 * iterate.optimality
        budget = jnp.where(
            step.accepted, state.budget, jnp.minimum(2 * state.budget, 8 * first_budget)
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
        return iterate.halting(progress.idle > 8, Status.STALLED)

    return Method(
        init,
        (tuner_step, face_step),
        lambda iterate: _duals(problem, iterate),
        lambda iterate: tuners.record(iterate.inner.tuner),
    )
