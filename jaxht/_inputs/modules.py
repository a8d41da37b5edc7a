"""A start with leaves that are not variables, as Equinox and Flax NNX modules have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._jax import trees
from jaxht._jax.trees import PyTree, is_numbers


class HeldArgs(NamedTuple):
    """The fixed leaves travel beside `args`, so that their arrays are data and can be batched."""

    x0: Any
    args: Any


class Held(NamedTuple):
    """The leaves that stay fixed. The variables are the same tree, with None in their places."""

    structure: Any
    is_held: list[bool]
    leaves: list[Any]

    def joined(self, variables: PyTree, held: list[Any]) -> PyTree:
        own, others = iter(jax.tree.leaves(variables)), iter(held)
        return self.structure.unflatten([next(others if flag else own) for flag in self.is_held])

    def wrapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, held, args: function(self.joined(x, held), *args)

    def in_batch(self, shape: tuple[int, ...], is_mapped: bool) -> list[Any]:
        """The leaves, with the leading axes that the variables of a batch have."""
        arrays: Any = (jax.Array, np.ndarray) if shape else ()
        return [
            jnp.broadcast_to(a, shape + a.shape[is_mapped:]) if isinstance(a, arrays) else a
            for a in self.leaves
        ]


def split_start(start: PyTree, name: str) -> tuple[PyTree, Held | None]:
    """Outside a module an integer is a variable, as in `x0=[0, 0]`."""
    parts = jax.tree.leaves(start, lambda node: is_numbers(node) or _is_module(node))
    is_held = [flag for part in parts for flag in _flags(part)]
    if not any(is_held):
        return trees.read_floats(start, name), None
    leaves, structure = jax.tree.flatten(start, is_numbers)
    pairs = list(zip(leaves, is_held, strict=True))
    own = trees.read_floats({i: leaf for i, (leaf, flag) in enumerate(pairs) if not flag}, name)
    variables = jax.tree.unflatten(structure, [own.get(index) for index in range(len(leaves))])
    return variables, Held(structure, is_held, [leaf for leaf, flag in pairs if flag])


def _flags(part: Any) -> list[bool]:
    if not _is_module(part):
        return [callable(part) or trees.is_key(part)]
    return [
        _is_statistic(node) or not any(map(trees.is_inexact, jax.tree.leaves(leaf)))
        for node in jax.tree.leaves(part, lambda node: is_numbers(node) or _is_statistic(node))
        for leaf in jax.tree.leaves(node, is_numbers)
    ]


def _is_module(node: Any) -> bool:
    return any(cls.__module__.startswith(("equinox.", "flax.nnx.")) for cls in type(node).__mro__)


def _is_statistic(node: Any) -> bool:
    """NNX's running means are floats, but nothing to optimise."""
    return type(node).__name__ == "BatchStat" and _is_module(node)
