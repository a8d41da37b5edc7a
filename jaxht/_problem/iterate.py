"""The interface between a method and the loop that runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._problem.problem import Point
from jaxht._problem.result import Multipliers
from jaxht._problem.units import Units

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
    downhill: Any = None  # for a second-order method: the way off a saddle, or zeros
    residual: Any = None  # if the method wants it: the Lagrangian's gradient at the last review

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


class Evidence(NamedTuple):
    """What the verdict needs of an iterate. Rows are the equalities, then the inequalities."""

    residual: Array  # the gradient less the rows' forces; the bounds' are still in it
    rows: Array
    multipliers: Array
    jacobians: tuple[Any, Any]
    is_interior: bool = False  # the method nears its constraints without ever landing on them


class Inspection(NamedTuple):
    """What second derivatives say of a stationary point."""

    downhill: Array  # a feasible direction of negative curvature, or zeros
    newton_move: Array | None = None
    is_singular: Array | None = None  # to within rounding; None if the method cannot tell
    last_fall: Array | None = None  # of the objective, from a method that cannot


class Phase(NamedTuple):
    # It is told whether this lane is due: if not, its inner loops must not run.
    step: Callable[[Iterate, Array], Iterate]
    idle_steps: int | None = None  # without progress, after which the driver calls it stalled


class Method(NamedTuple):
    """A method bound to a problem and its units. `phases[iterate.phase]` takes the next step.

    Attributes:
        init: Takes the evaluated start, before units are known.
        revise: Takes new units, and whether they differ much. It is first called before any step.
        multipliers: Takes the sides of the active bounds, and returns them too.
        inspect: None for a first-order method. Takes the product with the Lagrangian's Hessian, a
            diagonal to add to it, the sides of the active bounds, and whether this lane is due.
    """

    init: Callable[[Point], Iterate]
    revise: Callable[[Iterate, Units, Array], Iterate]
    phases: tuple[Phase, ...]
    evidence: Callable[[Iterate], Evidence]
    multipliers: Callable[[Iterate, Array], tuple[Multipliers, Array]]
    record: Callable[[Iterate], dict[str, Array]]
    inspect: Callable[..., Inspection] | None = None
