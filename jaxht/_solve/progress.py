"""Telling a slow solve from one that only stirs rounding errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._tuner.accelerated import VALUE_ROUNDING


class Progress(NamedTuple):
    """The best value and errors so far, and the steps since any last improved."""

    value: Array
    errors: Array
    idle: Array
    drowned: Array  # steps that have only chased what rounding hides

    @classmethod
    def unknown(cls, like: Array) -> "Progress":
        most = float(jnp.finfo(like.dtype).max)
        return cls(
            jnp.full((), most, like.dtype),
            jnp.full(2, most, like.dtype),
            jnp.int32(0),
            jnp.int32(0),
        )

    def after(self, value: Array, errors: Array, is_drowned: Array, eps: float) -> "Progress":
        lower = value < self.value - VALUE_ROUNDING * eps * jnp.abs(value)
        closer = errors < self.errors / 2
        return Progress(
            jnp.where(lower, value, self.value),
            jnp.where(lower | closer, errors, self.errors),
            jnp.where(lower | jnp.any(closer), 0, self.idle + 1),
            self.drowned + is_drowned.astype(jnp.int32),
        )
