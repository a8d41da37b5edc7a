"""The full Hessian of a fit, from first derivatives if those are all that JAX has."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import modes, trees
from jaxht._kkt.dense import Dense
from jaxht._kkt.hessians import DenseHessian
from jaxht._kkt.interface import Backend
from jaxht._linalg.krylov import Operator
from jaxht._newton.quasi.models import RESOLVED
from jaxht._problem.box import has_interior
from jaxht._problem.problem import Problem
from jaxht._termination.differences import PARABOLA_STEP, derivative_by_parabolas


def resolved_by(problem: Problem) -> float:
    """The power of eps to which the full Hessian is known."""
    return 1 if problem.has_quick_hessian() else RESOLVED


def full_hessian(
    problem: Problem, backend: Backend, gradient: Operator, x: Array, lengths: Array
) -> Any:
    if isinstance(backend, Dense):
        return dense_hessian(problem, gradient, x, lengths)
    return backend.hessian(full_product(problem, gradient, x, lengths), lengths)


def dense_hessian(problem: Problem, gradient: Operator, x: Array, lengths: Array) -> DenseHessian:
    if problem.has_quick_hessian():
        return DenseHessian.of(full_product(problem, gradient, x, lengths), x)
    rows = trees.finite_or_zero(derivative_by_parabolas(problem, gradient, x, lengths))
    return DenseHessian((rows + rows.T) / 2, 2 * x.size)


def full_product(problem: Problem, gradient: Operator, x: Array, lengths: Array) -> Operator:
    if problem.has_quick_hessian():
        return modes.linearize_gradient(gradient, x, problem.has_forward_mode)
    (lower, upper), free = problem.box, has_interior(problem.box)
    steps = jnp.minimum(problem.eps**PARABOLA_STEP * lengths, (upper - lower) / 2)
    centre, signs = jnp.clip(x, lower + steps, upper - steps), jnp.array([1, -1], x.dtype)

    def product(move: Array) -> Array:
        share = trees.finite_or_zero(1 / trees.max_abs(jnp.where(free, move / steps, 0)))
        ends = lax.map(lambda sign: gradient(problem.box.clip(centre + sign * share * move)), signs)
        return trees.finite_or_zero((ends[0] - ends[1]) / (2 * share))

    return product
