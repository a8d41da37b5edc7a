"""JAX flattens a dict by its sorted keys, but a matrix may be written for the order typed."""

import collections
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxht._jax import trees
from jaxht._jax.trees import PyTree

KeyPath = tuple[Hashable, ...]


def typed_paths(tree: PyTree) -> list[KeyPath]:
    """Those of its leaves, with each dict in the order of its insertion."""
    paths: list[KeyPath] = []
    for path, node in jax.tree.leaves_with_path(tree, lambda n: _sorts(n) or trees.is_numbers(n)):
        if _sorts(node):
            for key, child in node.items():
                paths += [(*path, jax.tree_util.DictKey(key), *rest) for rest in typed_paths(child)]
        else:
            paths.append(path)
    return paths


def _sorts(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict)


def check_column_order(
    name: str, matrix: Any, limits: tuple[Any, Any], leaves: dict[Any, Any], typed: list[KeyPath]
) -> None:
    """Refuse a constraint that has another meaning in the typed order than in that of `leaves`.

    To follow the typed order would be wrong in a warm start or under `jit`, which both lose it.
    """
    typed = [path for path in typed if path in leaves]
    if len(typed) < len(leaves) or typed == list(leaves):  # a warm start's paths are a Result's
        return
    ends = np.cumsum([np.size(leaf) for leaf in leaves.values()])
    places = dict(zip(leaves, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    moved = np.concatenate([places[path] for path in typed])
    if trees.is_traced(matrix) or _rows(matrix, limits, moved) != _rows(
        matrix, limits, sorted(moved)
    ):
        names = ", ".join("x" + jax.tree_util.keystr(path) for path in leaves)
        raise ValueError(
            f"The columns of {name} meet x in JAX's order, which sorts a dict's keys: {names}. "
            "x0 has another order. Write x0 and the columns in the sorted order, or make x0 a "
            "collections.OrderedDict, whose order JAX keeps."
        )


def _rows(matrix: Any, limits: tuple[Any, Any], columns: Any) -> set[Hashable]:
    """Each with its limits, when the matrix's columns stand for these entries of x."""
    entries, count = scipy.sparse.coo_array(matrix), matrix.shape[0]
    places = entries.row, np.asarray(columns)[entries.col]
    rows = scipy.sparse.csr_array((entries.data, places), entries.shape).tolil()
    # A traced limit is known to equal only itself.
    known = (np.arange(np.size(side)) if trees.is_traced(side) else side for side in limits)
    lower, upper = (np.broadcast_to(np.ravel(side), count).tolist() for side in known)
    return set(zip(map(tuple, rows.rows), map(tuple, rows.data), lower, upper, strict=True))
