"""One side of the bounds, or a normaliser, matched to the leaves of the variables."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxht._jax.trees import PyTree


def spread(name: str, side: Any, point: PyTree, path: tuple[Any, ...] = ()) -> list[Any]:
    """What `side`, which matches `point` or a prefix of it, says for each leaf of `point`."""
    count = len(jax.tree.leaves(point))
    if side is None or np.isscalar(side) or hasattr(side, "__array__"):
        return [side] * count
    if not count:  # optax.masked hides this part of the parameters
        return []
    # An NNX variable is a node that stands for its array.
    is_array = jax.tree_util.all_leaves([point]) or (count == 1 and hasattr(point, "__jax_array__"))
    if is_array and isinstance(side, list | tuple):
        return [side]
    if jax.tree_util.all_leaves([point]) and hasattr(side, "__jax_array__"):
        return jax.tree.leaves(side)
    (sides, side_node), (points, point_node) = _children(side), _children(point)
    names = [_name(key) for key in points]
    parts, label = None, name + path_text(path)
    if isinstance(side, list | tuple) and isinstance(point, list | tuple):
        parts = list(side) if len(side) == len(point) else None
    elif side_node == point_node and not jax.tree_util.all_leaves([side]):
        parts = list(sides.values())
    elif isinstance(side, Mapping) and not is_array:
        parts = _by_name(side, names, label)
    elif isinstance(side, list) and all(isinstance(name, int) for name in names):
        # NNX keeps a list of layers as a dict, without those that have no parameters.
        parts = _by_name({i: part for i, part in enumerate(side) if part is not None}, names, label)
    if parts is None:
        raise ValueError(
            f"The structure of {label} is {jax.tree.structure(side)}, but the variables have "
            f"{jax.tree.structure(point)}." + " None will do for no bound." * (name == "bounds")
        )
    pairs = zip(parts, points.items(), strict=True)
    return [
        entry for part, (key, child) in pairs for entry in spread(name, part, child, path + key)
    ]


def _by_name(side: Mapping[Any, Any], names: list[Any], label: str) -> list[Any]:
    """A key that is left out gets None."""
    if unknown := [key for key in side if key not in names]:
        raise ValueError(f"The key {unknown[0]!r} of {label} is not among {names}")
    return [side.get(name) for name in names]


def _children(node: Any) -> tuple[dict[tuple[Any, ...], Any], Any]:
    children, structure = jax.tree_util.tree_flatten_with_path(node, lambda part: part is not node)
    return dict(children), structure


def _name(path: tuple[Any, ...]) -> Any:
    """A dict's key, an attribute's name or a place in a list."""
    fields = ("key", "name", "idx")
    return next((getattr(key, f) for key in path for f in fields if hasattr(key, f)), None)


def path_text(path: tuple[Any, ...]) -> str:
    """The same for a dict's key and for the attribute that it stands for."""
    return "".join(f"[{_name((key,))!r}]" for key in path)
