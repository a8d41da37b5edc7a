"""An objective that is half a sum of squares, or of a robust loss of them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._problem.staged import Staged

# ρ(z) for a squared residual z, by SciPy's names.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def total_loss(loss: str, scale: Array, residuals: Array) -> Array:
    if loss == "linear":
        return residuals @ residuals / 2
    return scale**2 * jnp.sum(LOSSES[loss]((residuals / scale) ** 2)) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    residuals: Staged
    scale: Array  # of the residuals that count as outliers
    loss: str = dataclasses.field(metadata={"static": True})

    def value(self, residuals: Array) -> Array:
        return total_loss(self.loss, self.scale, residuals)

    def weights(self, residuals: Array) -> Array:
        """ρ′. The squares in these weights have the loss's gradient, and lie above it."""
        return jax.vmap(jax.grad(LOSSES[self.loss]))((residuals / self.scale) ** 2)
