"""Tangents that may be symbolic zeros, as a `custom_jvp` rule with `symbolic_zeros` gets them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxht._jax import precision
from jaxht._jax.jaxprs import primitive_names
from jaxht._jax.loops import varying_axes
from jaxht._jax.trees import PyTree


def is_zero(tangents: PyTree) -> bool:
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def zeros_like(tree: PyTree) -> PyTree:
    def zero(value: Array) -> Any:
        if jnp.issubdtype(value.dtype, jnp.floating):
            return jnp.zeros_like(value)
        if jax.__version_info__ < (0, 8) and not varying_axes(value):
            return np.zeros(value.shape, jax.dtypes.float0)  # it cannot prune symbolic ones
        return SymbolicZero(jax.typeof(value).to_tangent_aval())

    return jax.tree.map(zero, tree)


def push_forward(function: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> Any:
    """`jax.jvp` in the leaves that move. The others' derivatives may be infinite."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [index for index, change in enumerate(changes) if not is_zero(change)]

    def of_moving(*values: Array) -> PyTree:
        given = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [given.get(i, v) for i, v in enumerate(leaves)])
        )

    def pushed(function: Callable[..., PyTree]) -> Any:
        return jax.jvp(function, [leaves[i] for i in moving], [changes[i] for i in moving])

    if "custom_lin" not in primitive_names(jax.make_jaxpr(lambda: pushed(of_moving))()):
        return pushed(of_moving)
    # That is a user's `custom_vjp`, whose backward rule JAX traces after we have returned.
    reverse_only = jax.custom_vjp(of_moving)
    reverse_only.defvjp(
        lambda *values: jax.vjp(of_moving, *values),
        precision.exact()(lambda pull_back, cotangent: pull_back(cotangent)),
    )
    return pushed(reverse_only)


def with_exact_rules(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, whose derivatives have exact products whenever they are taken."""
    wrapped = jax.custom_jvp(lambda *given: function(*given))
    rule = functools.partial(push_forward, lambda given: function(*given))
    wrapped.defjvp(precision.exact()(rule), symbolic_zeros=True)
    return wrapped(*operands)
