"""All that a method learns of the problem at one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._kkt.hessians import Hessian
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem.problem import Point


class Linearisation(NamedTuple):
    """Constraints are the equalities and then the inequalities."""

    x: Array
    value: Array
    gradient: Array
    lagrangian_gradient: Array  # ∇f − Jᵀy, without the terms of the bounds
    constraints: Array
    multipliers: Array
    jacobian: Jacobian
    hessian: Hessian

    @classmethod
    def on_a_box(cls, point: Point, hessian: Hessian) -> "Linearisation":
        x, value, gradient = point
        return cls(x, value, gradient, gradient, x[:0], x[:0], Jacobian.empty(x), hessian)

    @property
    def point(self) -> Point:
        return Point(self.x, self.value, self.gradient)

    @property
    def is_finite(self) -> Array:
        return self.point.is_finite & ~jnp.any(jnp.isnan(self.constraints))
