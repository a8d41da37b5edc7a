"""What a solve was asked for, besides the problem."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxht._problem.problem import static
from jaxht._problem.result import Multipliers
from jaxht._problem.staged import Staged


def default_tolerances(eps: float) -> tuple[float, float, float]:
    """The error aimed at, the most that rounding may excuse, and the violation allowed."""
    if eps < 1e-12:
        return 1e-8, 1e-6, 1e-8
    return (1e-5, 1e-3, 1e-4) if eps < 1e-6 else (1e-2, 1e-1, 1e-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """What `minimize` was asked for. The static fields select the program that is compiled."""

    tol: Array  # for `optimality`, in the user's units
    relative_tol: Array  # for the termination rule's errors
    feasibility_tol: Array
    max_steps: Array
    gamma: Array | None
    beta: Array | None
    normaliser: Array | Staged | None
    nu0: Array | None
    multipliers: Multipliers | None
    has_tol: bool = static()  # whether the user gave it, which makes it a condition of success
    has_feasibility_tol: bool = static()
    method: str | None = static()
    gain: str = static()
    curvature: str | None = static()
    history: int = static()
    verbose: bool = static()
    hessian: str | None = static()
    # Is shown each step's result, and whether this lane took it.
    watch: Any = dataclasses.field(default=None, metadata={"static": True})

    @property
    def is_accelerated(self) -> bool:
        """Only that tuner rescales. The paper's works in the user's units, as its iterates must."""
        return self.method != "high_order_tuner"
