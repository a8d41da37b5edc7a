"""JAX flattens a dict by its sorted keys, but a constraint may be written in the order typed."""

import collections
import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxht._jax import trees
from jaxht._jax.trees import PyTree


def typed_paths(tree: PyTree) -> list[str]:
    """Those of its leaves, with each dict in the order of its insertion."""
    paths: list[str] = []
    for path, node in jax.tree.leaves_with_path(tree, lambda n: _sorts(n) or trees.is_numbers(n)):
        ends = [""]
        if _sorts(node):
            ends = [f"[{key!r}]{end}" for key, child in node.items() for end in typed_paths(child)]
        paths += [jax.tree_util.keystr(path) + end for end in ends]
    return paths


def _sorts(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict)


def _typed_places(tree: PyTree, typed: list[str]) -> np.ndarray | None:
    """Where the flattened tree has its entries, in the typed order; None if that is JAX's."""
    pairs = jax.tree.leaves_with_path(tree, trees.is_numbers)
    sizes = {jax.tree_util.keystr(path): np.size(leaf) for path, leaf in pairs}
    typed = [path for path in typed if path in sizes]
    if len(typed) < len(sizes) or typed == list(sizes):
        return None
    ends = np.cumsum(list(sizes.values()))
    places = dict(zip(sizes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    return np.concatenate([places[path] for path in typed])


def check_order(name: str, matrix: Any, limits: Any, tree: PyTree, typed: list[str]) -> None:
    """Refuse limits on `matrix @ tree`, or on the tree, that mean another thing in the typed order.

    To follow the typed order would be wrong under `jit`, which loses it.
    """
    if (moved := _typed_places(tree, typed)) is None:
        return
    what = f"limits of {name} meet its values" if matrix is None else f"columns of {name} meet x"
    matrix = scipy.sparse.identity(moved.size) if matrix is None else matrix
    rows = functools.partial(_rows, matrix, limits)
    if trees.is_traced(matrix) or rows(moved) != rows(np.sort(moved)):
        keys = ", ".join(jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree))
        raise ValueError(
            f"The {what} in JAX's order, which sorts a dict's keys: {keys}. They were typed in "
            "another order. Write both in the sorted order, or use a collections.OrderedDict, "
            "whose order JAX keeps."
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
