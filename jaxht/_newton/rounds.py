"""The cheap steps that the box method takes between its face steps: by default, the tuner's."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.hessians import Hessian
from jaxht._kkt.interface import Backend
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.run import Run
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling
from jaxht._tuner import solver_steps
from jaxht._tuner.on_box import objective_of

# A round of the tuner costs about as much as a face step. In gradients, a direct step costs an
# overhead, half of one a variable for the Hessian, and up to one more a variable for its factors.
STEP_OVERHEAD, PER_VARIABLE, VARIABLES_PER_EXTRA_GRADIENT, MOST_PER_VARIABLE = 8, 0.5, 40, 1.5
TRUNCATED_ROUND = 100


class Rounds:
    """Their own state is `run.state.tuner`."""

    def __init__(self, problem: Problem, options: Options, backend: Backend) -> None:
        self.problem, self.options, self.backend = problem, options, backend
        size, self._tuner = problem.box.lower.size, solver_steps.accelerated_tuner(options)
        per_variable = min(PER_VARIABLE + size / VARIABLES_PER_EXTRA_GRADIENT, MOST_PER_VARIABLE)
        direct = int(size * per_variable) + STEP_OVERHEAD
        self.budget = direct if backend.is_direct else TRUNCATED_ROUND
        self.needs_gain = not backend.is_direct  # face steps then go on only while it is large

    def at_rest(self, point: Point) -> Any:
        return solver_steps.at_rest(self.options, point)

    def stepper(self, scaling: Scaling) -> Callable[[Run, Array], Run]:
        objective = objective_of(self.problem, scaling)
        return lambda run, _: self._tuner.step(run, objective)._replace(steps=run.steps + 1)

    def resumed(
        self, state: Any, old: Point, new: Point, moves: Array, scaling: Scaling, is_rescaled: Array
    ) -> Any:
        """After a face step."""
        known = jnp.where(is_rescaled, 0, state.normaliser)
        fresh = self._tuner.start(new, objective_of(self.problem, scaling), known)
        return trees.select(moves | is_rescaled, fresh, state)

    def hessian(self, x: Array, lengths: Array) -> Hessian:
        return self.backend.hessian(self.problem.curvature(x), lengths)

    def may_end(self, state: Any) -> Array | bool:
        return True

    def may_fall(self, state: Any, test: TerminationTest, curvature: Array) -> Array:
        return test.may_fall_below_rounding(curvature)

    def record(self, state: Any) -> dict[str, Array]:
        return solver_steps.record(state)
