"""The states of the optax transformations. Checkpoints store their fields, so they never change."""

from typing import NamedTuple

import chex
from jax import Array

from jaxht._problem.result import public


@public
class HighOrderTunerState(NamedTuple):
    """The state of `high_order_tuner`.

    Attributes:
        count: Steps taken.
        nu: The paper's ν, like the parameters.
        normaliser: The (least) N of the last step; NaN if its gradient was not finite.
        pending_rate: The last step's γ/N if ν still awaits the next gradient, else 0.
    """

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have the method
    nu: chex.ArrayTree
    normaliser: Array
    pending_rate: Array


@public
class AcceleratedTunerState(NamedTuple):
    """The state of `accelerated_tuner`.

    Attributes:
        count: Steps taken.
        theta, value, gradient: The last accepted point. The parameters are the next one to try.
        nu, beta, normaliser: The paper's ν, β and N. β is NaN after a trial that was not finite.
        is_probing: Whether N is still falling from its first guess.
    """

    count: Array  # type: ignore[assignment]
    theta: chex.ArrayTree
    value: Array
    gradient: chex.ArrayTree
    nu: chex.ArrayTree
    beta: Array
    normaliser: Array
    is_probing: Array


@public
class ConstrainedHighOrderTunerState(NamedTuple):
    """The state of `high_order_tuner` with `eq` or `ineq`: `HighOrderTunerState`, and two more.

    Attributes:
        multipliers: The last step's, as one vector: those of `eq`, then those of `ineq`.
        violation: The most by which `params + updates` breaks a constraint.
    """

    count: Array  # type: ignore[assignment]
    nu: chex.ArrayTree
    normaliser: Array
    pending_rate: Array
    multipliers: Array
    violation: Array


@public
class ConstrainedAcceleratedTunerState(NamedTuple):
    """The state of `accelerated_tuner` with `eq` or `ineq`: `AcceleratedTunerState`, and two more.

    Attributes:
        multipliers: The last step's, as one vector: those of `eq`, then those of `ineq`.
        violation: The most by which `params + updates` breaks a constraint.
    """

    count: Array  # type: ignore[assignment]
    theta: chex.ArrayTree
    value: Array
    gradient: chex.ArrayTree
    nu: chex.ArrayTree
    beta: Array
    normaliser: Array
    is_probing: Array
    multipliers: Array
    violation: Array
