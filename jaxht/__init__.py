"""Constrained optimisation for JAX in which every iterate is feasible.

`jaxht.theory`, `jaxht.problems` and `jaxht.plot` (needs matplotlib) are imported on their own.
"""

from jaxht._front.batches import SweepResult, minimize_batch, sweep
from jaxht._front.minimize import minimize
from jaxht._methods.transformations import (
    AcceleratedTunerState,
    HighOrderTunerState,
    accelerated_tuner,
    high_order_tuner,
)
from jaxht._parts.gains import is_certified
from jaxht._parts.result import History, Multipliers, Result, Status
from jaxht._reduction.reduction import Reduction

__all__ = [
    "AcceleratedTunerState",
    "HighOrderTunerState",
    "History",
    "Multipliers",
    "Reduction",
    "Result",
    "Status",
    "SweepResult",
    "accelerated_tuner",
    "high_order_tuner",
    "is_certified",
    "minimize",
    "minimize_batch",
    "sweep",
]
