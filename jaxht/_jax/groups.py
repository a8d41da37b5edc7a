"""Costly work under `vmap`, done on a CPU only for the lanes that need it, a group at a time.

A whole batch would do it in every lane while any is due, and on arrays too large for the cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import jaxprs, loops, platforms
from jaxht._jax.lanes import select_lanes
from jaxht._jax.reductions import count_of

Carry = TypeVar("Carry")

GROUP_LANES = 32  # enough to hide the start of each kernel; half as many gain nothing more


def in_groups(
    change: Callable[[Carry, Array], Carry], value: Carry, due: Array, lanes: int = GROUP_LANES
) -> Carry:
    """`change(value, due)` in the lanes that are due, given that one is."""
    # Picking lanes would change the types that were traced.
    if loops.varying_axes((value, due)) or not platforms.is_on_cpu():
        return select_lanes(due, change(value, due), value)
    # `custom_vmap` cannot close over mapped data, so the trace's constants become operands.
    closed = jax.make_jaxpr(change)(value, due)
    (leaves, structure), data = jax.tree.flatten(value), list(closed.consts)

    @jax.jit  # so that the loops around it map it only once
    def plain(due: Array, leaves: list[Array], data: list[Array]) -> list[Array]:
        return jaxprs.evaluate(closed.jaxpr, data, *leaves, due)

    def in_each(due: Array, leaves: list[Array], data: list[Array]) -> list[Array]:
        return select_lanes(due, plain(due, leaves, data), leaves)

    mappable = jax.custom_batching.custom_vmap(plain)

    @mappable.def_vmap
    def _(size: int, is_mapped: list[Any], *operands: Any) -> tuple[list[Array], list[bool]]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        if size < 2 * lanes:
            return jax.vmap(in_each, axes)(*operands), [True] * len(leaves)
        together = jax.vmap(plain, (0, 0, axes[2]))
        changed = _due_lanes_changed(together, size, lanes, tuple(is_mapped), operands)
        return changed, [True] * len(leaves)

    # A user's callbacks keep their order, and older versions of `custom_vmap` would drop them.
    return jax.tree.unflatten(
        structure, (in_each if closed.effects else mappable)(due, leaves, data)
    )


def _due_lanes_changed(
    together: Callable[..., list[Array]], size: int, width: int, is_mapped: Any, operands: Any
) -> list[Array]:
    due, leaves = jax.tree.map(
        lambda array, mapped: array if mapped else lax.broadcast(array, (size,)),
        operands[:2],
        is_mapped[:2],
    )
    # Past the lanes that are due come places outside the batch, which are never written.
    (order,) = jnp.nonzero(due, size=size + -size % width, fill_value=size)
    order = order.astype(jnp.int32)

    def take_turn(turn: Array, leaves: list[Array]) -> list[Array]:
        places = lax.dynamic_slice_in_dim(order, turn * width, width)
        lanes = jnp.where(places < size, places, places[0])

        def own(array: Array, mapped: bool = True) -> Array:
            return array.at[lanes].get(mode="promise_in_bounds") if mapped else array

        given = jax.tree.map(own, leaves), jax.tree.map(own, operands[2], is_mapped[2])
        pairs = zip(leaves, together(places < size, *given), strict=True)
        return [array.at[places].set(new, mode="drop") for array, new in pairs]

    turns = (count_of(due) + width - 1) // width
    return loops.fori_loop(jnp.int32(0), turns, take_turn, leaves)
