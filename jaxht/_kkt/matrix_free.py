"""The matrix-free back end: projected conjugate gradients, which see H only through products.

The preconditioner is a probed diagonal with all the rows, hard and soft, so they must be few.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._kkt.basis import DenseJacobianBackend, RowBasis, factors_of
from jaxht._kkt.hessians import LowRankHessian, ProbedHessian, SparseHessian
from jaxht._kkt.interface import Damping, Factors, System
from jaxht._linalg import krylov

# A step is inexact anyway, and a line search follows it. Near the end it must keep up with Newton.
STEP_REDUCTION, STEP_PRODUCTS = 1e-4, 200
# Otherwise, two solves must reach rounding, so that refinement sees even the weakest direction.
EXACT_EXPONENT = 0.55
PRODUCTS_PER_VARIABLE = 50  # one would do in exact arithmetic


class MatrixFree(DenseJacobianBackend):
    is_direct, whole_hessian = False, ProbedHessian

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        reduced = _Reduced(system.softened(), damping)

        def solve(gradient: Array) -> Array:
            rhs = reduced.right_side(gradient, due)
            found = _descent(reduced, rhs, damping) if damping else _exact(reduced, rhs)
            return reduced.step_of(found)

        added, metric = (damping.first, damping.metric) if damping else (0.0, 0.0)
        return factors_of(system, solve, added, metric)


class _Reduced:
    """The system in preconditioned variables and slacks, projected onto its rows."""

    def __init__(self, system: System, damping: Damping | None) -> None:
        self.system, self.diagonal, space = system, system.diagonal, system.space
        squares, least = space.scale**2, 0.0
        if damping:
            self.diagonal += damping.first * damping.metric
            least = damping.floor * damping.metric * squares  # type: ignore[assignment]
        hessian = system.curvature
        if not isinstance(hessian, ProbedHessian | SparseHessian | LowRankHessian):
            hessian = ProbedHessian.of(self._curvature, space.scale)
        scales = jnp.maximum(jnp.abs(hessian.diagonal()) * squares, least)
        scales = jnp.where(scales > 0, scales, 1)
        scales += jnp.abs(self.diagonal) * squares
        self.units = jnp.where(space.free, space.scale * lax.rsqrt(scales), 0)
        self.project = _projection(system, self.units)

    def _curvature(self, step: Array) -> Array:
        free = self.system.space.free
        image = self.system.curvature(jnp.where(free, step, 0))
        return jnp.where(free, trees.finite_or_zero(image), 0)

    def times(self, vector: Array) -> Array:
        step, slacks = self.units * vector[: self.units.size], vector[self.units.size :]
        image = self.units * (self._curvature(step) + self.diagonal * step)
        return concatenate([image, slacks])

    def right_side(self, gradient: Array, due: Array | bool) -> Array:
        space, slacks = self.system.space, jnp.zeros_like(self.system.weights)
        # Twice, because nearly all of the gradient is normal near a solution.
        rhs = self.project(self.project(-concatenate([self.units * gradient, slacks])))
        has_room = jnp.count_nonzero(space.free) > jnp.count_nonzero(_binding(self.system))
        return jnp.where(has_room & due, rhs, 0)

    def step_of(self, vector: Array) -> Array:
        return self.units * self.project(vector)[: self.units.size]


def _binding(system: System) -> Array:
    return system.space.is_independent & ~jnp.asarray(system.is_regularised)


def _projection(system: System, units: Array) -> krylov.Operator:
    """Onto the (v/units, t) with Ev = 0 and t = √W·Cv, which takes W out of the conditioning."""
    hard = system.space.rows.with_rows(_binding(system))
    rows = hard.above(system.soft.rows_times(jnp.sqrt(system.weights))).columns_times(units)
    if not rows.row_count:
        return lambda vector: vector
    slacks = -jnp.eye(rows.row_count, system.soft.row_count, -hard.row_count, units.dtype)
    # The rank is settled, so only rounding may drop a row here.
    return RowBasis.of(concatenate([rows.matrix, slacks], axis=1), exponent=1).project_out


def _descent(reduced: _Reduced, rhs: Array, damping: Damping) -> Array:
    least = float(jnp.finfo(rhs.dtype).eps) ** EXACT_EXPONENT
    reduction = jnp.minimum(jnp.maximum(damping.error, least), STEP_REDUCTION)
    found = krylov.conjugate_gradients(
        reduced.times, rhs, reduction, STEP_PRODUCTS, project=reduced.project
    )
    return found.solution + jnp.where(found.is_convex, 0, found.direction)


def _exact(reduced: _Reduced, rhs: Array) -> Array:
    reduction = float(jnp.finfo(rhs.dtype).eps) ** EXACT_EXPONENT
    size = trees.max_abs(rhs)  # divided out, so that squares of a tiny residual do not underflow
    rhs /= jnp.where(size > 0, size, 1)
    limit = min(PRODUCTS_PER_VARIABLE * rhs.size, 2**31 - 1)
    found = krylov.conjugate_gradients(
        reduced.times, rhs, reduction, limit, project=reduced.project
    )
    has_converged = found.is_convex & (found.square <= reduction**2 * jnp.sum(rhs * rhs))
    return jnp.where(has_converged, size * found.solution, jnp.nan)
