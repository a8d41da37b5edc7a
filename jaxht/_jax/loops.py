"""Loops that also work inside `shard_map`.

There each array's type says over which mesh axes it varies, and a loop must keep its carry's type.
So a counter or a flag is marked as varying like the rest of the carry, which costs nothing to run.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

Tree = TypeVar("Tree")


def varying_axes(tree: Any) -> frozenset[Any]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def axes_of(aval: Any) -> frozenset[Any]:
    kind = getattr(aval, "manual_axis_type", None)
    return aval.vma if kind is None else kind.varying


def varied(tree: Tree, axes: frozenset[Any]) -> Tree:
    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - axes_of(jax.typeof(leaf)), key=str))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, tree) if axes else tree


def varied_like(tree: Tree, model: Any) -> Tree:
    return varied(tree, varying_axes(model))


def while_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    axes = varying_axes(start)
    return lax.while_loop(goes_on, lambda carry: varied(step(carry), axes), varied(start, axes))


def fori_loop(first: Any, stop: Any, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    axes = varying_axes(start)
    first = varied_like(first, stop)
    return lax.fori_loop(first, stop, lambda i, c: varied(step(i, c), axes), varied(start, axes))
