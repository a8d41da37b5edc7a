"""Constrained optimisation for JAX in which every iterate is feasible.

`jaxht.theory`, `jaxht.problems` and `jaxht.plot` (needs matplotlib) are imported on their own.
"""

from jaxht import _old_pickles  # noqa: F401
from jaxht._calls.least_squares import least_squares
from jaxht._calls.minimize import minimize
from jaxht._calls.minimize_batch import minimize_batch
from jaxht._calls.reduction import Reduction
from jaxht._calls.scipy_method import scipy_method
from jaxht._calls.sweep import SweepResult, sweep
from jaxht._optax.accelerated_tuner import accelerated_tuner
from jaxht._optax.high_order_tuner import high_order_tuner
from jaxht._optax.states import (
    AcceleratedTunerState,
    ConstrainedAcceleratedTunerState,
    ConstrainedHighOrderTunerState,
    HighOrderTunerState,
)
from jaxht._problem.result import History, Multipliers, Result, Status
from jaxht._tuner.gains import is_certified

__version__ = "0.3.0"

__all__ = [
    "AcceleratedTunerState",
    "ConstrainedAcceleratedTunerState",
    "ConstrainedHighOrderTunerState",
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
    "least_squares",
    "minimize",
    "minimize_batch",
    "scipy_method",
    "sweep",
]
