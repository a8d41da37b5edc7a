"""The paper's two examples, with the settings under which its figures can be reproduced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxht._optax.high_order_tuner import high_order_tuner

__all__ = ["Example", "circle", "circle_constraint", "circle_objective", "nesterov"]


class Example(NamedTuple):
    """A loss of one variable on an interval. The paper gives no gains: these are ours."""

    name: str
    loss: Callable[[Array], Array]
    bounds: tuple[float, float]
    optimum: float
    start: float
    gamma: float
    beta: float
    normaliser: float | None

    def iterates(self, *, bounded: bool, steps: int) -> Array:
        """θ₀ to θ_steps of Algorithm 2 (`bounded`) or Algorithm 1, in a plain optax loop."""
        bounds = self.bounds if bounded else None
        tuner = high_order_tuner(self.gamma, self.beta, bounds, normaliser=self.normaliser)

        def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
            theta, state = carry
            gradient = jax.grad(self.loss)(theta)
            # Algorithm 1 can leave the loss's domain, and the figure shows where it then drifts.
            gradient = jnp.where(jnp.isnan(gradient), 0, gradient)
            updates, state = tuner.update(gradient, state, theta, value_fn=self.loss, grad=gradient)
            return (optax.apply_updates(theta, updates), state), theta

        start = jnp.asarray(self.start, float)
        return lax.scan(step, (start, tuner.init(start)), length=steps + 1)[1]


def circle_objective(x: Array) -> Array:
    """log(e^x₁ + e^x₂), the objective of the paper's first example."""
    return jnp.logaddexp(x[0], x[1])


def circle_constraint(x: Array) -> Array:
    """The unit circle about (0, 4). The paper omits this h, but its p implies it."""
    return x[0] ** 2 + (x[1] - 4) ** 2 - 1


def _on_lower_half(theta: Array) -> Array:
    return circle_objective(jnp.stack([theta, 4 - jnp.sqrt(1 - theta**2)]))


def _nesterov_loss(theta: Array) -> Array:
    return jnp.logaddexp(theta, -theta) - jnp.log(2.0) + 1e-4 / 2 * (theta - 2) ** 2


circle = Example("The circle", _on_lower_half, (-1.0, 1.0), -0.047376771558525, 0.9, 5.0, 0.5, 2.0)
nesterov = Example(
    "Nesterov's problem", _nesterov_loss, (-1.0, 2.0), 1.999800046654e-4, 2.0, 5.0, 0.05, None
)
