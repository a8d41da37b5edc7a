"""What JAX can say of a function's derivatives without running it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax.jaxprs import primitive_names
from jaxht._jax.trees import PyTree


def linearize_gradient(
    gradient: Callable[[PyTree], PyTree], x: PyTree, forward: bool
) -> Callable[[PyTree], PyTree]:
    """The Hessian-vector product at x. Reverse mode serves as well, the Hessian being symmetric."""
    if forward:
        return jax.linearize(gradient, x)[1]
    pull_back = jax.vjp(gradient, x)[1]
    return lambda vector: pull_back(vector)[0]


def supports_forward_mode(function: Callable[[PyTree], Any], x: PyTree) -> bool:
    return not any("custom_vjp" in n for n in primitive_names(jax.make_jaxpr(function)(x)))


def has_constant_jacobian(function: Callable[..., Array], x: Array, *varying: PyTree) -> bool:
    """Whether the Jacobian in x provably depends on neither x nor `varying`.

    `vmap` tracks dependence exactly, and refuses `out_axes=None` for an output that depends on a
    mapped input.
    """

    def pulled_back(point: Array, *rest: PyTree) -> Array:
        value, pull_back = jax.vjp(lambda y: function(y, *rest), point)
        return pull_back(jnp.ones(value.shape, value.dtype))[0]

    stacked = jax.tree.map(functools.partial(jnp.expand_dims, axis=0), (x, *varying))
    try:
        jax.eval_shape(jax.vmap(pulled_back, out_axes=None), *stacked)
    except (ValueError, NotImplementedError):  # the second is a callback that cannot be mapped
        return False
    return True
