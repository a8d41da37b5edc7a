"""A tuner as the method of a solve that has only bounds. Its steps are in `solver_steps`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import smallest
from jaxht._problem.box import Box, projected_gradient
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._problem.run import Run
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling
from jaxht._tuner.solver_steps import Objective, chosen, record
from jaxht._tuner.state import State, halting, with_tuner

LEAST_SIZE = 1 / 16  # of the units, which may well be larger than x


def least_size(scaling: Scaling) -> Array:
    return LEAST_SIZE * smallest(scaling.x / scaling.relative_units)


def objective_of(problem: Problem, scaling: Scaling) -> Objective:
    box = problem.box if problem.has_bounds else None
    return Objective(
        problem.fun, problem.evaluate, box, problem.eps, scaling.relative_units, least_size(scaling)
    )


def optimality(point: Point, box: Box) -> Array:
    return trees.max_abs(projected_gradient(point.x, point.gradient, box))


class OnBox:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.tuner = problem, options, chosen(options)

    def started(self, run: Run) -> Run:
        own = self.tuner.start(run.point, objective_of(self.problem, run.state.scaling))
        run = with_tuner(run, own)._replace(optimality=optimality(run.point, self.problem.box))
        return halting(run, (~run.point.is_finite, Status.NON_FINITE))

    def steps(self, scaling: Scaling) -> tuple[Callable[[Run, Array], Run], ...]:
        objective = objective_of(self.problem, scaling)

        def step(run: Run, due: Array) -> Run:
            run = self.tuner.step(run, objective)
            return run._replace(optimality=optimality(run.point, self.problem.box))

        return (step,)

    def multipliers(self, run: Run) -> Array:
        return run.point.x[:0]

    def linearised(self, run: Run, gradient: Any) -> Linearisation:
        return Linearisation.on_a_box(run.point, None)

    def revised(self, run: Run, test: TerminationTest, has_changed: Array) -> Run:
        """After a test. The accelerated tuner starts again in units that differ much."""
        run, old = run._replace(phase=jnp.int32(0)), run.state.tuner
        if not self.options.is_accelerated:
            return run
        new = self.tuner.start(run.point, objective_of(self.problem, run.state.scaling))
        return with_tuner(run, trees.select(has_changed, new._replace(retreats=old.retreats), old))

    def record(self, state: State) -> dict[str, Array]:
        return record(state.tuner)
