"""A user's parameters and bounds, as one optax update sees them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._inputs.bounds import after_update, broadcast_box, read_bounds, split_bounds, update_into
from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box, cap_blocked, clip


class Parameters(NamedTuple):
    """One update's parameters and box. Arithmetic is done in `dtype`, at least float32."""

    params: PyTree
    box: Box | None
    dtype: Any

    @classmethod
    def of(cls, params: PyTree, bounds: Any) -> "Parameters | None":
        if params is None:
            raise ValueError("params is missing: call update(grads, state, params)")
        if not jax.tree.leaves(params):
            return None
        for leaf in jax.tree.leaves(params):
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                raise TypeError(f"params must be real floats, not {jnp.result_type(leaf)}")
        dtype = trees.working_dtype(params)
        box = None if bounds is None else broadcast_box(read_bounds(bounds, params), params)
        return cls(trees.cast_like(params, params), trees.cast(box, dtype), dtype)

    def widen(self, tree: PyTree) -> PyTree:
        return trees.cast(tree, self.dtype)

    def inside(self, tree: PyTree) -> PyTree:
        return self.widen(tree) if self.box is None else self.box.clip(self.widen(tree))

    def is_inside(self) -> Array:
        inside = self.inside(self.params)
        return trees.max_abs(jax.tree.map(jnp.subtract, inside, self.widen(self.params))) == 0

    def pushed_off(self, theta: PyTree, gradient: PyTree) -> PyTree:
        """Replace entries on a bound that are not finite, as for x log x, by a unit push off it."""
        if self.box is None:
            return self.widen(gradient)

        def repair(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            push = (x >= upper).astype(x.dtype) - (x <= lower).astype(x.dtype)
            g = cap_blocked(x, g, lower, upper)
            return jnp.where(jnp.isfinite(g) | ((x > lower) & (x < upper)), g, push)

        return jax.tree.map(repair, theta, self.widen(gradient), *self.box)

    def as_precise_as(self, gradient: PyTree) -> PyTree:
        """The parameters, with half precision widened where the gradient has more."""

        def widened(param: Array, slope: Array) -> Array:
            return _at_least(param, jnp.float32) if jnp.result_type(slope).itemsize > 2 else param

        return jax.tree.map(widened, self.params, gradient)

    def updates(self, target: PyTree, gradient: PyTree, nu: PyTree, is_lost: Array) -> PyTree:
        """In the gradient's precision, as optax's wrappers expect, or in ν's if that is more."""
        params, like = self.params, jax.tree.map(_at_least, self.as_precise_as(gradient), nu)
        if self.box is None:
            updates = trees.cast_like(jax.tree.map(jnp.subtract, target, self.widen(params)), like)
        else:
            dtypes = jax.tree.map(jnp.result_type, like)
            updates = jax.tree.map(update_into, params, target, *self.box, dtypes)
        return jax.tree.map(lambda update: jnp.where(is_lost, jnp.nan, update), updates)

    def stored(self, nu: PyTree, old: PyTree) -> PyTree:
        return trees.cast_like(nu, jax.tree.map(_at_least, self.params, old))


def _at_least(leaf: Array, like: Any) -> Array:
    own, other = jnp.result_type(leaf), jnp.result_type(like)
    return jnp.asarray(leaf, other if other.itemsize > own.itemsize else own)


def without_halves(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _at_least(leaf, jnp.float32), tree)


def is_finite(tree: PyTree) -> Array:
    return jnp.isfinite(trees.total(jax.tree.map(lambda leaf: 0 * leaf, tree)))


def checked_bounds(bounds: Any) -> Any:
    """Bounds that can be read at every update. What is wrong without the parameters raises now."""
    sides = split_bounds(bounds)
    if all(side is None or jax.tree_util.all_leaves([side]) for side in sides):
        read_bounds(sides, 0.0)
    return sides if isinstance(bounds, Iterator) else bounds


def shaped_like(nu0: PyTree, params: PyTree) -> PyTree:
    def fill(value: Any, part: PyTree) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, part)
        return jax.tree.map(lambda z: z + jnp.broadcast_to(value, z.shape).astype(z.dtype), zeros)

    if not jax.tree.leaves(params):
        return params
    try:
        return jax.tree.map(fill, trees.read_floats(nu0, "nu0"), params)
    except ValueError as error:
        raise ValueError(f"nu0 does not match the parameters: {error}") from None


def first_nu(point: PyTree, params: PyTree, bounds: Any) -> PyTree:
    """Its dtype is also the updates'. That is the widest where no other reaches the box."""
    if (parameters := Parameters.of(params, bounds)) is None:
        return point
    # A copy, because state that shared a buffer with the parameters could not be donated.
    nu = jax.tree.map(jnp.copy, trees.cast_like(parameters.inside(point), params))
    if parameters.box is None or trees.is_traced((parameters[:2], nu)):
        return nu

    def reaching(leaf: Array, param: Array, lower: Array, upper: Array) -> Array:
        nearest = clip(param.astype(lower.dtype), lower, upper)
        landing = after_update(param, update_into(param, nearest, lower, upper, param.dtype))
        is_outside = (landing.astype(lower.dtype) < lower) | (landing.astype(lower.dtype) > upper)
        return leaf.astype(float) if is_outside.any() else leaf

    return jax.tree.map(reaching, nu, parameters.params, *parameters.box)
