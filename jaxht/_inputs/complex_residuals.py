"""A complex residual counts as two real ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxht._jax.trees import PyTree


class _Parts(NamedTuple):
    real: Any
    imag: Any


def as_real(residuals: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def split(leaf: Any) -> Any:
        return _Parts(jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else leaf

    return lambda *given: jax.tree.map(split, residuals(*given))


def joined(residuals: PyTree) -> PyTree:
    nodes, structure = jax.tree.flatten(residuals, lambda node: isinstance(node, _Parts))
    leaves = [jax.lax.complex(*node) if isinstance(node, _Parts) else node for node in nodes]
    return jax.tree.unflatten(structure, leaves)
