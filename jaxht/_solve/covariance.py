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
from jaxht._newton.curvature.gauss_newton import FullHessian, dense_hessian
from jaxht._newton.residuals import dense_jacobian
from jaxht._problem.problem import Problem
from jaxht._solve.loop import Solution
from jaxht._solve.residual_scale import weights_and_scale
from jaxht._solve.root import Root

LOST = 32  # times its error, below which a singular value or a curvature may be zero


class _Tangents(NamedTuple):
    """What is constant near the solution. Variables are scaled to a curvature of about 1."""

    basis: Array  # orthonormal columns that span the tangents, or are idle and zero
    is_tangent: Array
    error: Array  # of a scaled curvature, or of a scaled singular value


class _Inverse(NamedTuple):
    matrix: Array
    factor: Array  # of the matrix, without a derivative
    is_unsettled: Array
    rank: Array


def covariance_of(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """And the standard errors, which are in range even where their squares are not.

    A variable that is not settled has an infinite variance, and NaN for its covariances.
    """
    root, problem = Root.of(solution), problem.transposable() if problem.fit is None else problem
    x, free, units = root.x, root.side == 0, lax.stop_gradient(root.scale)
    if problem.fit:
        matrix, residuals = dense_jacobian(problem.fit.residuals, x)
        is_datum = (residuals != 0) | jnp.any(matrix != 0, axis=1)  # and not masked out
        matrix, error = jnp.where(free[None, :], matrix, 0), jnp.asarray(problem.eps, x.dtype)
        norms = Jacobian(matrix).column_norms(jnp.ones_like(residuals))
    else:
        matrix, gradient, error = _of_likelihood(problem, root, free, units)
        norms = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    lengths = lax.stop_gradient(jnp.where(norms > 0, 1 / norms, units / _typical(norms * units)))
    rows = jnp.zeros((0, x.size), x.dtype)
    if problem.is_constrained:
        rows = concatenate([problem.eq.jacobian(x), problem.ineq.jacobian(x)])
        rows = jnp.where(root.active[:, None] & free[None, :], rows, 0) * lengths[None, :]
    tangents = _Tangents(*_basis(lax.stop_gradient(rows), free), lax.stop_gradient(error))

    if fit := problem.fit:
        count = jnp.sum(tangents.is_tangent)
        weights, scale = weights_and_scale(fit, residuals, is_datum, count)
        matrix = matrix * lengths[None, :]
        inverse = _inverse(True, _root(weights)[:, None] * matrix, rows, tangents)
        if fit.loss == "linear":  # directions that the data do not settle cost no freedom
            scale = weights_and_scale(fit, residuals, is_datum, inverse.rank)[1]
        slopes = (fit.weights(residuals) * residuals / scale) @ (matrix @ inverse.factor)
    else:
        inverse = _inverse(False, lengths[:, None] * matrix * lengths[None, :], rows, tangents)
        scale, slopes = jnp.ones_like(error), (lengths * gradient) @ inverse.factor
    # Rounding or a loose tolerance leaves x short of the minimum, by Newton's step.
    step = lax.stop_gradient(trees.finite_or_zero(inverse.factor @ slopes))
    matrix = inverse.matrix + jnp.outer(step, step)

    deviations, lengths = _root(jnp.diagonal(matrix)), trees.finite_or_zero(scale) * lengths
    is_unsettled = inverse.is_unsettled | (~jnp.isfinite(scale) & (deviations > 0))
    is_unsettled |= ~jnp.isfinite(norms)
    errors = jnp.where(is_unsettled, jnp.inf, lengths * deviations)
    matrix, is_diagonal = lengths[:, None] * matrix * lengths[None, :], jnp.eye(x.size, dtype=bool)
    tiny = float(jnp.finfo(x.dtype).tiny)  # to which a variance is rounded up
    matrix = jnp.where(is_diagonal & (errors > 0)[:, None] & (matrix < tiny), tiny, matrix)
    unknown = jnp.where(is_diagonal, jnp.inf, jnp.nan).astype(x.dtype)
    matrix = jnp.where(is_unsettled[:, None] | is_unsettled[None, :], unknown, matrix)
    success = solution.result.success
    return jnp.where(success, matrix, jnp.nan), jnp.where(success, errors, jnp.nan)


def _root(values: Array) -> Array:
    """With a derivative at zero."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


def _of_likelihood(problem: Problem, root: Root, free: Array, units: Array) -> tuple[Array, ...]:
    """The Lagrangian's Hessian, its gradient, and the error: that gradient bends a flat valley."""
    gradient = jax.grad(lambda x: problem.lagrangian(x, *jnp.split(root.y, [problem.eq.size])))
    matrix = dense_hessian(problem, gradient, root.x, units).matrix
    terms = jnp.abs(jnp.diagonal(matrix)) * jnp.maximum(jnp.abs(root.x), units)
    left = jnp.where(free, gradient(root.x), 0)
    error = trees.max_abs(trees.finite_or_zero(left / terms))
    error = jnp.maximum(error, problem.eps ** FullHessian.accuracy(problem))
    return jnp.where(free[:, None] & free[None, :], matrix, 0), left, error


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@precision.exact()
def _inverse(is_root: bool, matrix: Array, rows: Array, tangents: _Tangents) -> _Inverse:
    """The pseudo-inverse on the tangents of H, or of JᵀJ for a root J."""
    basis, is_tangent, _ = tangents
    # Idle columns get a unit curvature, which no tangent mixes with and no variable sees.
    idle = jnp.diag((~is_tangent).astype(basis.dtype))
    if is_root:
        columns = concatenate([(matrix @ basis).T, idle], axis=1)
        _, values, vectors = svd(triangular_factor(columns))
        directions, rounding = basis @ vectors.T, tangents.error * jnp.maximum(values[0], 1)
    else:
        values, vectors = eigh(basis.T @ matrix @ basis + idle)
        directions, rounding = basis @ vectors, tangents.error * jnp.maximum(values[-1], 1)
    is_resolved = values > LOST * rounding
    inverses = jnp.where(is_resolved, 1 / values, 0)[None, :]
    known = directions * (inverses if is_root else jnp.sqrt(inverses))
    lost = jnp.where(is_resolved[None, :], 0, directions)
    # A lost direction may be as flat as it likes, so any share of it unsettles a variable, unless
    # rounding explains that share. A root's is first cleared of the factorisation's own rounding.
    if is_root:
        lost -= known @ ((matrix @ known).T @ (matrix @ lost))
    explained = rounding * jnp.maximum(Jacobian(directions * inverses).row_norms(), 1)
    is_unsettled = Jacobian(lost).row_norms() > (1 if is_root else LOST) * explained
    rank = jnp.sum(is_resolved, dtype=jnp.int32) - jnp.sum(~is_tangent, dtype=jnp.int32)
    return _Inverse(known @ known.T, known, is_unsettled, rank)


@_inverse.defjvp
@precision.exact()
def _inverse_jvp(is_root: bool, primals: Any, changes: Any) -> Any:
    (matrix, rows, _), (d_matrix, d_rows, _) = primals, changes
    found = _inverse(is_root, *primals)
    inverse = found.matrix
    if is_root:
        half = (d_matrix @ inverse).T @ (matrix @ inverse)
        projector = (matrix @ inverse).T @ matrix
    else:
        half, projector = inverse @ d_matrix @ inverse / 2, inverse @ matrix
    if rows.size:  # the tangent space turns
        normals = jnp.linalg.pinv(rows)
        half += (normals - projector @ normals) @ d_rows @ inverse
    counts: Any = (np.zeros(count.shape, jax.dtypes.float0) for count in found[2:])
    return found, _Inverse(-half - half.T, jnp.zeros_like(found.factor), *counts)


def _typical(sizes: Array) -> Array:
    return jnp.where(trees.max_abs(sizes) > 0, trees.max_abs(sizes), 1)


def _basis(rows: Array, free: Array) -> tuple[Array, Array]:
    ones = jnp.ones(free.size, rows.dtype)
    if not rows.size:
        return jnp.diag(jnp.where(free, ones, 0)), free
    found = OrthogonalSpace.of(Jacobian(rows), free, ones, full=True).basis
    assert found
    is_normal = jnp.pad(found.independent, (0, free.size - found.independent.size))
    is_tangent = ~is_normal & jnp.any(found.q != 0, axis=0)
    return jnp.where(is_tangent[None, :], found.q, 0), is_tangent
