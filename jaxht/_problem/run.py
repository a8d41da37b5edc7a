"""A solve in progress, and the interface between a method and the loop that runs it."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxht._problem.problem import Point
from jaxht._problem.result import History, Multipliers

State = TypeVar("State")  # a method's own, which has an `ending` and a `scaling`

RUNNING = -1
RENEW = -1  # as a phase: go to the last one, once the loop has asked the method for them again


class Ending(NamedTuple):
    """What a result and its derivatives need of the last point."""

    multipliers: Multipliers
    side: Array  # of the bound that holds each variable, or 0
    is_active: Array  # for each inequality
    remark: Array  # on one variable, for the message


class Run(NamedTuple, Generic[State]):
    """What the solve would return if it stopped now, and the method's own state."""

    point: Point
    optimality: Array
    violation: Array
    steps: Array  # that led to the point; -1 until the start has been tested
    evaluations: Array
    hessian_products: Array
    status: Array
    phase: Array
    state: State
    history: History | None = None

    @classmethod
    def at(cls, point: Point, state: State) -> "Run[State]":
        unknown, zero = jnp.full_like(point.value, jnp.inf), jnp.int32(0)
        steps, status, phase = (jnp.int32(code) for code in (-1, RUNNING, RENEW))
        return cls(point, unknown, unknown, steps, zero, zero, status, phase, state)

    def charged(self, evaluations: Any = 0, hessian_products: Any = 0) -> "Run[State]":
        return self._replace(
            evaluations=self.evaluations + evaluations,
            hessian_products=self.hessian_products + hessian_products,
        )


def first_status(status: Array | int, *reasons: tuple[Any, Any]) -> Array:
    """`status`; or if that is RUNNING, the one beside the first condition that holds."""
    chosen: Any = jnp.int32(RUNNING)
    for condition, code in reversed(reasons):
        chosen = jnp.where(condition, jnp.asarray(code, jnp.int32), chosen)
    return jnp.where(status == RUNNING, chosen, status)


class Phase(NamedTuple):
    # It is told whether this lane is due: if not, its inner loops must not run.
    step: Callable[[Run, Array], Run]
    group: int = 0  # a batch then takes only the lanes that are due, so many at a time


class Method(NamedTuple, Generic[State]):
    """`phases(state)[run.phase]` takes the next step. The last phase tests, and alone ends a solve.

    What `phases` computes from the state is kept until a step asks to RENEW it.
    """

    start: Callable[[Array], Run[State]]
    phases: Callable[[State], tuple[Phase, ...]]
    record: Callable[[State], dict[str, Array]]  # for the history
