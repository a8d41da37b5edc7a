"""Second-order steps on the face of the box that the tuner has found."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._methods.accelerated import rise
from jaxht._parts import linalg, trees
from jaxht._parts.box import Box, is_blocked
from jaxht._parts.problem import Point, Problem

PIN_ROUNDS = 4
TRIES = 12
CG_LIMIT = 500


class FaceStep(NamedTuple):
    point: Point
    damping: Array
    accepted: Array
    evaluations: Array
    hessian_products: Array


def pinned_step(
    solve: Callable[[Array, Array], tuple[Array, Array]],
    x: Array,
    held: Array,
    box: Box,
    due: Array,
) -> Array:
    """Minimise a convex quadratic model over the box, roughly; NaN if it is not convex.

    `solve(held, move)` minimises the model with `move` fixed where `held`, and returns the whole
    move and the model's gradient there. Coordinates that cross a bound are pinned to it, and
    those that the model pulls back in are released.
    """

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        target, held, _, rounds = carry
        move, slope = solve(held, jnp.where(held, target - x, 0))
        target = jnp.where(held, target, x + move)
        crossed = (target < box.lower) | (target > box.upper)
        target = box.clip(target)
        pinned = crossed | (held & is_blocked(target, slope, *box))
        return target, pinned, jnp.any(pinned != held) & jnp.all(jnp.isfinite(move)), rounds + 1

    start = (x, held, due, jnp.int32(0))
    return lax.while_loop(lambda c: c[2] & (c[3] < PIN_ROUNDS), refine, start)[0]


def _try(problem: Problem, point: Point, target: Array) -> tuple[Point, Array, Array]:
    """Evaluate `target`: the trial, its fall in value, and whether that is enough of a fall."""
    is_usable = jnp.all(jnp.isfinite(target))
    trial = problem.evaluate(jnp.where(is_usable, target, point.x))
    fall = -rise(point, trial, problem.eps)
    slope = jnp.sum(point.gradient * (trial.x - point.x))
    return trial, fall, is_usable & trial.is_finite & (fall > jnp.maximum(-1e-4 * slope, 0))


def dense_step(problem: Problem, point: Point, damping: Array, due: Array) -> FaceStep:
    """Newton's step, damped in proportion to the Hessian's diagonal until it descends."""
    x, gradient = point.x, point.gradient
    identity = jnp.eye(x.size, dtype=x.dtype)
    hessian = trees.finite_or_zero(jax.vmap(problem.curvature(x))(identity))
    blocked = is_blocked(x, gradient, *problem.box)
    # Where there is no curvature, a damping of 1 moves a coordinate by about its own size.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    metric = jnp.maximum(diagonal, jnp.abs(gradient) / jnp.maximum(jnp.abs(x), 1))
    metric = jnp.where(metric > 0, metric, 1)
    least_damping = float(jnp.finfo(x.dtype).eps)

    def attempt(step: FaceStep) -> FaceStep:
        shift = step.damping * metric

        def solve(held: Array, move: Array) -> tuple[Array, Array]:
            system = jnp.where(held[:, None] | held[None, :], identity, hessian + jnp.diag(shift))
            rhs = jnp.where(held, move, -gradient - hessian @ move)
            move = linalg.cholesky_solve(linalg.cholesky(system), rhs)
            return move, gradient + hessian @ move + shift * move

        target = pinned_step(solve, x, blocked, problem.box, due & ~step.accepted)
        trial, fall, accepted = _try(problem, point, target)
        move = trial.x - x
        quality = fall / -(move @ (gradient + hessian @ move / 2))
        factor = jnp.where(quality > 0.75, 0.1, jnp.where(quality > 0.25, 0.5, 2.0))
        factor = factor.astype(x.dtype)
        growth = 2.0 ** (step.evaluations + 1).astype(x.dtype)
        damping = jnp.maximum(step.damping * jnp.where(accepted, factor, growth), least_damping)
        point_now = trees.select(accepted, trial, point)
        return FaceStep(point_now, damping, accepted, step.evaluations + 1, step.hessian_products)

    start = FaceStep(point, damping, jnp.bool_(False), jnp.int32(0), jnp.int32(x.size))
    return lax.while_loop(lambda s: due & ~s.accepted & (s.evaluations < TRIES), attempt, start)


def matrix_free_step(problem: Problem, point: Point, damping: Array, due: Array) -> FaceStep:
    """Truncated conjugate gradients on the free coordinates, then a search on the clipped ray."""
    x, gradient = point.x, point.gradient
    product = problem.curvature(x)
    # The tuner nears a bound without landing on it, so a coordinate that a short gradient step
    # would take there counts as on it.
    scales = linalg.row_scales(product, x)
    stepped = problem.box.clip(x - gradient / scales)
    held = is_blocked(stepped, gradient, *problem.box)
    weights = jnp.where(held, 0, lax.rsqrt(scales))

    def operator(vector: Array) -> Array:
        return jnp.where(held, 0, weights * product(weights * vector))

    krylov = linalg.conjugate_gradients(
        operator, -weights * gradient, damping, jnp.where(due, CG_LIMIT, 0), flat=problem.eps
    )
    # Without curvature to end it, a move is of the order of x itself.
    reach, onward = jnp.maximum(trees.max_abs(x), 1), weights * krylov.direction
    onward = jnp.where(krylov.is_convex, 0, reach / trees.max_abs(onward) * onward)
    move = weights * krylov.solution + onward
    move = jnp.where(held, stepped - x, move * jnp.minimum(100 * reach / trees.max_abs(move), 1))

    def attempt(step: FaceStep) -> FaceStep:
        length = 0.25 ** step.evaluations.astype(x.dtype)
        trial, _, accepted = _try(problem, point, problem.box.clip(x + length * move))
        return step._replace(
            point=trees.select(accepted, trial, point),
            accepted=accepted,
            evaluations=step.evaluations + 1,
        )

    products = krylov.products + linalg.SCALE_PROBES
    start = FaceStep(point, damping, jnp.bool_(False), jnp.int32(0), products)
    return lax.while_loop(lambda s: due & ~s.accepted & (s.evaluations < TRIES), attempt, start)
