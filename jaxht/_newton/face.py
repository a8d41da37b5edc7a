"""Second-order steps on the face of the box that the tuner has found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._jax.lapack import in_turn
from jaxht._jax.reductions import all_of, sum_of
from jaxht._kkt import krylov
from jaxht._kkt.interface import Backend, Hessian, System
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.pinning import pinned_step
from jaxht._problem.box import is_blocked
from jaxht._problem.problem import Point, Problem
from jaxht._problem.units import Units
from jaxht._tuner.accelerated import rise

TRIES = 12  # the damping has then grown by 2**78, or the step shrunk by 4**12
ARMIJO = 1e-4  # the usual share of the predicted fall
# As in a trust region: the fall over its prediction, and what that does to the damping.
GOOD, FAIR = 0.75, 0.25
AFTER_GOOD, AFTER_FAIR, AFTER_POOR = 0.1, 0.5, 2.0
CG_LIMIT = 500  # beyond it, the face is better identified again
LONGEST_MOVE = 100  # times the size of x
SHORTENING = 0.25


class FaceStep(NamedTuple):
    point: Point
    damping: Array
    accepted: Array
    evaluations: Array
    hessian_products: Array


def _try(problem: Problem, point: Point, target: Array) -> tuple[Point, Array, Array]:
    """Evaluate `target`: the trial, its fall in value, and whether that is enough of a fall."""
    is_usable = all_of(jnp.isfinite(target))
    trial = problem.evaluate(jnp.where(is_usable, target, point.x))
    fall = -rise(point, trial, problem.eps)
    slope = sum_of(point.gradient * (trial.x - point.x))
    return trial, fall, is_usable & trial.is_finite & (fall > jnp.maximum(-ARMIJO * slope, 0))


def _next_damping(step: FaceStep, accepted: Array, quality: Array) -> Array:
    dtype = step.damping.dtype
    factor = jnp.where(
        quality > GOOD, AFTER_GOOD, jnp.where(quality > FAIR, AFTER_FAIR, AFTER_POOR)
    )
    growth = 2.0 ** (step.evaluations + 1).astype(dtype)
    damping = step.damping * jnp.where(accepted, factor.astype(dtype), growth)
    return jnp.maximum(damping, float(jnp.finfo(dtype).eps))


def direct_step(
    problem: Problem, backend: Backend, units: Units, point: Point, damping: Array, due: Array
) -> FaceStep:
    """Newton's step, damped in proportion to the Hessian's diagonal until it descends."""
    x, gradient = point.x, point.gradient
    hessian = Hessian.of(problem.curvature(x), x)
    blocked = is_blocked(x, gradient, *problem.box)
    # Where there is no curvature, a damping of 1 moves a coordinate by about its own size.
    metric = jnp.abs(gradient) / jnp.maximum(jnp.abs(x), units.x)
    metric = jnp.maximum(jnp.abs(hessian.diagonal()), metric)
    metric = jnp.where(metric > 0, metric, units.fun / units.x / units.x)

    def newton_move(force: Array, matrix: Array, shift: Array, held: Array) -> Array:
        space = backend.tangent_space(Jacobian.empty(force), ~held, jnp.ones_like(force))
        system = System.without_soft_rows(space, Hessian(matrix), shift)
        return backend.factorise(system).solve(force)

    def attempt(step: FaceStep) -> FaceStep:
        shift = step.damping * metric

        def solve(held: Array, move: Array, due: Array) -> tuple[Array, Array]:
            force = gradient + hessian(move)
            move += in_turn(newton_move, due, force, hessian.matrix, shift, held)
            return move, gradient + hessian(move) + shift * move

        target = pinned_step(solve, x, blocked, problem.box, due & ~step.accepted)
        trial, fall, accepted = _try(problem, point, target)
        move = trial.x - x
        quality = fall / -(move @ (gradient + hessian(move) / 2))
        return step._replace(
            point=trees.select(accepted, trial, point),
            damping=_next_damping(step, accepted, quality),
            accepted=accepted,
            evaluations=step.evaluations + 1,
        )

    start = FaceStep(point, damping, jnp.bool_(False), jnp.int32(0), jnp.int32(x.size))
    return loops.while_loop(lambda s: due & ~s.accepted & (s.evaluations < TRIES), attempt, start)


def truncated_step(
    problem: Problem, units: Units, point: Point, reduction: Array, due: Array
) -> FaceStep:
    """Truncated conjugate gradients on the free coordinates, then a search on the clipped ray."""
    move, products = _truncated_move(problem, units, point, reduction, due)

    def attempt(step: FaceStep) -> FaceStep:
        length = SHORTENING ** step.evaluations.astype(move.dtype)
        trial, _, accepted = _try(problem, point, problem.box.clip(point.x + length * move))
        return step._replace(
            point=trees.select(accepted, trial, point),
            accepted=accepted,
            evaluations=step.evaluations + 1,
        )

    start = FaceStep(point, reduction, jnp.bool_(False), jnp.int32(0), products)
    return loops.while_loop(lambda s: due & ~s.accepted & (s.evaluations < TRIES), attempt, start)


def _truncated_move(
    problem: Problem, units: Units, point: Point, reduction: Array, due: Array
) -> tuple[Array, Array]:
    x, gradient, product = point.x, point.gradient, problem.curvature(point.x)
    # The tuner nears a bound without landing on it, so a coordinate that a short gradient step
    # would take there counts as on it.
    stretch, flat = units.stretch, units.fun * (units.stretch / units.x) ** 2
    scales = krylov.row_scales(lambda v: stretch * product(stretch * v), x, flat) / stretch**2
    stepped = problem.box.clip(x - gradient / scales)
    held = is_blocked(stepped, gradient, *problem.box)
    weights = jnp.where(held, 0, lax.rsqrt(scales))

    def operator(vector: Array) -> Array:
        return jnp.where(held, 0, weights * product(weights * vector))

    found = krylov.conjugate_gradients(
        operator, -weights * gradient, reduction, jnp.where(due, CG_LIMIT, 0), flat=problem.eps
    )
    # Without curvature to end it, a move is of the order of x itself.
    reach, onward = units.size_of(x), weights * found.direction
    onward = jnp.where(found.is_convex, 0, reach / trees.max_abs(onward / units.x) * onward)
    move = weights * found.solution + onward
    move *= jnp.minimum(LONGEST_MOVE * reach / trees.max_abs(move / units.x), 1)
    return jnp.where(held, stepped - x, move), found.products + krylov.SCALE_PROBES
