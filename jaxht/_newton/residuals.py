"""The Gauss–Newton model ½‖r + Jp‖² at a point. JᵀJ is never formed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, modes, trees
from jaxht._jax.indexing import concatenate
from jaxht._kkt.choice import residual_backend
from jaxht._kkt.interface import Damping, Factors, System
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.sparse_jacobian import SparseJacobian
from jaxht._linalg.lapack import TINY, solve_upper, triangular_factor
from jaxht._problem.box import cap_blocked
from jaxht._problem.problem import Point, Problem
from jaxht._problem.staged import Staged
from jaxht._sparsity import colouring

ROWS_AT_ONCE = 256  # in reverse mode, whose seeds would otherwise be a square in the residuals


class Model(NamedTuple):
    """Of the weighted residuals. A dense one is rotated to a triangle, which changes no norm."""

    jacobian: Any
    residuals: Array

    def reduction(self, step: Array) -> Array:
        change = self.jacobian.times(step)
        return -trees.dot(change, self.residuals + change / 2)

    def gradient(self, step: Array) -> Array:
        return self.jacobian.transposed_times(self.residuals + self.jacobian.times(step))

    def solve(self, held: Array, step: Array, roots: Array) -> Array:
        """The p that minimises ‖r + Jp‖² + ‖roots·p‖², and is `step` where `held`."""
        residuals, free = self.residuals + self.jacobian.times(step), ~held
        rows = self.jacobian.with_columns(free)
        if isinstance(rows, SparseJacobian):
            factors = sparse_factors(rows, free, roots)
            return step + factors.respond(rows.transposed_times(residuals), residuals[:0]).step
        roots = jnp.where(free, roots, 1)
        columns = concatenate([rows.matrix.T, jnp.diag(roots)], axis=1)
        factor = triangular_factor(concatenate([columns, jnp.pad(residuals, (0, step.size))[None]]))
        return jnp.where(held, step, -solve_upper(factor[:-1, :-1], factor[:-1, -1]))


def sparse_factors(rows: Any, free: Array, roots: Array, due: Array | bool = True) -> Factors:
    """Of JᵀJ + diag(roots²). The residuals are the soft rows of a KKT system."""
    backend, zero = residual_backend(rows.pattern), jnp.zeros_like(roots[0])
    assert backend
    space = backend.tangent_space(rows.split(0)[0], free, jnp.ones_like(roots))
    system = System(space, jnp.zeros_like, roots**2, rows, jnp.ones(rows.row_count, roots.dtype))
    metric = float(jnp.finfo(roots.dtype).eps) * rows.column_norms() ** 2 + roots**2
    return backend.factorise(system, Damping(zero, zero + 1, metric), due)


def linearised(problem: Problem, x: Array) -> tuple[Point, Model]:
    fit = problem.fit
    assert fit
    if not (pattern := fit.residuals.pattern):
        matrix, residuals = dense_jacobian(fit.residuals, x)
        return modelled(problem, x, Jacobian(matrix), residuals)
    entries = colouring.jacobian_entries(fit.residuals, fit.residuals.has_forward_mode, pattern, x)
    return modelled(problem, x, SparseJacobian(entries, pattern), fit.residuals(x))


def modelled(problem: Problem, x: Array, jacobian: Any, residuals: Array) -> tuple[Point, Model]:
    fit = problem.fit
    assert fit
    roots, value = jnp.sqrt(fit.weights(residuals)), fit.value(residuals)
    jacobian, residuals = jacobian.rows_times(roots), roots * residuals
    gradient = jacobian.transposed_times(residuals)
    if problem.has_bounds and not problem.is_constrained:
        gradient = cap_blocked(x, gradient, *problem.box)
    point, jacobian = Point(x, value, gradient), jacobian.finite_or_zero()
    if isinstance(jacobian, SparseJacobian):
        return point, Model(jacobian, residuals)
    factor = triangular_factor(concatenate([jacobian.matrix.T, residuals[None]]))
    return point, Model(Jacobian(factor[:, :-1]), factor[:, -1])


def dense_jacobian(residuals: Staged, x: Array) -> tuple[Array, Array]:
    """And the residuals themselves."""
    if x.size <= min(TINY, residuals.size) and residuals.program.is_a_formula:
        # Mapped over the columns, XLA would compute each sine and cosine again for each of them.
        values, along = jax.linearize(residuals, x)
        return lax.map(along, loops.varied_like(jnp.eye(x.size, dtype=x.dtype), x)).T, values
    if residuals.has_forward_mode or x.size > residuals.size:
        return residuals.jacobian_and_value(x)
    values, pull_back = jax.vjp(residuals, x)
    if values.size > ROWS_AT_ONCE and (push := modes.pushing_by(pull_back, values, x)):
        return jax.vmap(push, out_axes=1)(jnp.eye(x.size, dtype=x.dtype)), values
    rows = jnp.arange(values.size, dtype=jnp.int32)

    def row(index: Array) -> Array:
        return pull_back((rows == index).astype(x.dtype))[0]

    at_once = min(values.size, ROWS_AT_ONCE)
    return lax.map(row, rows, batch_size=at_once if modes.can_map(row, rows[0]) else None), values
