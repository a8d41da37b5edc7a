"""The second-order check on a box, and the way off a saddle."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of
from jaxht._kkt.interface import Backend, Hessian, System
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.krylov import Operator
from jaxht._newton.face import FaceStep
from jaxht._problem.iterate import Inspection
from jaxht._problem.problem import Point, Problem
from jaxht._problem.units import Units
from jaxht._tuner.accelerated import VALUE_ROUNDING

# Both ways along the direction, since a bound may block one, at lengths that fall from a unit by
# quarters to 1e-9: at a saddle the units may be a guess.
TRIES, SHORTENING = 32, 0.25
LOST_CURVATURE = 16  # in eps of each variable's own


def inspect(
    backend: Backend,
    point: Point,
    curvature: Operator,
    leeway: Array,
    free: Array,
    units: Units,
    due: Array,
) -> Inspection:
    space = backend.tangent_space(Jacobian.empty(point.x), free, units.x)
    system = System.without_soft_rows(space, curvature, leeway)
    newton_move = is_singular = None
    if backend.is_direct and isinstance(curvature, Hessian):
        # Where rounding hides the curvature it may hide a slope too, and only values can tell.
        own = jnp.abs(curvature.diagonal())
        lost = LOST_CURVATURE * float(jnp.finfo(own.dtype).eps) * own
        system = system._replace(diagonal=jnp.where(own > 0, -lost, leeway))
        newton_move = backend.factorise(system).solve(point.gradient)
        is_singular = ~all_of(jnp.isfinite(newton_move))
        due &= is_singular
    downhill = when(due, lambda _: backend.downhill(system, due), jnp.zeros_like(leeway))
    return Inspection(downhill, trees.finite_or_zero(newton_move), is_singular)


def leave(problem: Problem, units: Units, start: FaceStep, downhill: Array, due: Array) -> FaceStep:
    x, value, _ = start.point
    move = downhill / trees.max_abs(downhill / units.x)
    lower = value - VALUE_ROUNDING * problem.eps * jnp.abs(value)

    def attempt(step: FaceStep) -> FaceStep:
        length = SHORTENING ** (step.evaluations // 2).astype(x.dtype)
        target = x + jnp.where(step.evaluations % 2 == 0, length, -length) * move
        trial = problem.evaluate(jnp.where(due, problem.box.clip(target), x))
        accepted = trial.is_finite & (trial.value < lower)
        point = trees.select(accepted, trial, step.point)
        return step._replace(point=point, accepted=accepted, evaluations=step.evaluations + 1)

    return loops.while_loop(lambda s: due & ~s.accepted & (s.evaluations < TRIES), attempt, start)
