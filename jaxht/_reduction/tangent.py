"""Newton systems in the tangent space of the equalities, dense or matrix-free."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._parts import linalg, trees
from jaxht._parts.linalg import Operator, RowBasis
from jaxht._parts.problem import Problem

DENSE_AT_MOST = 500
ENTRIES_AT_MOST = 50_000_000
CG_LIMIT = 200


def is_dense(problem: Problem) -> bool:
    """Dense algebra, unless the variables are many and the constraints few."""
    size, rows = problem.box.lower.size, problem.eq.size + problem.ineq.size
    return size <= DENSE_AT_MOST or rows > size / 10


def check_size(problem: Problem) -> None:
    size, rows = problem.box.lower.size, problem.eq.size + problem.ineq.size
    if (size + rows) * (size if is_dense(problem) else rows) > ENTRIES_AT_MOST:
        raise ValueError(
            f"eq and ineq have {rows} rows on {size} variables, too many for dense Jacobians. "
            "Pass limits on single variables as bounds, or use a sparse solver such as IPOPT."
        )


class Model(NamedTuple):
    """The quadratic model H + diag(bound_weights) + Cᵀ diag(ineq_weights) C, on E v = 0."""

    curvature: Operator
    bound_weights: Array
    ineq_jacobian: Array
    ineq_weights: Array
    free: Array


class System(NamedTuple):
    """`solve(g)` minimises the damped model plus g·v over the tangent space."""

    solve: Operator
    damping: Array
    hessian_products: int


def dense_system(
    model: Model, tangents: Array | None, damping: Array, floor: Array, due: Array
) -> System:
    """Factorise the reduced Hessian, damping it until it is positive definite.

    `tangents` has orthonormal or zero rows that span the tangent space; None means all of space.
    """
    free = model.free
    directions = jnp.diag(free.astype(damping.dtype)) if tangents is None else tangents
    directions = jnp.where(free[None, :], directions, 0)
    images = trees.finite_or_zero(jax.vmap(model.curvature)(directions))
    images = jnp.where(free[None, :], images, 0) + model.bound_weights[None, :] * directions
    ineq = model.ineq_jacobian
    if tangents is None:
        reduced = images + jnp.diag(~free).astype(images.dtype)
    else:
        # Zero rows and fixed variables span nothing; a unit curvature keeps the matrix regular.
        idle = jnp.eye(len(tangents), dtype=images.dtype) - directions @ directions.T
        reduced, ineq = images @ directions.T + idle, ineq @ directions.T
    reduced += (ineq.T * model.ineq_weights[None, :]) @ ineq
    rounding = 4 * float(jnp.finfo(damping.dtype).eps) * jnp.abs(jnp.diagonal(reduced))

    def factorise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, damping, tries = carry
        damping = jnp.where(tries > 0, jnp.maximum(8 * damping, floor), damping)
        return linalg.cholesky(reduced + jnp.diag(damping + rounding)), damping, tries + 1

    start = (jnp.full_like(reduced, jnp.nan), damping, jnp.int32(0))
    factor, damping, _ = lax.while_loop(
        lambda c: due & jnp.isnan(c[0][-1, -1]) & (c[2] < 40), factorise, start
    )

    def solve(gradient: Array) -> Array:
        if tangents is None:
            return -linalg.cholesky_solve(factor, jnp.where(free, gradient, 0))
        return -linalg.cholesky_solve(factor, directions @ gradient) @ directions

    return System(solve, damping, len(directions))


def matrix_free_system(model: Model, eq_jacobian: Array, damping: Array, due: Array) -> System:
    """Projected conjugate gradients, preconditioned by a diagonal and all constraint rows."""
    size, count = model.free.size, model.ineq_weights.size
    diagonal = model.bound_weights + damping
    scales = linalg.row_scales(model.curvature, diagonal)
    weights = jnp.where(model.free, lax.rsqrt(diagonal + scales), 0)
    # With a scaled slack for each inequality, its large weight moves into the projection.
    slack_columns = jnp.concatenate(
        [
            jnp.zeros((len(eq_jacobian), count), weights.dtype),
            -jnp.diag(lax.rsqrt(model.ineq_weights)),
        ]
    )
    rows = jnp.concatenate([eq_jacobian, model.ineq_jacobian]) * weights[None, :]
    basis = RowBasis.of(jnp.concatenate([rows, slack_columns], axis=1))

    def operator(vector: Array) -> Array:
        move = weights * vector[:size]
        image = weights * (trees.finite_or_zero(model.curvature(move)) + diagonal * move)
        return basis.project_out(jnp.concatenate([image, vector[size:]]))

    def solve(gradient: Array) -> Array:
        rhs = jnp.concatenate([-weights * gradient, jnp.zeros(count, weights.dtype)])
        # Twice, because nearly all of the gradient is normal near a solution.
        rhs = basis.project_out(basis.project_out(rhs))
        krylov = linalg.conjugate_gradients(operator, rhs, 1e-4, jnp.where(due, CG_LIMIT, 0))
        onward = jnp.where(krylov.is_convex, 0, krylov.direction)
        return weights * basis.project_out(krylov.solution + onward)[:size]

    return System(solve, damping, linalg.SCALE_PROBES)
