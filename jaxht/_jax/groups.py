"""Costly work under `vmap`, done on a CPU only for the lanes that need it, a group at a time.

A whole batch would do it in every lane while any is due, and on arrays too large for the cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import jaxprs, loops
from jaxht._jax.reductions import count_of

Carry = TypeVar("Carry")

GROUP_LANES = 32  # enough to hide the start of each kernel; half as many gain nothing more


def in_groups(
    change: Callable[[Carry, Array], Carry], value: Carry, due: Array, lanes: int = GROUP_LANES
) -> Carry:
    """`change(value, due)` in the lanes that are due. What the others get must be discarded."""
    if loops.varying_axes((value, due)):  # picking lanes would change the types that were traced
        return change(value, due)
    # `custom_vmap` cannot close over mapped data, so the trace's constants become operands.
    closed = jax.make_jaxpr(change)(value, due)
    (leaves, structure), data = jax.tree.flatten(value), list(closed.consts)

    def plain(due: Array, leaves: list[Array], data: list[Array]) -> list[Array]:
        return jaxprs.evaluate(closed.jaxpr, data, *leaves, due)

    mappable = jax.custom_batching.custom_vmap(plain)

    @mappable.def_vmap
    def _(size: int, is_mapped: list[Any], *operands: Any) -> tuple[list[Array], list[bool]]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        together = jax.vmap(plain, axes)
        if size < 2 * lanes:
            return together(*operands), [True] * len(leaves)

        def on_cpu(*operands: Any) -> list[Array]:
            return _due_lanes_changed(together, size, lanes, tuple(is_mapped), operands)

        return lax.platform_dependent(*operands, cpu=on_cpu, default=together), [True] * len(leaves)

    # A user's callbacks keep their order, and older versions of `custom_vmap` would drop them.
    return jax.tree.unflatten(structure, (plain if closed.effects else mappable)(due, leaves, data))


def _due_lanes_changed(
    together: Callable[..., list[Array]], size: int, width: int, is_mapped: Any, operands: Any
) -> list[Array]:
    due, leaves = jax.tree.map(
        lambda array, mapped: array if mapped else lax.broadcast(array, (size,)),
        operands[:2],
        is_mapped[:2],
    )
    due_first = jnp.argsort(~due).astype(jnp.int32)

    def take_turn(turn: Array, changed: list[Array]) -> list[Array]:
        # The last group may overlap the one before, and so every group reads the operands.
        lanes = lax.dynamic_slice_in_dim(due_first, turn * width, width)
        own = jax.tree.map(
            lambda array, mapped: array[lanes] if mapped else array, operands, is_mapped
        )
        pairs = zip(changed, together(*own), strict=True)
        return [array.at[lanes].set(new, unique_indices=True) for array, new in pairs]

    turns = (count_of(due) + width - 1) // width
    return loops.fori_loop(jnp.int32(0), turns, take_turn, leaves)
