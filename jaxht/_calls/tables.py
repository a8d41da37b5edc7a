"""pandas objects as arrays, in the order of the variables' labels. pandas is never imported."""

import sys
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxht._jax.trees import PyTree

Labels = tuple[tuple[Hashable, ...], ...]  # of each labelled axis of x0


class Table(np.ndarray):
    """An array that also gives its columns, or a Series's entries, by name."""

    _source: Any = None  # arrays that are derived from this one have none

    @classmethod
    def of(cls, value: Any) -> Any:
        if not _is_table(value):
            return value
        table = _array(value).view(cls)
        table._source = value
        return table

    def __getitem__(self, key: Any) -> Any:
        first = key[0] if isinstance(key, list) and key else key
        if isinstance(first, str) and self._source is not None:
            return Table.of(self._source[key])
        is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(key))
        return (jax.numpy if is_traced else np).asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name == "values":
            return np.asarray(self)
        if self._source is None or name not in self._source:
            raise AttributeError(f"pandas objects in args arrive as arrays, which have no {name!r}")
        return self[name]

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype)


def _is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _array(table: Any) -> np.ndarray:
    """NumPy makes objects of nullable columns, and of booleans beside numbers."""
    array, dtypes = np.array(table), table.dtypes if table.ndim == 2 else [table.dtype]
    is_numeric = all(dtype.kind in "biuf" for dtype in dtypes)
    return table.to_numpy(float, na_value=np.nan) if is_numeric and array.dtype == object else array


def has_tables(tree: PyTree) -> bool:
    return "pandas" in sys.modules and any(map(_is_table, jax.tree.leaves(tree)))


def labels_of(x0: PyTree) -> Labels:
    return tuple(
        tuple(axis) for leaf in jax.tree.leaves(x0) if _is_table(leaf) for axis in leaf.axes
    )


def as_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _array(leaf) if _is_table(leaf) else leaf, tree)


def as_arguments(args: tuple[Any, ...], axes: Any) -> tuple[Any, ...]:
    """A table that is shared keeps its names. One that is batched is cut into plain rows."""

    def converted(axis: Any, part: PyTree) -> PyTree:
        return jax.tree.map(Table.of, part) if axis is None else as_arrays(part)

    try:
        return jax.tree.map(converted, axes, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(f"in_axes does not fit the arguments: {error}") from None


class Aligner:
    """Puts axes with the labels of x0 in its order, and refuses other labels in two orders."""

    def __init__(self, labels: Labels) -> None:
        self._own: list[Any] = []
        for axis in map(sys.modules["pandas"].Index, labels):
            if any(_is_reordered(axis, other) for other in self._own):
                raise ValueError("x0 has the same labels in two orders; reindex it")
            self._own.append(axis)
        self._names = [axis for axis in self._own if not _is_counting(axis)]
        self._seen: list[Any] = []

    def like_x(self, name: str, tree: PyTree) -> PyTree:
        def checked(table: Any) -> Any:
            table = self._aligned(name, table, self._own)
            last = table.axes[-1]
            if self._names and not _is_counting(last) and not any(map(last.equals, self._own)):
                raise ValueError(
                    f"{name} and x0 have different labels. Reindex one, or use .to_numpy() to "
                    "match them by position."
                )
            return table

        return as_arrays(
            jax.tree.map(lambda leaf: checked(leaf) if _is_table(leaf) else leaf, tree)
        )

    def data(self, args: PyTree) -> PyTree:
        """Rows of data may be numbered from 0 as x0 is, and have nothing to do with it."""
        return jax.tree.map(
            lambda leaf: self._aligned("args", leaf, self._names) if _is_table(leaf) else leaf, args
        )

    def _aligned(self, name: str, table: Any, orders: list[Any]) -> Any:
        for number, axis in enumerate(table.axes):
            order = next((order for order in orders if _is_reordered(axis, order)), None)
            if order is not None and axis.is_unique:
                table = table.take(axis.get_indexer(order), axis=number)
            elif order is not None or any(_is_reordered(axis, other) for other in self._seen):
                raise ValueError(
                    f"{name} has labels that are given elsewhere in another order. Reindex it, or "
                    "use .to_numpy() to match by position."
                )
            elif not _is_counting(axis) or name == "args":
                self._seen.append(axis)
        return table


def _is_reordered(axis: Any, other: Any) -> bool:
    if len(axis) != len(other) or axis.nlevels != other.nlevels or axis.equals(other):
        return False
    return bool(axis.isin(other).all() and other.isin(axis).all())


def _is_counting(axis: Any) -> bool:
    """Whether these are the labels that pandas gives when it is given none."""
    return axis.equals(sys.modules["pandas"].RangeIndex(len(axis)))
