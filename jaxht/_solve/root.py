"""A solution as a root of its optimality conditions.

Hold the active bounds, and let c be the equalities and the active inequalities. With the Lagrangian
L(x, y) = f − yᵀc, the solution is a root of ∇L in the free x and in y. With a smoothing μ no limit
is held, and L gains μ·log y for each inequality and −μ·log(gap) for each bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax.indexing import concatenate
from jaxht._kkt.interface import Answer
from jaxht._linalg.krylov import generic_vector
from jaxht._problem.problem import Problem
from jaxht._solve.loop import Solution
from jaxht._termination.rounding import huge


class Root(NamedTuple):
    """A solution, and the constraints that hold it."""

    x: Array
    y: Array
    bounds: Array  # their multipliers
    side: Array
    active: Array
    scale: Array
    fun_scale: Array

    @classmethod
    def of(cls, solution: Solution) -> "Root":
        result, given = solution.result, solution.result.multipliers
        active = concatenate([jnp.ones(given.eq.size, bool), solution.active_ineq])
        y = jnp.where(active, concatenate([given.eq, given.ineq]), 0)
        scales = solution.scale, solution.fun_scale
        return cls(result.x, y, given.bounds, result.active_bounds, active, *scales)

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
        """Without the terms of the smoothing."""
        problem, (x, y) = problem.transposable(), point
        value = problem.fun(x)
        return value - y @ jnp.where(self.active, problem.constraints(x), 0) if y.size else value

    def barrier_gradient(self, problem: Problem, point: Answer) -> Answer:
        """Of those terms."""
        assert problem.smoothing
        (x, y), (of_bounds, of_ineq) = point, problem.smoothing
        of_rows, is_near = jnp.pad(of_ineq, (problem.eq.size, 0)), self.bounds >= 0
        lower, upper = problem.box
        are_smoothed = [
            (of_bounds > 0) & (self.side == 0) & (jnp.abs(side) < huge(x.dtype))
            for side in (lower, upper)
        ]
        pairs = zip(are_smoothed, (x - lower, upper - x), strict=True)
        below, above = (jnp.where(is_smoothed, gap, 1) for is_smoothed, gap in pairs)

        def forces(below: Array, above: Array) -> list[Array]:
            pairs = zip(are_smoothed, (below, above), strict=True)
            return [jnp.where(is_smoothed, of_bounds / gap, 0) for is_smoothed, gap in pairs]

        # Rounding in x can swamp the nearer gap, but its multiplier still has all the digits.
        up, down = forces(below, above)
        known = lax.stop_gradient(of_bounds / (jnp.abs(self.bounds) + jnp.where(is_near, down, up)))
        below, above = (
            jnp.where(is_known & (known > 0) & (known < jnp.inf), _moved_to(known, gap), gap)
            for is_known, gap in ((is_near, below), (~is_near, above))
        )
        up, down = forces(below, above)
        return Answer(down - up, jnp.where(of_rows > 0, of_rows / jnp.where(of_rows > 0, y, 1), 0))

    def on_bounds(self, problem: Problem) -> Array:
        lower, upper = problem.box
        return jnp.where(self.side < 0, lower, jnp.where(self.side > 0, upper, 0))

    def masked(self, vector: Answer) -> Answer:
        x, y = vector
        return Answer(jnp.where(self.side == 0, x, 0), jnp.where(self.active, y, 0))


def _moved_to(value: Array, variable: Array) -> Array:
    """The value, with the variable's derivatives."""
    return value + (variable - lax.stop_gradient(variable))
