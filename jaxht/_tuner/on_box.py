"""A tuner as the whole method, on a problem that has only bounds."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._problem.box import Box, is_blocked, projected_gradient
from jaxht._problem.iterate import Duals, Iterate, Method
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Multipliers
from jaxht._tuner.algorithms import Landscape, Tuner, record


def landscape_of(problem: Problem) -> Landscape:
    box = problem.box if problem.has_bounds else None
    return Landscape(problem.fun, problem.evaluate, box, problem.eps)


def optimality(point: Point, box: Box) -> Array:
    return trees.max_abs(projected_gradient(point.x, point.gradient, box))


def bound_duals(point: Point, box: Box) -> tuple[Array, Array]:
    """The multipliers of the bounds that a gradient step would reach, and their sides."""
    x, gradient = point.x, point.gradient
    active = is_blocked(box.clip(x - gradient), gradient, *box)
    side = jnp.where(active, jnp.where(gradient >= 0, -1, 1), 0).astype(jnp.int8)
    return jnp.where(active, gradient, 0), side


def duals(problem: Problem, iterate: Iterate) -> Duals:
    multipliers, side = bound_duals(iterate.point, problem.box)
    empty = jnp.zeros(0, multipliers.dtype)
    return Duals(Multipliers(multipliers, empty, empty), side, empty > 0)


def method(problem: Problem, tuner: Tuner) -> Method:
    landscape = landscape_of(problem)

    def init(point: Point) -> Iterate:
        state = tuner.restart(point, None, landscape.box, problem.fun)
        return Iterate.at(point, optimality(point, problem.box), 0, state)

    def step(iterate: Iterate, scale: Array, due: Array) -> Iterate:
        iterate = tuner.step(iterate, landscape)
        return iterate._replace(optimality=optimality(iterate.point, problem.box))

    return Method(init, (step,), lambda it: duals(problem, it), lambda it: record(it.inner))
