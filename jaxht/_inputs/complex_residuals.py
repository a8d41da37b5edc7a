"""A complex residual counts as two real ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxht._jax.trees import PyTree


class _Parts(NamedTuple):
    real: Any
    imag: Any


def _is_parts(node: Any) -> bool:
    return isinstance(node, _Parts)


def as_real(residuals: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def split(leaf: Any) -> Any:
        return _Parts(jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else leaf

    return lambda *given: jax.tree.map(split, residuals(*given))


def has_parts(residuals: PyTree) -> bool:
    return any(map(_is_parts, jax.tree.leaves(residuals, _is_parts)))


def joined(residuals: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: jax.lax.complex(*node) if _is_parts(node) else node,
        residuals,
        is_leaf=_is_parts,
    )
