"""The default method on a box: rounds of the accelerated tuner, finished by steps on the face."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import any_of
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.krylov import Operator
from jaxht._newton import face, saddles
from jaxht._problem.box import projected_gradient
from jaxht._problem.iterate import RUNNING, Inspection, Iterate, Method, Phase
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._problem.units import Units
from jaxht._tuner import algorithms
from jaxht._tuner.on_box import evidence, landscape_of, multipliers, optimality

_TUNER, _FACE = 0, 1

# A round of the tuner costs about as much as a face step. In gradients, a direct step costs an
# overhead, half of one a variable for the Hessian, and up to one more a variable for its factors.
STEP_OVERHEAD, PER_VARIABLE, VARIABLES_PER_EXTRA_GRADIENT, MOST_PER_VARIABLE = 8, 0.5, 40, 1.5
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


def method(problem: Problem, options: Options, units: Units) -> Method:
    """Direct face steps go on while they descend, and truncated ones while they are worthwhile."""
    landscape, tuner = landscape_of(problem, units), algorithms.accelerated_tuner(options)
    backend, size = choose_backend(problem, for_face_steps=True), problem.box.lower.size
    per_variable = min(PER_VARIABLE + size / VARIABLES_PER_EXTRA_GRADIENT, MOST_PER_VARIABLE)
    first_budget = (
        int(size * per_variable) + STEP_OVERHEAD if backend.is_direct else TRUNCATED_ROUND
    )
    first_damping = FIRST_DAMPING if backend.is_direct else CG_REDUCTION

    def init(point: Point) -> Iterate:
        budget, damping = jnp.int32(first_budget), jnp.full_like(point.value, first_damping)
        state = _Alternation(tuner.start(point, landscape), budget, budget, damping)
        iterate = Iterate.at(point, optimality(point, problem.box), 0, state)
        return iterate._replace(downhill=jnp.zeros_like(point.x))

    def revise(iterate: Iterate, units: Units, has_changed: Array) -> Iterate:
        state, fresh = (
            iterate.inner,
            tuner.start(iterate.point, landscape_of(problem, units)),
        )
        fresh = trees.select(
            has_changed, fresh._replace(retreats=state.tuner.retreats), state.tuner
        )
        return iterate._replace(inner=state._replace(tuner=fresh))

    def tuner_step(iterate: Iterate, due: Array) -> Iterate:
        state = iterate.inner
        iterate = tuner.step(iterate._replace(inner=state.tuner), landscape)
        # A face step may still move where the tuner cannot.
        is_still = iterate.halt == Status.STALLED.value
        return iterate._replace(
            halt=jnp.where(is_still, RUNNING, iterate.halt),
            optimality=optimality(iterate.point, problem.box),
            phase=jnp.where((state.left > 1) & ~is_still, _TUNER, _FACE).astype(jnp.int32),
            inner=state._replace(tuner=iterate.inner, left=state.left - 1),
        )

    def second_order_step(iterate: Iterate, due: Array) -> face.FaceStep:
        point, damping, is_saddle = (
            iterate.point,
            iterate.inner.damping,
            any_of(iterate.downhill != 0),
        )
        if backend.is_direct:
            step = face.direct_step(problem, backend, units, point, damping, due & ~is_saddle)
        else:
            step = face.truncated_step(problem, units, point, damping, due & ~is_saddle)
        return saddles.leave(problem, units, step, iterate.downhill, due & is_saddle)

    def face_step(iterate: Iterate, due: Array) -> Iterate:
        state, step = iterate.inner, second_order_step(iterate, due)
        error, pays = optimality(step.point, problem.box), step.accepted
        if not backend.is_direct:
            pays &= _pull(problem, units, step.point) < WORTHWHILE * _pull(
                problem, units, iterate.point
            )
        longer = jnp.minimum(2 * state.budget, LONGEST_ROUND * first_budget)
        budget = jnp.where(step.accepted, state.budget, longer)
        restarted = algorithms.restarted(options, step.point, state.tuner.normaliser, landscape)
        state = _Alternation(
            trees.select(step.accepted, restarted, state.tuner),
            budget,
            budget,
            jnp.where(step.accepted, step.damping, first_damping),
        )
        return iterate._replace(
            point=step.point,
            optimality=error,
            phase=jnp.where(pays, _FACE, _TUNER).astype(jnp.int32),
            inner=state,
            downhill=jnp.zeros_like(iterate.downhill),
        ).charged(step.evaluations, step.hessian_products)

    def inspect(
        iterate: Iterate, curvature: Operator, leeway: Array, side: Array, due: Array
    ) -> Inspection:
        return saddles.inspect(backend, iterate.point, curvature, leeway, side == 0, units, due)

    phases = Phase(tuner_step), Phase(face_step, IDLE_STEPS)
    return Method(
        init, revise, phases, evidence, multipliers,
        lambda iterate: algorithms.record(iterate.inner.tuner), inspect,
    )  # fmt: skip


def _pull(problem: Problem, units: Units, point: Point) -> Array:
    """The projected gradient, in units."""
    step = point.gradient * (units.x / units.fun) * units.x
    return trees.max_abs(projected_gradient(point.x, step, problem.box) / units.x)
