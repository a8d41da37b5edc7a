"""The covariance of a solution: an inverse curvature on the tangent space of what is active."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import precision, trees
from jaxht._jax.indexing import concatenate
from jaxht._kkt.basis import OrthogonalSpace
from jaxht._kkt.jacobian import Jacobian
from jaxht._linalg.lapack import eigh, svd, triangular_factor
from jaxht._newton.fit.curvature import dense_hessian, resolved_by
from jaxht._newton.fit.jacobians import dense_jacobian
from jaxht._problem.fit import Fit
from jaxht._problem.problem import Problem
from jaxht._solve.derivatives import Root
from jaxht._solve.loop import Solution

LOST = 32  # times its error, below which a singular value or a curvature may be zero


class _Tangents(NamedTuple):
    """What is constant near the solution."""

    free: Array
    units: Array
    error: Array  # of a scaled curvature, or of a scaled singular value


def covariance_of(problem: Problem, solution: Solution) -> Array:
    """A variable that is not settled has an infinite variance, and NaN for its covariances."""
    root, problem = Root.of(solution), problem.transposable() if problem.fit is None else problem
    x, free, units = root.x, root.side == 0, lax.stop_gradient(root.units)
    rows = jnp.zeros((0, x.size), x.dtype)
    if problem.is_constrained:
        rows = concatenate([problem.eq.jacobian(x), problem.ineq.jacobian(x)])
        rows = jnp.where(root.active[:, None] & free[None, :], rows, 0)
    if problem.fit:
        matrix, spread = _of_fit(problem.fit, x, free)
        tangents = _Tangents(free, units, jnp.asarray(problem.eps, x.dtype))
    else:
        matrix, error = _of_likelihood(problem, root, free, units)
        tangents = _Tangents(free, units, lax.stop_gradient(error))
    inverse, is_unsettled, rank = _inverse(bool(problem.fit), matrix, rows, tangents)
    if problem.fit:
        freedom = len(matrix) - rank
        is_unsettled |= (freedom <= 0) & (jnp.diagonal(inverse) > 0)
        inverse *= spread / jnp.maximum(freedom, 1).astype(x.dtype)
    unknown = jnp.where(jnp.eye(x.size, dtype=bool), jnp.inf, jnp.nan).astype(x.dtype)
    inverse = jnp.where(is_unsettled[:, None] | is_unsettled[None, :], unknown, inverse)
    return jnp.where(solution.result.success, inverse, jnp.nan)


def standard_errors(covariance: Array) -> Array:
    variances = jnp.diagonal(covariance)
    is_plain = (variances > 0) & (variances < jnp.inf)  # elsewhere the root has no derivative
    return jnp.where(is_plain, jnp.sqrt(jnp.where(is_plain, variances, 1)), variances)


def _of_fit(fit: Fit, x: Array, free: Array) -> tuple[Array, Array]:
    """The weighted Jacobian, and the sum of squares. For a robust loss these are Huber's."""
    jacobian, residuals = dense_jacobian(fit.residuals, x)
    jacobian = jnp.where(free[None, :], jacobian, 0)
    if fit.loss == "linear":
        return jacobian, residuals @ residuals
    slopes, bends = jax.jvp(jax.grad(fit.value), (residuals,), (jnp.ones_like(residuals),))
    roots = jnp.where(bends > 0, jnp.sqrt(jnp.where(bends > 0, bends, 1)), 0)
    return roots[:, None] * jacobian, slopes @ slopes * jnp.mean(roots**2) / jnp.mean(bends) ** 2


def _of_likelihood(problem: Problem, root: Root, free: Array, units: Array) -> tuple[Array, Array]:
    """The Lagrangian's Hessian, and its error. What is left of the gradient bends a flat valley."""
    gradient = jax.grad(lambda x: problem.lagrangian(x, *jnp.split(root.y, [problem.eq.size])))
    matrix = dense_hessian(problem, gradient, root.x, units).matrix
    terms = jnp.abs(jnp.diagonal(matrix)) * jnp.maximum(jnp.abs(root.x), units)
    left = trees.max_abs(jnp.where(free, trees.finite_or_zero(gradient(root.x) / terms), 0))
    rounding = problem.eps ** resolved_by(problem)
    return jnp.where(free[:, None] & free[None, :], matrix, 0), jnp.maximum(left, rounding)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse(
    is_root: bool, matrix: Array, rows: Array, tangents: _Tangents
) -> tuple[Array, Array, Array]:
    """The pseudo-inverse of H, or of JᵀJ for a root J; the variables that it misses; its rank."""
    norms = Jacobian(matrix).column_norms() if is_root else jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    lengths = jnp.where(norms > 0, 1 / norms, tangents.units / _typical(norms * tangents.units))
    basis, is_tangent = _basis(rows, tangents.free, lengths)
    # Idle columns get a unit curvature, which no tangent mixes with and no variable sees.
    idle = jnp.diag((~is_tangent).astype(basis.dtype))
    if is_root:
        columns = concatenate([(matrix @ basis).T, idle], axis=1)
        _, values, vectors = svd(triangular_factor(columns))
        directions, least = basis @ vectors.T, LOST * tangents.error * jnp.maximum(values[0], 1)
        is_resolved, deviations = values > least, 1 / jnp.maximum(values, least)
    else:
        values, vectors = eigh(basis.T @ matrix @ basis + idle)
        directions, least = basis @ vectors, LOST * tangents.error * jnp.maximum(values[-1], 1)
        is_resolved, deviations = values > least, lax.rsqrt(jnp.maximum(values, least))
    directions *= deviations[None, :]
    known = jnp.where(is_resolved[None, :], directions, 0)
    # Rounding gives every variable a share of a lost direction, but too small to outweigh the rest.
    lost = Jacobian(directions - known).row_norms()
    is_unsettled = lost > jnp.maximum(Jacobian(known).row_norms(), lengths / LOST)
    rank = jnp.sum(is_resolved, dtype=jnp.int32) - jnp.sum(~is_tangent, dtype=jnp.int32)
    return jnp.matmul(known, known.T, precision="highest"), is_unsettled, rank


@_inverse.defjvp
@precision.exact()
def _inverse_jvp(is_root: bool, primals: Any, changes: Any) -> Any:
    (matrix, rows, _), (d_matrix, d_rows, _) = primals, changes
    inverse, *counts = _inverse(is_root, *primals)
    if is_root:
        half = (d_matrix @ inverse).T @ (matrix @ inverse)
        projector = (matrix @ inverse).T @ matrix
    else:
        half, projector = inverse @ d_matrix @ inverse / 2, inverse @ matrix
    if rows.size:  # the tangent space turns
        normals = jnp.linalg.pinv(rows)
        half += (normals - projector @ normals) @ d_rows @ inverse
    return (inverse, *counts), (
        -half - half.T,
        *(np.zeros(c.shape, jax.dtypes.float0) for c in counts),
    )


def _typical(sizes: Array) -> Array:
    return jnp.where(trees.max_abs(sizes) > 0, trees.max_abs(sizes), 1)


def _basis(rows: Array, free: Array, lengths: Array) -> tuple[Array, Array]:
    """Columns that are orthonormal in these lengths and span the tangents, or are idle and zero."""
    basis, is_tangent = jnp.diag(free.astype(lengths.dtype)), free
    if rows.size:
        scaled = Jacobian(rows).columns_times(lengths)
        found = OrthogonalSpace.of(scaled, free, jnp.ones_like(lengths), full=True).basis
        assert found
        is_normal = jnp.pad(found.independent, (0, free.size - found.independent.size))
        is_tangent = ~is_normal & jnp.any(found.q != 0, axis=0)
        basis = jnp.where(is_tangent[None, :], found.q, 0)
    return lengths[:, None] * basis, is_tangent
