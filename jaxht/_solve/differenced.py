"""Second derivatives at a solution from differences, for functions that have none in JAX."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._problem.problem import Problem
from jaxht._problem.staged import Staged
from jaxht._termination.differences import derivative_by_parabolas


def quadratic_model(problem: Problem, x: Array, y: Array, scale: Array) -> Problem:
    """A problem with the same Jacobians at x, and the same Hessian of the Lagrangian."""
    multipliers = jnp.split(y, [problem.eq.size])
    hessian = derivative_by_parabolas(
        problem, jax.grad(lambda at: problem.lagrangian(at, *multipliers)), x, scale
    )

    def linear(part: Staged) -> Any:
        jacobian = part.jacobian(x)
        return Staged.of(lambda at: jacobian @ at, x)

    fun = Staged.of(lambda at: at @ hessian @ at / 2, x)
    return dataclasses.replace(
        problem, fun=fun, eq=linear(problem.eq), ineq=linear(problem.ineq), sparsity=None
    )
