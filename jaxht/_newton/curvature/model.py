"""The interface of a model of the Hessian, which is also the exact one."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._kkt.hessians import DenseHessian, Hessian, ScaledHessian
from jaxht._kkt.interface import Backend
from jaxht._newton.standard_form import Lagrangian
from jaxht._problem import tuning
from jaxht._problem.problem import Point, Problem
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling


class Iteration(NamedTuple):
    """What a method tells its model, once it knows where it goes next."""

    test: TerminationTest
    steps: Array
    is_first: Array  # in these scales, and with the objective
    is_converged: Array
    is_stuck: Array
    x: Array
    multipliers: Array
    reduction: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HessianModel:
    """A pytree in a method's state. The exact Hessian has nothing to remember."""

    @classmethod
    def initial(cls, problem: Problem, x: Array) -> Self:
        return cls()

    @staticmethod
    def accuracy(problem: Problem) -> float:
        """The power of eps to which it knows a curvature."""
        return 1

    def patience(self, usual: int) -> tuple[int, int]:
        """Steps without progress before a solve gives up; and the same near a solution."""
        return usual, tuning.LAST_PATIENCE

    @property
    def samples_due(self) -> Array:
        """The gradients that it asks for, beside the one at x."""
        return jnp.int32(0)

    def on_a_box(self, problem: Problem, backend: Backend, point: Point, scale: Array) -> Hessian:
        return backend.hessian(problem.curvature(point.x), scale)

    def linearise(
        self, lagrangian: Lagrangian, x: Array, scaling: Scaling, due: Array
    ) -> tuple[Linearisation, Self]:
        derivatives, product = lagrangian.second_derivatives(x)
        if (known := lagrangian.form.constant_hessian) is None:
            hessian = lagrangian.form.backend.hessian(product, scaling.span)
        elif isinstance(known, DenseHessian):
            hessian = ScaledHessian(known, lagrangian.has_objective.astype(x.dtype))
        else:
            hessian = known.scaled(lagrangian.has_objective.astype(x.dtype))
        return lagrangian.linearisation(x, derivatives, hessian), self

    def is_final(self, problem: Problem, x: Array) -> Array:
        """Whether a solve may end on the Hessian that it gives at x."""
        return jnp.bool_(True)

    def may_hide_a_fall(self, test: TerminationTest) -> Array:
        return test.may_hide_a_fall()

    def is_noise(self, test: TerminationTest, planned: Array, taken: Array, rise: Array) -> Array:
        """Whether the rise over a step may be the objective's noise."""
        return jnp.bool_(False)

    def update(self, iteration: Iteration) -> Self:
        return self
