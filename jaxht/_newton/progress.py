"""Telling a slow solve from one that only stirs rounding errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._tuner.accelerated import VALUE_ROUNDING


class Progress(NamedTuple):
    """The best value and error so far, and the steps since either last improved."""

    value: Array
    error: Array
    idle: Array

    @classmethod
    def at(cls, value: Array, error: Array) -> "Progress":
        return cls(value, error, jnp.int32(0))

    def after(self, value: Array, error: Array, eps: float) -> "Progress":
        lower = value < self.value - VALUE_ROUNDING * eps * jnp.abs(value)
        closer = error < self.error / 2
        return Progress(
            jnp.where(lower, value, self.value),
            jnp.where(lower | closer, error, self.error),
            jnp.where(lower | closer, 0, self.idle + 1),
        )
