"""Finding pandas objects, and their values as arrays. pandas is never imported."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxht._inputs.rounding import without_wrapping
from jaxht._jax.trees import PyTree


def pandas() -> Any:
    """For those who hold a table, so that the user has imported it."""
    return sys.modules["pandas"]


def is_table(value: Any) -> bool:
    module = sys.modules.get("pandas")
    return module is not None and isinstance(value, (module.Series, module.DataFrame))


def has_tables(tree: PyTree) -> bool:
    return "pandas" in sys.modules and any(map(is_table, jax.tree.leaves(tree)))


def to_array(table: Any) -> np.ndarray:
    """NumPy makes objects of nullable columns, and of booleans beside numbers."""
    array = np.array(table)
    if array.dtype != object:
        return without_wrapping(array)
    dtypes = table.dtypes if table.ndim == 2 else [table.dtype]
    is_numeric = all(dtype.kind in "biuf" for dtype in dtypes)
    return table.to_numpy(float, na_value=np.nan) if is_numeric else array


def as_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: to_array(leaf) if is_table(leaf) else leaf, tree)


def is_counting(axis: Any) -> bool:
    """Whether these are the labels that pandas gives when it is given none."""
    return axis.equals(pandas().RangeIndex(len(axis)))


def are_same(labels: Any, other: Any) -> bool:
    """Whether two axes have the same labels, in any order."""
    if len(labels) != len(other) or labels.nlevels != other.nlevels:
        return False
    return labels.equals(other) or bool(labels.isin(other).all() and other.isin(labels).all())


def map_nested(function: Callable[[Any], Any], value: Any) -> Any:
    """Through tuples, lists and dicts. Unlike `jax.tree.map`, it does not sort a dict."""
    if type(value) in (tuple, list):
        return type(value)(map_nested(function, entry) for entry in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map_nested(function, entry) for entry in value)
    if type(value) is dict:
        return {key: map_nested(function, entry) for key, entry in value.items()}
    return function(value)
