"""The interface between a method and the loop that runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._problem.problem import Point
from jaxht._problem.result import Multipliers

RUNNING = -1


class Iterate(NamedTuple):
    """What the driver needs to know of a method's state, and the rest of it in `inner`."""

    point: Point
    optimality: Array
    violation: Array
    phase: Array
    halt: Array  # RUNNING, or the status with which the method gives up
    evaluations: Array
    hessian_products: Array
    inner: Any

    @classmethod
    def at(cls, point: Point, optimality: Array, violation: Any, inner: Any) -> "Iterate":
        violation = jnp.asarray(violation, point.value.dtype)
        zero = jnp.int32(0)
        return cls(point, optimality, violation, zero, jnp.int32(RUNNING), zero, zero, inner)

    def halting(self, condition: Array, status: Any) -> "Iterate":
        """Give up with `status` where `condition` holds, unless an earlier reason stands."""
        first = condition & (self.halt == RUNNING)
        return self._replace(halt=jnp.where(first, jnp.asarray(status, jnp.int32), self.halt))

    def charged(self, evaluations: Any = 0, hessian_products: Any = 0) -> "Iterate":
        return self._replace(
            evaluations=self.evaluations + evaluations,
            hessian_products=self.hessian_products + hessian_products,
        )


class Duals(NamedTuple):
    """The multipliers at an iterate, and which constraints hold it."""

    multipliers: Multipliers
    active_bounds: Array
    active_ineq: Array


class Method(NamedTuple):
    """A method bound to a problem. `phases[iterate.phase]` takes the next step.

    `init` takes the evaluated start. A phase takes the iterate, the size of the objective's
    gradient near the start, and whether this lane is due: if not, its inner loops must not run.
    """

    init: Callable[[Point], Iterate]
    phases: tuple[Callable[[Iterate, Array, Array], Iterate], ...]
    duals: Callable[[Iterate], Duals]
    record: Callable[[Iterate], dict[str, Array]]
