"""A problem over one flat vector, and the interface between a method and the driver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._parts import trees
from jaxht._parts.box import Box, cap_blocked
from jaxht._parts.result import Multipliers
from jaxht._parts.staged import Staged, linearize_gradient
from jaxht._parts.trees import PyTree

RUNNING = -1


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


class Point(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree

    @property
    def is_finite(self) -> Array:
        # 0 * NaN and 0 * inf are NaN, so one sum tests everything and cannot overflow.
        zeros = jax.tree.map(lambda x, g: 0 * x + 0 * g, self.x, self.gradient)
        return jnp.isfinite(self.value + trees.total(zeros))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise fun(x) in the box, with eq(x) = 0 and ineq(x) >= 0. Either may have no rows."""

    fun: Staged
    eq: Staged
    ineq: Staged
    box: Box
    has_bounds: bool = static()
    eps: float = static()

    @property
    def is_constrained(self) -> bool:
        return self.eq.size + self.ineq.size > 0

    @property
    def has_forward_mode(self) -> bool:
        return all(part.has_forward_mode for part in (self.fun, self.eq, self.ineq))

    def evaluate(self, x: Array) -> Point:
        value, gradient = jax.value_and_grad(self.fun)(x)
        if self.has_bounds:
            gradient = cap_blocked(x, gradient, *self.box)
        return Point(x, value, gradient)

    def lagrangian(self, x: Array, eq: Array, ineq: Array) -> Array:
        value = self.fun(x)
        for constraint, multipliers in ((self.eq, eq), (self.ineq, ineq)):
            if constraint.size:
                value -= multipliers @ constraint(x)
        return value

    def curvature(self, x: Array, eq: Any = None, ineq: Any = None) -> Callable[[Array], Array]:
        """The product with the Lagrangian's Hessian."""
        gradient = jax.grad(lambda point: self.lagrangian(point, eq, ineq))
        return linearize_gradient(gradient, x, self.has_forward_mode)


def default_tolerances(eps: float) -> tuple[float, float, float]:
    """The optimality aimed at, the optimality accepted if that is out of reach, and feasibility."""
    if eps < 1e-12:
        return 1e-8, 1e-6, 1e-8
    return (1e-5, 1e-3, 1e-4) if eps < 1e-6 else (1e-2, 1e-1, 1e-1)


def violation(eq: Array, ineq: Array) -> Array:
    worst = trees.max_abs((eq, jnp.minimum(ineq, 0)))
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """What `minimize` was asked for. The static fields select the program that is compiled."""

    aim: Array
    tol: Array
    feasibility_tol: Array
    max_steps: Array
    gamma: Array | None
    beta: Array | None
    normaliser: Array | Staged | None
    nu0: Array | None
    multipliers: Multipliers | None
    method: str | None = static()
    gain: str = static()
    curvature: str | None = static()
    history: int = static()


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
