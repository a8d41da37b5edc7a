"""Second derivatives at a solution from differences, for functions that have none in JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._problem.problem import Problem
from jaxht._problem.staged import Staged

STEP = 1 / 3  # as a power of eps, which balances rounding and a second-order formula's truncation
LEAST_SIZE = 1e-3  # of a variable's unit


def derivative(
    problem: Problem, function: Callable[[Array], Array], x: Array, units: Array
) -> Array:
    """A row for each variable, from the parabola through x and two more points in the box."""
    step = problem.eps**STEP * jnp.maximum(jnp.abs(x), LEAST_SIZE * units)
    near = jnp.clip(problem.box.toward_farther(x) / 2, -step, step)
    other = jnp.where(problem.box.clip(x - near) == x - near, -near, 2 * near)
    weights = trees.finite_or_zero(
        jnp.stack([other / near, -near / other]) / (other - near)[None, :]
    )
    moves = jnp.stack([near, other])[:, :, None] * jnp.eye(x.size, dtype=x.dtype)[None]
    values = lax.map(
        lambda move: function(x + move), jnp.pad(moves.reshape(-1, x.size), ((0, 1), (0, 0)))
    )
    changes = (values[:-1] - values[-1:]).reshape(2, x.size, *values.shape[1:])
    return jnp.einsum("kn,kn...->n...", weights, changes)


def quadratic_model(problem: Problem, x: Array, y: Array, units: Array) -> Problem:
    """A problem with the same Jacobians at x, and the same Hessian of the Lagrangian."""
    multipliers = jnp.split(y, [problem.eq.size])
    hessian = derivative(
        problem, jax.grad(lambda at: problem.lagrangian(at, *multipliers)), x, units
    )

    def linear(part: Staged) -> Any:
        jacobian = part.jacobian(x)
        return Staged.of(lambda at: jacobian @ at, x)

    fun = Staged.of(lambda at: at @ hessian @ at / 2, x)
    return dataclasses.replace(
        problem, fun=fun, eq=linear(problem.eq), ineq=linear(problem.ineq), sparsity=None
    )
