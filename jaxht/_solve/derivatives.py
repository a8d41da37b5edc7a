"""Derivatives of a solution, by the implicit function theorem on its optimality conditions.

The solution is a `Root` of the Lagrangian's gradient ∇L, and a change in the data moves it by one
solve with ∇²L: the KKT matrix. The iterations are never differentiated.

That solve is a `custom_linear_solve` whose matrix is the true, differentiable product with ∇²L, so
JAX derives every higher order from it. The factors only ever see constants.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import precision, tangents, trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.modes import linearize_gradient
from jaxht._kkt import refinement
from jaxht._kkt.interface import Answer
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem
from jaxht._problem.result import Multipliers
from jaxht._solve import differenced, failed_lanes, kkt_inverse
from jaxht._solve.loop import Solution, Solver
from jaxht._solve.root import Root
from jaxht._termination.differences import derivative_by_parabolas


@jax.custom_jvp
@precision.exact()
def solve(problem: Problem, options: Options, x0: Array) -> Solution:
    return Solver(problem, options).solve(x0)


@precision.exact()
def _solve_jvp(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Solution, Solution]:
    solution = solve(*primals)
    zeros, success = tangents.zeros_like(solution), solution.result.success
    if tangents.is_zero(changes[0]):
        return solution, zeros
    given = primals[0], Root.of(solution)
    (problem, root), change = failed_lanes.sheltered(success, given, changes[0])
    moves = _tangents(problem, root.with_idle_held(problem), change)
    d_x, d_fun, d_multipliers = failed_lanes.spoilt(success, changes[0], moves)
    d_result = dataclasses.replace(zeros.result, x=d_x, fun=d_fun, multipliers=d_multipliers)
    return solution, zeros._replace(result=d_result)


solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _tangents(problem: Problem, root: Root, change: Problem) -> tuple[Array, Array, Multipliers]:
    """Of x, the objective and the multipliers."""
    point, model = Answer(root.x, root.y), problem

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
        model = differenced.quadratic_model(problem, root.x, root.y, root.scale)
    gradient = jax.grad(functools.partial(root.lagrangian, model))
    product = linearize_gradient(gradient, point, model.has_forward_mode)
    whole, d_whole = product, d_gradient
    if problem.smoothing:
        forces, of_barrier = jax.linearize(functools.partial(root.barrier_gradient, problem), point)
        d_whole = _plus(d_gradient, pushed(lambda at: root.barrier_gradient(at, point)))

        def whole(step: Answer) -> Answer:
            return _plus(product(step), of_barrier(step))

    rhs = _plus(d_whole, whole(Answer(d_held, jnp.zeros_like(root.y))))
    d_free, d_y = _solved(model, root, whole, rhs)
    d_x, count = d_held + d_free, problem.eq.size
    d_bounds = d_gradient.step + product(Answer(d_x, d_y)).step
    # The envelope theorem needs no linear solve, so it holds even where x is not unique.
    d_fun, has_bound = d_value + root.bounds @ d_held, root.side != 0
    if problem.smoothing:  # then it is about the barrier function, of which f is only a part
        d_gaps = -(
            d_gradient.multipliers + product(Answer(d_x, jnp.zeros_like(root.y))).multipliers
        )
        is_smoothed = forces.multipliers > 0
        d_fun += root.bounds @ d_free + root.y @ jnp.where(is_smoothed, d_gaps, 0)
        has_bound |= problem.smoothing.bounds > 0
    return d_x, d_fun, Multipliers(jnp.where(has_bound, d_bounds, 0), d_y[:count], d_y[count:])


def _plus(left: Answer, right: Answer) -> Answer:
    return jax.tree.map(jnp.add, left, right)


def _solved(
    problem: Problem, root: Root, product: Callable[[Answer], Answer], change: Answer
) -> Answer:
    """The move of the free x and of y that cancels this change in ∇L."""
    constants, size = lax.stop_gradient((problem, root)), root.x.size
    inverse = jax.jit(lambda *given: kkt_inverse.solve(*given))  # traced once for both modes

    def backward(rhs: Answer) -> Answer:
        # An output that is masked must add nothing, even if it has no derivative.
        is_unused, zeros = trees.max_abs(rhs) == 0, jax.tree.map(jnp.zeros_like, rhs)
        return trees.select(is_unused, zeros, inverse(*constants, rhs).answer)

    def forward(rhs: Answer) -> Answer:
        answer, meets_rows = inverse(*constants, rhs)
        return refinement.spoilt_unless(meets_rows, answer)

    # One vector, since JAX cannot transpose a solve if a leaf of its right side is constant.
    def flat(operator: Callable[[Answer], Answer]) -> Callable[..., Array]:
        return lambda *given: concatenate(operator(Answer(*jnp.split(given[-1], [size]))))

    solved = lax.custom_linear_solve(
        flat(lambda vector: root.masked(product(root.masked(vector)))),
        -concatenate(root.masked(change)),
        flat(forward),
        flat(backward),
        symmetric=True,
    )
    return Answer(solved[:size], solved[size:])  # JAX 0.7 cannot transpose a `split` in `shard_map`
