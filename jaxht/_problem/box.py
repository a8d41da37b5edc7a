"""The box, and how a gradient meets it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._jax.trees import PyTree, finite_or_zero
from jaxht._problem import tuning


class Box(NamedTuple):
    lower: PyTree
    upper: PyTree

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def clip(self, point: PyTree) -> PyTree:
        return jax.tree.map(clip, point, self.lower, self.upper)

    def clip_if_valid(self, x: Array) -> Array:
        return jnp.where(is_valid(*self), self.clip(x), x)

    def room(self, x: Array, gradient: Array) -> Array:
        """The distance to the bound that the gradient presses each variable against."""
        return jnp.where(gradient > 0, x - self.lower, self.upper - x)

    def toward_farther(self, x: Array) -> Array:
        """The move that takes each variable to the farther of its bounds."""
        return jnp.where(self.upper - x >= x - self.lower, self.upper - x, self.lower - x)


def clip(value: Array, lower: Array, upper: Array) -> Array:
    return jnp.minimum(jnp.maximum(value, lower), upper)


def is_valid(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def has_interior(box: Box) -> Array:
    """Where there are numbers enough between the bounds to stand clear of both."""
    eps = float(jnp.finfo(box.lower.dtype).eps)
    size = finite_or_zero(jnp.minimum(jnp.abs(box.lower), jnp.abs(box.upper)))
    return box.width > tuning.FEW_ULPS * eps * size


def inset(box: Box, scale: Array, margin: Array | float, origin: Array | float = 0) -> Box:
    """Each side moved in by this share of its scale, or of its own size, or of the width."""
    eps, width = float(jnp.finfo(scale.dtype).eps), box.width

    def by(side: Array) -> Array:
        size = finite_or_zero(jnp.abs(side))
        wanted = jnp.maximum(finite_or_zero(jnp.abs(side - origin)), scale)
        wanted = margin * jnp.minimum(wanted, width)
        return jnp.minimum(jnp.maximum(wanted, tuning.FEW_ULPS * eps * size), width / 2)

    return Box(box.lower + by(box.lower), box.upper - by(box.upper))


def projected_gradient(x: Array, gradient: Array, box: Box) -> Array:
    """`x - clip(x - gradient)`, in a form that a large x cannot round to zero."""
    return clip(gradient, x - box.upper, x - box.lower)


def is_blocked(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Where x is on a bound that the gradient presses it against."""
    return ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)) | (lower == upper)


def cap_blocked(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Make an infinite gradient finite where a bound holds x anyway, as for √x at 0."""
    held = is_blocked(x, gradient, lower, upper) & ~jnp.isfinite(gradient)
    huge = float(jnp.finfo(gradient.dtype).max) ** 0.25
    return jnp.where(held, jnp.where(gradient < 0, -huge, huge), gradient)
