"""What the earlier links of an `optax.chain` have done to the gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.trees import PyTree
from jaxht._problem.problem import Point

SAME_GRADIENT = 0.75  # two that differ by under eps to this power differ only in rounding
# Noise or weight decay can oppose the gradient too, so a reversal is known by its shape.
CHANCE = 1e-3  # with which noise may have that shape
MOST_MISFIT = 1e-2  # sin² of the angle to it; minibatches are far more alike than noise is
SIGNIFICANT = 1e-3  # of the largest entry; in smaller ones Adam's ε shows
LARGEST_RATE = 0.5  # entries of one size that are larger come from `scale_by_adam` or `clip`


class Chain(NamedTuple):
    has_altered: Array
    is_frozen: PyTree

    @classmethod
    def between(cls, own: PyTree, given: PyTree) -> "Chain":
        eps = float(jnp.finfo(trees.working_dtype(own)).eps)
        # Entries that are not finite count as large, so a link that mends them is noticed.
        pair = own, given
        own, given = jax.tree.map(lambda g: jnp.nan_to_num(g, nan=1, posinf=1, neginf=-1), pair)
        difference = trees.max_abs(jax.tree.map(jnp.subtract, given, own))
        is_frozen = jax.tree.map(lambda raw, new: (new == 0) & (raw != 0), own, given)
        return cls(difference > eps**SAME_GRADIENT * trees.max_abs(own), is_frozen)

    def holding(self, new: PyTree, held: PyTree) -> PyTree:
        return jax.tree.map(jnp.where, self.is_frozen, held, new)


def check_sign(count: Array, own: PyTree, given: PyTree, params: PyTree) -> Array:
    """Whether the first `given` is an optimizer's step: SGD's −rate·g, or Adam's −rate·sign(g)."""

    def is_reversed() -> Array:
        least = SIGNIFICANT * trees.max_abs(own)
        counts = jax.tree.map(lambda g, u: (jnp.abs(g) > least) & (u != 0), own, given)
        step = jax.tree.map(jnp.negative, given)
        is_sgd = _is_along(step, own, counts)
        is_adam = _is_small_sign(step, own, counts)
        is_decay = _is_along(jax.tree.map(jnp.subtract, given, own), params, counts)
        return (is_sgd | is_adam) & ~is_decay

    return _refuse(count == 0, is_reversed)


def check_rise(count: Array, first: Point, second: Point) -> Array:
    """The same from values alone: the first step was Adam's, and the loss rose along it."""

    def is_reversed() -> Array:
        given, move = first.gradient, jax.tree.map(jnp.subtract, second.x, first.x)
        counts = jax.tree.map(lambda u: u != 0, given)
        should_fall = (trees.dot(given, move) < 0) & (trees.dot(second.gradient, move) < 0)
        is_decay = trees.dot(second.x, second.x) < trees.dot(first.x, first.x)
        has_risen = second.value > first.value
        return should_fall & has_risen & _is_small_sign(given, given, counts) & ~is_decay

    return _refuse(count == 1, is_reversed)


def _is_small_sign(step: PyTree, gradient: PyTree, counts: PyTree) -> Array:
    signs = jax.tree.map(jnp.sign, gradient)
    return _is_along(step, signs, counts) & (trees.max_abs(step) < LARGEST_RATE)


def _is_along(vector: PyTree, model: PyTree, counts: PyTree) -> Array:
    """Whether it is a positive multiple of `model`, in the entries that count, and not by chance.

    A random direction in n dimensions is within an angle φ with a chance of about sin(φ)ⁿ⁻¹.
    """

    def unit(tree: PyTree) -> PyTree:
        tree = jax.tree.map(lambda leaf, kept: jnp.where(kept, leaf, 0), tree, counts)
        size = jnp.sqrt(trees.dot(tree, tree))
        return jax.tree.map(lambda leaf: leaf / jnp.where(size > 0, size, 1), tree)

    chord = jax.tree.map(jnp.subtract, unit(vector), unit(model))
    misfit = trees.dot(chord, chord)
    freedom = trees.total(trees.cast(counts, misfit.dtype)) - 1
    return (freedom > 0) & (misfit < jnp.minimum(CHANCE ** (2 / freedom), MOST_MISFIT))


def _refuse(is_due: Array, is_reversed: Callable[[], Array]) -> Array:
    """Raises if it can. Under `jit` that would take a callback, which cannot be exported."""
    if trees.is_traced(is_due):
        return when(is_due, lambda _: is_reversed(), jnp.zeros_like(is_due))
    found = is_reversed() if is_due else jnp.bool_(False)
    if not trees.is_traced(found) and found:
        raise ValueError(
            "An earlier link of the chain reverses the gradient's sign, so this tuner would go "
            "uphill. Remove optax.adam, optax.sgd or the like: the tuner is itself the optimizer. "
            "For Adam's scaling, use optax.scale_by_rms()."
        )
    return found
