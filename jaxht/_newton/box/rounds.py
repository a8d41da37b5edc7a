"""Rounds of the accelerated tuner, which find the face before Newton's steps are paid for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.interface import Backend
from jaxht._kkt.sparse_faces import SparseFaces
from jaxht._problem import tuning
from jaxht._problem.options import Options
from jaxht._problem.problem import Point
from jaxht._problem.run import RUNNING
from jaxht._termination.rule import TerminationTest
from jaxht._tuner.solver_steps import AcceleratedState, Objective


class TunerRounds(NamedTuple):
    tuner: AcceleratedState

    @classmethod
    def initial(cls, objective: Objective, options: Options, point: Point) -> "TunerRounds":
        return cls(AcceleratedState.at_rest(options, point))

    @staticmethod
    def length(backend: Backend, size: int) -> int:
        """A round costs about as much as a Newton step, at a gradient for each of its products."""
        size = backend.star.products if isinstance(backend, SparseFaces) else size
        return tuning.STEP_OVERHEAD + size if backend.is_direct else tuning.TRUNCATED_ROUND

    @property
    def has_converged(self) -> Array:
        return jnp.bool_(True)

    def step(
        self, objective: Objective, options: Options, point: Point, due: Array
    ) -> tuple[Point, "TunerRounds", Array, Array]:
        """Also whether that counts as a step, and whether the round must end."""
        point, tuner, halt, _ = self.tuner.step(objective, options, point)
        return point, TunerRounds(tuner), jnp.bool_(True), halt != RUNNING

    def resumed(
        self,
        test: TerminationTest,
        objective: Objective,
        new: Point,
        moves: Array,
        is_rescaled: Array,
    ) -> "TunerRounds":
        known = jnp.where(is_rescaled, 0, self.tuner.momentum.normaliser)
        fresh = AcceleratedState.start(objective, test.options, new, known)
        return TunerRounds(trees.select(moves | is_rescaled, fresh, self.tuner))

    def may_hide_a_fall(self, test: TerminationTest) -> Array:
        return test.may_hide_a_fall()

    def record(self) -> dict[str, Array]:
        return self.tuner.record()
