"""Derivatives of a solution, by the implicit function theorem on its optimality conditions.

With the active constraints J and the Lagrangian's Hessian H, a change in the data moves x by a
normal part, which keeps those constraints satisfied, and a tangent part, which keeps the Lagrangian
stationary along them. The iterations are never differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._driver import Driver, Solution
from jaxht._parts import linalg, trees
from jaxht._parts.linalg import Operator, RowBasis
from jaxht._parts.problem import Options, Problem
from jaxht._parts.result import Multipliers

DENSE_AT_MOST = 500


@jax.custom_jvp
def solve(problem: Problem, options: Options, x0: Array) -> Solution:
    return Driver(problem, options).solve(x0)


@solve.defjvp
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    problem, change = primals[0], tangents[0]
    solution = solve(*primals)
    result = solution.result
    d_x, d_multipliers = _point_tangents(problem, change, solution)

    # The envelope theorem needs no linear solve, so it holds even where x is not unique.
    x, multipliers = result.x, result.multipliers
    _, d_fun = jax.jvp(
        lambda p: p.lagrangian(x, multipliers.eq, multipliers.ineq), (problem,), (change,)
    )
    d_fun += multipliers.bounds @ _active_bound_tangent(change, result.active_bounds)

    poison = jnp.where(result.success, 1, jnp.nan).astype(x.dtype)
    d_x, d_fun, d_multipliers = jax.tree.map(lambda d: poison * d, (d_x, d_fun, d_multipliers))
    zeros = jax.tree.map(_zero_tangent, solution)
    d_result = dataclasses.replace(zeros.result, x=d_x, fun=d_fun, multipliers=d_multipliers)
    return solution, zeros._replace(result=d_result)


def _zero_tangent(value: Array) -> Any:
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value) if is_float else np.zeros(value.shape, jax.dtypes.float0)


def _active_bound_tangent(change: Problem, side: Array) -> Array:
    return jnp.where(side < 0, change.box.lower, jnp.where(side > 0, change.box.upper, 0))


def _point_tangents(
    problem: Problem, change: Problem, solution: Solution
) -> tuple[Array, Multipliers]:
    result = solution.result
    x, multipliers = result.x, result.multipliers
    free = result.active_bounds == 0
    curvature = problem.curvature(x, multipliers.eq, multipliers.ineq)

    def conditions(problem: Problem) -> tuple[Array, Array]:
        gradient = jax.grad(problem.lagrangian)(x, multipliers.eq, multipliers.ineq)
        return gradient, jnp.concatenate([problem.eq(x), problem.ineq(x)])

    _, (d_gradient, d_rows) = jax.jvp(conditions, (problem,), (change,))
    d_x = _active_bound_tangent(change, result.active_bounds)

    def on_face(vector: Array) -> Array:
        return jnp.where(free, vector, 0)

    project: Operator = on_face
    if problem.is_constrained:
        active = jnp.concatenate([jnp.ones(problem.eq.size, bool), solution.active_ineq])
        jacobian = jnp.concatenate([problem.eq.jacobian(x), problem.ineq.jacobian(x)])
        jacobian = jnp.where(active[:, None], trees.finite_or_zero(jacobian), 0)
        basis = RowBasis.of(jnp.where(free[None, :], jacobian, 0))
        d_x -= on_face(basis.solve(jnp.where(active, d_rows, 0) + jacobian @ d_x))

        def project(vector: Array) -> Array:
            return on_face(basis.project_out(on_face(vector)))

    d_x -= _tangent_solve(curvature, project, free, project(d_gradient + curvature(d_x)))
    d_residual = d_gradient + curvature(d_x)
    d_rows = jnp.zeros_like(d_rows)
    if problem.is_constrained:
        d_rows = basis.multipliers(on_face(d_residual))
        d_residual -= d_rows @ jacobian
    count = problem.eq.size
    return d_x, Multipliers(jnp.where(free, 0, d_residual), d_rows[:count], d_rows[count:])


def _tangent_solve(curvature: Operator, project: Operator, free: Array, rhs: Array) -> Array:
    """Solve with the Hessian on the tangent space; NaN unless it is positive definite there."""
    eps = float(jnp.finfo(rhs.dtype).eps)
    like = jnp.ones(rhs.shape, rhs.dtype)

    def reduced(vector: Array) -> Array:
        return project(curvature(project(vector)))

    inverse: Callable[[Array], Array]
    if rhs.size <= DENSE_AT_MOST:
        identity = jnp.diag(like)
        projector = jax.vmap(project)(identity)
        hessian = jax.vmap(curvature)(projector)
        hessian = jnp.where(free[None, :], hessian, 0) @ projector
        size = trees.max_abs(hessian)
        # Normal directions get the same order of curvature, which leaves the solution as it is.
        matrix = hessian + jnp.where(size > 0, size, 1) * (identity - projector)
        factor = linalg.cholesky(lax.stop_gradient(matrix))
        is_singular = jnp.any(jnp.diagonal(factor) ** 2 < 16 * eps * jnp.diagonal(matrix))
        factor = jnp.where(is_singular, jnp.nan, factor)

        def inverse(vector: Array) -> Array:
            return project(linalg.cholesky_solve(factor, project(vector)))

    else:

        def inverse(vector: Array) -> Array:
            vector = project(vector)
            krylov = linalg.conjugate_gradients(reduced, vector, eps**0.6, 10 * vector.size)
            converged = krylov.square <= eps * jnp.sum(vector**2)
            return jnp.where(converged & krylov.is_convex, krylov.solution, jnp.nan)

    return lax.custom_linear_solve(reduced, rhs, lambda _, b: inverse(b), symmetric=True)
