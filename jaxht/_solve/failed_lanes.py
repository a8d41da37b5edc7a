"""Derivatives of a failed solve: NaN if its output is used, and nothing if that is masked.

Reverse mode gives a masked lane a zero cotangent, but zero times its NaN Jacobian would still reach
the data that all lanes share. So a failed lane is differentiated at the numbers of one that has
succeeded, and its own NaN is added apart.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, precision, tangents, trees
from jaxht._jax.lanes import custom_vmap
from jaxht._jax.trees import PyTree


@custom_vmap
def _borrowed(success: Array, leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    """The leaves of a lane that has succeeded, and whether each is this lane's as well."""
    return leaves, [success] * len(leaves)


@_borrowed.def_vmap
def _borrowed_rule(size: int, is_mapped: list[Any], success: Array, leaves: list[Array]) -> Any:
    success, own = jnp.broadcast_to(success, (size,)), is_mapped[1]
    lanes = jnp.arange(size, dtype=jnp.int32)
    lanes = jnp.where(success, lanes, jnp.max(jnp.where(success, lanes, 0), initial=0))
    taken = [leaf[lanes] if mapped else leaf for leaf, mapped in zip(leaves, own, strict=True)]
    taken, are_own = _borrowed(jnp.any(success), taken)  # for a `vmap` around this one
    are_own = [
        kept & success if mapped else kept for kept, mapped in zip(are_own, own, strict=True)
    ]
    return (taken, are_own), (own, own)


def sheltered(success: Array, primals: PyTree, changes: PyTree) -> tuple[PyTree, PyTree]:
    """The point to differentiate at, and the tangents of its first leaves.

    What the lanes share stays shared.
    """
    leaves, structure = jax.tree.flatten(primals)
    taken, are_own = _borrowed(success, lax.stop_gradient(leaves))
    moves, of_moves = jax.tree.flatten(changes)
    for index, (leaf, is_own) in enumerate(zip(leaves, are_own, strict=True)):
        # Under `shard_map`, data that are the same on all devices must keep that type.
        if not loops.varying_axes(is_own) <= loops.varying_axes(leaf):
            is_own, taken[index] = True, leaf
        leaves[index] = trees.select(is_own, leaf, taken[index])
        if index < len(moves) and not _is_still(moves[index]):
            moves[index] = jnp.where(is_own, moves[index], 0)
    return jax.tree.unflatten(structure, leaves), jax.tree.unflatten(of_moves, moves)


def spoilt(success: Array, changes: PyTree, outputs: PyTree) -> PyTree:
    """The tangents of the outputs, which after a failure are NaN in every input that moves."""
    moving = [move for move in jax.tree.leaves(changes) if not _is_still(move)]

    def spoil(output: Array) -> Array:
        if _is_still(output) or not output.size:
            return output
        total = sum(jnp.sum(jnp.real(move)).astype(output.dtype) for move in moving)
        # No other primitive takes a transpose of its own in every version of JAX, and under `vmap`.
        nan = lax.custom_linear_solve(
            lambda vector: vector,
            loops.varied_like(jnp.broadcast_to(total, output.shape), success),
            lambda _, given: jnp.where(success, 0, jnp.full_like(given, jnp.nan)),
            lambda _, given: jnp.where(success | (given == 0), 0, jnp.full_like(given, jnp.nan)),
        )
        return jnp.where(success, output, 0) + nan

    return jax.tree.map(spoil, outputs)


def at_solution(function: Callable[..., PyTree], success: Array, *operands: PyTree) -> PyTree:
    """`function(*operands)`, with such derivatives, and with exact products in them."""
    wrapped = jax.custom_jvp(lambda _, given: function(*given))

    @precision.exact()
    def rule(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        point = sheltered(primals[0], primals[1], changes[1])
        moves = tangents.push_forward(lambda given: function(*given), *point)[1]
        return wrapped(*primals), spoilt(primals[0], changes[1], moves)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(success, operands)


def _is_still(change: Any) -> bool:
    return tangents.is_zero(change) or change.dtype == jax.dtypes.float0
