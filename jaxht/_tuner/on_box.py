"""A tuner as the whole method, on a problem that has only bounds."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import smallest
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem.box import Box, projected_gradient
from jaxht._problem.iterate import Evidence, Iterate, Method, Phase
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Multipliers
from jaxht._problem.units import Units
from jaxht._tuner.algorithms import Landscape, chosen, record

LEAST_SIZE = 1 / 16  # of the units, which may well be larger than x


def least_size(units: Units) -> Array:
    return LEAST_SIZE * smallest(units.x / units.stretch)


def landscape_of(problem: Problem, units: Units) -> Landscape:
    box = problem.box if problem.has_bounds else None
    return Landscape(
        problem.fun, problem.evaluate, box, problem.eps, units.stretch, least_size(units)
    )


def optimality(point: Point, box: Box) -> Array:
    return trees.max_abs(projected_gradient(point.x, point.gradient, box))


def evidence(iterate: Iterate) -> Evidence:
    gradient = iterate.point.gradient
    return Evidence(gradient, gradient[:0], gradient[:0], (Jacobian.empty(gradient),) * 2)


def multipliers(iterate: Iterate, side: Array) -> tuple[Multipliers, Array]:
    gradient = iterate.point.gradient
    return Multipliers(jnp.where(side == 0, 0, gradient), gradient[:0], gradient[:0]), side


def method(problem: Problem, options: Options, units: Units) -> Method:
    landscape, tuner = landscape_of(problem, units), chosen(options)

    def init(point: Point) -> Iterate:
        state = tuner.start(point, landscape)
        return Iterate.at(point, optimality(point, problem.box), 0, state)

    def revise(iterate: Iterate, units: Units, has_changed: Array) -> Iterate:
        if not options.minds_units:
            return iterate
        state = tuner.start(iterate.point, landscape_of(problem, units))
        state = state._replace(retreats=iterate.inner.retreats)
        return iterate._replace(inner=trees.select(has_changed, state, iterate.inner))

    def step(iterate: Iterate, due: Array) -> Iterate:
        iterate = tuner.step(iterate, landscape)
        return iterate._replace(optimality=optimality(iterate.point, problem.box))

    return Method(init, revise, (Phase(step),), evidence, multipliers, lambda it: record(it.inner))
