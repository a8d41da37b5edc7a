"""Derivatives of a solution, by the implicit function theorem on its optimality conditions.

Hold the active bounds, and let c be the equalities and the active inequalities. With the Lagrangian
L(x, y) = f − yᵀc, the solution is a root of ∇L in the free x and in y, and a change in the data
moves it by one solve with ∇²L: the KKT matrix. The iterations are never differentiated.

That solve is a `custom_linear_solve` whose matrix is the true, differentiable product with ∇²L, so
JAX derives every higher order from it. The factors only ever see constants.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import precision, tangents
from jaxht._jax.indexing import concatenate
from jaxht._jax.modes import linearize_gradient
from jaxht._kkt import refinement
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.interface import Answer, System
from jaxht._linalg.krylov import generic_vector
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem
from jaxht._problem.result import Multipliers
from jaxht._solve import differenced
from jaxht._solve.loop import Solution, Solver
from jaxht._termination.differences import derivative_by_parabolas


class Root(NamedTuple):
    """A solution, and the constraints that hold it."""

    x: Array
    y: Array
    side: Array
    active: Array
    scale: Array

    @classmethod
    def of(cls, solution: Solution) -> "Root":
        result, given = solution.result, solution.result.multipliers
        active = concatenate([jnp.ones(given.eq.size, bool), solution.active_ineq])
        y = jnp.where(active, concatenate([given.eq, given.ineq]), 0)
        return cls(result.x, y, result.active_bounds, active, solution.scale)

    def with_idle_held(self, problem: Problem) -> "Root":
        """An auxiliary variable may take any value, if no curvature or active row touches it."""
        if not problem.auxiliaries:
            return self
        problem, x, y = lax.stop_gradient((problem.transposable(), self.x, self.y))
        weights = jnp.where(self.active, generic_vector(self.y), 0)
        is_idle = jax.grad(lambda at: weights @ problem.constraints(at))(x) == 0
        is_idle &= problem.curvature(x, *jnp.split(y, [problem.eq.size]))(generic_vector(x)) == 0
        is_idle &= np.arange(x.size) >= x.size - problem.auxiliaries
        return self._replace(side=jnp.where(is_idle & (self.side == 0), 1, self.side))

    def lagrangian(self, problem: Problem, point: Answer) -> Array:
        problem, (x, y) = problem.transposable(), point
        value = problem.fun(x)
        return value - y @ jnp.where(self.active, problem.constraints(x), 0) if y.size else value

    def on_bounds(self, problem: Problem) -> Array:
        lower, upper = problem.box
        return jnp.where(self.side < 0, lower, jnp.where(self.side > 0, upper, 0))

    def masked(self, vector: Answer) -> Answer:
        x, y = vector
        return Answer(jnp.where(self.side == 0, x, 0), jnp.where(self.active, y, 0))


@jax.custom_jvp
@precision.exact()
def solve(problem: Problem, options: Options, x0: Array) -> Solution:
    return Solver(problem, options).solve(x0)


@precision.exact()
def _solve_jvp(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Solution, Solution]:
    problem, change = primals[0], changes[0]
    solution = solve(*primals)
    result, root = solution.result, Root.of(solution).with_idle_held(problem)
    zeros = tangents.zeros_like(solution)
    if tangents.is_zero(change):
        return solution, zeros
    point = Answer(root.x, root.y)

    def pushed(function: Callable[[Problem], Any]) -> Any:
        return tangents.push_forward(function, problem, change)[1]

    d_held = pushed(root.on_bounds)
    if problem.has_hessian():
        d_value, d_gradient = pushed(lambda at: jax.value_and_grad(root.lagrangian, 1)(at, point))
    else:

        def d_lagrangian(x: Array) -> Array:
            return pushed(lambda at: root.lagrangian(at, Answer(x, root.y)))

        d_constraints = pushed(lambda at: jnp.where(root.active, at.constraints(root.x), 0))
        d_slopes = derivative_by_parabolas(problem, d_lagrangian, root.x, root.scale)
        d_value, d_gradient = d_lagrangian(root.x), Answer(d_slopes, -d_constraints)
        problem = differenced.quadratic_model(problem, root.x, root.y, root.scale)
    d_x, d_multipliers = _root_tangents(problem, root, d_gradient, d_held)
    # The envelope theorem needs no linear solve, so it holds even where x is not unique.
    d_fun = d_value + result.multipliers.bounds @ d_held

    poison = jnp.where(result.success, 1, jnp.nan).astype(root.x.dtype)
    d_x, d_fun, d_multipliers = jax.tree.map(lambda d: poison * d, (d_x, d_fun, d_multipliers))
    d_result = dataclasses.replace(zeros.result, x=d_x, fun=d_fun, multipliers=d_multipliers)
    return solution, zeros._replace(result=d_result)


solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _root_tangents(
    problem: Problem, root: Root, d_gradient: Answer, d_held: Array
) -> tuple[Array, Multipliers]:
    """How x and the multipliers move, when ∇L and the active bounds do."""
    gradient = jax.grad(lambda point: root.lagrangian(problem, point))
    product = linearize_gradient(gradient, Answer(root.x, root.y), problem.has_forward_mode)

    def change_in_gradient(step: Answer) -> Answer:
        return jax.tree.map(jnp.add, d_gradient, product(step))

    change = change_in_gradient(Answer(d_held, jnp.zeros_like(root.y)))
    forward, backward = _inverses(*lax.stop_gradient((problem, root)))

    # One vector, since JAX cannot transpose a solve if a leaf of its right side is constant.
    def flat(operator: Callable[[Answer], Answer]) -> Callable[..., Array]:
        return lambda *given: concatenate(operator(Answer(*jnp.split(given[-1], [root.x.size]))))

    solved = lax.custom_linear_solve(
        flat(lambda vector: root.masked(product(root.masked(vector)))),
        -concatenate(root.masked(change)),
        flat(forward),
        flat(backward),
        symmetric=True,
    )
    # JAX 0.7 cannot transpose a `split` inside `shard_map`.
    d_free, d_y = solved[: root.x.size], solved[root.x.size :]
    d_x, count = d_held + d_free, problem.eq.size
    d_bounds = jnp.where(root.side == 0, 0, change_in_gradient(Answer(d_x, d_y)).step)
    return d_x, Multipliers(d_bounds, d_y[:count], d_y[count:])


def _inverses(problem: Problem, root: Root) -> tuple[Any, Any]:
    """Solves with ∇²L for forward and reverse mode. NaN unless x is a strict local minimiser."""
    if problem.sparsity and problem.sparsity.hessian is None:
        problem = dataclasses.replace(problem, sparsity=None)
    backend, x, count = choose_backend(problem), root.x, problem.eq.size
    rows = backend.jacobian(problem.eq, x).above(backend.jacobian(problem.ineq, x))
    space = backend.tangent_space(rows.with_rows(root.active), root.side == 0, root.scale)
    curvature = problem.curvature(x, root.y[:count], root.y[count:])
    system = System.without_soft_rows(space, curvature, jnp.zeros_like(x))
    factors = backend.factorise(system)
    is_strict = refinement.is_definite(system, factors)

    def backward(rhs: Answer) -> Answer:
        answer = refinement.solve(system, factors, -rhs.step, rhs.multipliers)
        return refinement.spoilt_unless(is_strict, answer)

    def forward(rhs: Answer) -> Answer:
        # A change that makes redundant constraints disagree has no derivative. Only jvp sees it.
        answer = backward(rhs)
        is_consistent = refinement.meets_rows(system, answer.step, rhs.multipliers)
        return refinement.spoilt_unless(is_consistent, answer)

    return forward, backward
