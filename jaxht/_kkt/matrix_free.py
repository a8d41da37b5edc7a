"""The matrix-free back end: projected conjugate gradients, which see H only through products.

The preconditioner is a probed diagonal with all the rows, hard and soft, so they must be few.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._kkt import krylov, least_squares
from jaxht._kkt.basis import OrthogonalSpace, RowBasis
from jaxht._kkt.interface import Damping, Factors, Outcome, System
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem.staged import Staged

# A step is inexact anyway, and a line search follows it.
STEP_REDUCTION, STEP_PRODUCTS = 1e-4, 200
# Otherwise, two solves must reach rounding, so that refinement sees even the weakest direction.
EXACT_EXPONENT = 0.55
PRODUCTS_PER_VARIABLE = 50  # one would do in exact arithmetic


class MatrixFree:
    is_direct = False

    def jacobian(self, rows: Staged, x: Array) -> Jacobian:
        return Jacobian(rows.jacobian(x))

    def tangent_space(self, rows: Jacobian, free: Array) -> OrthogonalSpace:
        return OrthogonalSpace.of(rows, free, full=False)

    def narrowed(self, space: Any, use: Callable[[Any], Outcome], due: Array) -> Outcome:
        return use(space)

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        if damping is None and least_squares.applies(system):
            return least_squares.factorise(system)
        space, size, added = system.space, system.diagonal.size, damping.first if damping else 0.0
        diagonal = system.diagonal + added

        def curvature(move: Array) -> Array:
            if system.curvature is None:
                return jnp.zeros_like(move)
            image = system.curvature(jnp.where(space.free, move, 0))
            return jnp.where(space.free, trees.finite_or_zero(image), 0)

        scales = jnp.abs(diagonal) + krylov.row_scales(curvature, diagonal)
        units = jnp.where(space.free, lax.rsqrt(scales), 0)
        project = _projection(system, units)
        has_room = jnp.sum(space.free, dtype=jnp.int32) > jnp.sum(
            space.is_independent, dtype=jnp.int32
        )

        def operator(vector: Array) -> Array:
            move = units * vector[:size]
            return project(
                jnp.concatenate([units * (curvature(move) + diagonal * move), vector[size:]])
            )

        def solve(gradient: Array, soft_residual: Array | None = None) -> Array:
            slacks = jnp.zeros_like(system.weights)
            if soft_residual is not None:
                slacks = jnp.sqrt(system.weights) * soft_residual
            # Twice, because nearly all of the gradient is normal near a solution.
            rhs = project(project(-jnp.concatenate([units * gradient, slacks])))
            found = (_descent if damping else _exact)(operator, jnp.where(has_room & due, rhs, 0))
            return units * project(found)[:size]

        return Factors(solve, added, krylov.SCALE_PROBES)


def _projection(system: System, units: Array) -> krylov.Operator:
    """Onto the (v/units, t) with Ev = 0 and t = √W·Cv, which takes W out of the conditioning."""
    hard = system.space.rows.with_rows(system.space.is_independent)
    rows = hard.above(system.soft.rows_times(jnp.sqrt(system.weights))).columns_times(units)
    if not rows.row_count:
        return lambda vector: vector
    slacks = -jnp.eye(rows.row_count, system.soft.row_count, -hard.row_count, units.dtype)
    # The rank is settled, so only rounding may drop a row here.
    return RowBasis.of(jnp.concatenate([rows.matrix, slacks], axis=1), exponent=1).project_out


def _descent(operator: krylov.Operator, rhs: Array) -> Array:
    found = krylov.conjugate_gradients(operator, rhs, STEP_REDUCTION, STEP_PRODUCTS)
    return found.solution + jnp.where(found.is_convex, 0, found.direction)


def _exact(operator: krylov.Operator, rhs: Array) -> Array:
    reduction = float(jnp.finfo(rhs.dtype).eps) ** EXACT_EXPONENT
    size = trees.max_abs(rhs)  # divided out, so that squares of a tiny residual do not underflow
    rhs /= jnp.where(size > 0, size, 1)
    limit = min(PRODUCTS_PER_VARIABLE * rhs.size, 2**31 - 1)
    found = krylov.conjugate_gradients(operator, rhs, reduction, limit)
    has_converged = found.is_convex & (found.square <= reduction**2 * jnp.sum(rhs * rhs))
    return jnp.where(has_converged, size * found.solution, jnp.nan)
