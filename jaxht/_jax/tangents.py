"""Tangents that may be symbolic zeros, as a `custom_jvp` rule with `symbolic_zeros` gets them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxht._jax.trees import PyTree


def is_zero(tangents: PyTree) -> bool:
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def zeros_like(tree: PyTree) -> PyTree:
    def zero(value: Array) -> Any:
        is_float = jnp.issubdtype(value.dtype, jnp.floating)
        return (
            jnp.zeros_like(value) if is_float else SymbolicZero(jax.typeof(value).to_tangent_aval())
        )

    return jax.tree.map(zero, tree)


def push_forward(function: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """The JVP in the leaves that move. The others' derivatives, perhaps infinite, are not taken."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [index for index, change in enumerate(changes) if not is_zero(change)]

    def of_moving(*values: Array) -> PyTree:
        given = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [given.get(i, v) for i, v in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
