"""Control flow that sees a whole `vmap` batch, so that work no lane needs is skipped."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxht._jax.loops import varied, varying_axes
from jaxht._jax.reductions import sum_of
from jaxht._jax.trees import select

Carry = TypeVar("Carry")


@custom_vmap
def _mean_over_lanes(share: Array) -> Array:
    return share


@_mean_over_lanes.def_vmap
def _mean_over_lanes_rule(size: int, is_mapped: list[bool], share: Array) -> tuple[Array, bool]:
    return _mean_over_lanes(sum_of(share) / max(size, 1) if is_mapped[0] else share), False


@custom_vmap
def sum_over_lanes(value: Array) -> Array:
    return value


@sum_over_lanes.def_vmap
def _sum_over_lanes_rule(size: int, is_mapped: list[bool], value: Array) -> tuple[Array, bool]:
    return sum_over_lanes(jnp.sum(value, axis=0, dtype=value.dtype)), False


def share_of_lanes(condition: Array) -> Array:
    """The fraction of lanes in which `condition` holds, the same in every lane."""
    return _mean_over_lanes(condition.astype(jnp.float32))


def any_lane(condition: Array) -> Array:
    return share_of_lanes(condition) > 0


@custom_vmap
def _select_leaves(is_due: Array, new: list[Array], old: list[Array]) -> list[Array]:
    return new


@_select_leaves.def_vmap
def _select_leaves_rule(
    size: int, is_mapped: list[Any], is_due: Array, new: list[Array], old: list[Array]
) -> tuple[list[Array], list[bool]]:
    axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
    return jax.vmap(select, axes, axis_size=size)(is_due, new, old), [True] * len(new)


def select_lanes(is_due: Array, new: Carry, old: Carry) -> Carry:
    """`new` in the lanes that are due, given that one is. Without `vmap` it compiles to nothing."""
    (new_leaves, structure), old_leaves = jax.tree.flatten(new), jax.tree.leaves(old)
    changed = [i for i, leaf in enumerate(new_leaves) if leaf is not old_leaves[i]]
    chosen = _select_leaves(
        is_due,
        varied([new_leaves[i] for i in changed], varying_axes((is_due, old))),
        [old_leaves[i] for i in changed],
    )
    for index, leaf in zip(changed, chosen, strict=True):
        new_leaves[index] = leaf
    return jax.tree.unflatten(structure, new_leaves)


@custom_vmap
def as_shared_as(model: Array, value: Array) -> Array:
    """`value`; or where the lanes share `model`, the mean of its finite entries over the lanes."""
    return value


@as_shared_as.def_vmap
def _as_shared_as_rule(
    size: int, is_mapped: list[bool], model: Array, value: Array
) -> tuple[Array, bool]:
    if is_mapped[0]:
        return value, is_mapped[1]
    known = jnp.isfinite(value)
    count = jnp.maximum(jnp.sum(known.astype(value.dtype), axis=0), 1)
    return as_shared_as(model, jnp.sum(jnp.where(known, value, 0), axis=0) / count), False


def when(condition: Array, change: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`change(value) if condition else value`; a mapped `lax.cond` would always run `change`."""
    axes = varying_axes((condition, value))
    value = varied(value, axes)
    return lax.cond(
        any_lane(condition), lambda: select_lanes(condition, change(value), value), lambda: value
    )
