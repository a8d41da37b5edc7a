"""The order in which tables are read: that of the labels of x0, or none that could be wrong."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxht._inputs.pandas.tables import are_same, is_counting, is_table, pandas, to_array
from jaxht._inputs.tree_prefixes import path_text
from jaxht._jax.trees import PyTree

# The path of each table in x0, and its axes. It is plain, since a `Result` is pickled with it.
Labels = tuple[tuple[str, tuple[tuple[Hashable, ...], ...]], ...]
_WAY_OUT = "Reindex it, or pass its .to_numpy() to match by position."
_SHOWN = 4  # labels in a message


def labels_of(x0: PyTree) -> Labels:
    return tuple((path, tuple(map(tuple, x.axes))) for path, x in _leaves(x0) if is_table(x))


def remembered(labels: Any, x: PyTree) -> Labels:
    """From a `Result`. One that version 0.1.0 pickled has the axes in a row, with no paths."""
    if all(len(entry) == 2 and tuple(map(type, entry)) == (str, tuple) for entry in labels):
        return labels
    found = []
    for path, leaf in _leaves(x):
        for count in (2, 1):
            if tuple(map(len, labels[:count])) == np.shape(leaf)[-count:] != ():
                found.append((path, labels[:count]))
                labels = labels[count:]
                break
    return tuple(found)


def _leaves(tree: PyTree) -> list[tuple[str, Any]]:
    return [(path_text(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


class Axis(NamedTuple):
    labels: Any
    is_batch: bool  # whether it runs over the problems of a batch

    @property
    def is_numbering(self) -> bool:
        """Whether it has pandas's default labels, in any order. Unrelated axes share those."""
        return self.labels.dtype.kind in "iu" and is_counting(self.labels.sort_values())

    def has_labels_of(self, other: "Axis") -> bool:
        is_unrelated = self.is_batch != other.is_batch and self.is_numbering
        return not is_unrelated and are_same(self.labels, other.labels)

    def reorders(self, other: "Axis") -> bool:
        return not self.labels.equals(other.labels) and self.has_labels_of(other)


class Aligner:
    """Takes the tables of one call: first those that are like x, then the data."""

    def __init__(self, labels: Labels = (), x0: PyTree = None, is_mapped: bool = False) -> None:
        ranks = {path: np.ndim(leaf) for path, leaf in _leaves(x0) if hasattr(leaf, "ndim")}
        self._leaves: dict[str, list[Axis]] = {}
        for path, axes in labels:
            # A warm start may have gained a batch's axis since, or lost one.
            rank = ranks.get(path, len(axes))
            kept = map(pandas().Index, axes[max(len(axes) - rank, 0) :])
            self._leaves[path] = _axes(kept, is_mapped and rank <= len(axes))
        self._own = [axis for axes in self._leaves.values() for axis in axes]
        if any(axis.reorders(other) for axis in self._own for other in self._own):
            raise ValueError("x0 has the same labels in two orders; reindex it")
        self._like_x = list(self._own)
        self._first: dict[str, Any] = {}  # the last axis of the first table like x, at each path
        self._others: list[Axis] = []  # that x0 does not have
        self._moved: list[Axis] = []  # as they were given

    def like_x(self, name: str, tree: PyTree, is_mapped: list[bool]) -> PyTree:
        """Bounds or a point, as arrays. `is_mapped` has an entry for each leaf."""

        def read(path: str, table: Any, is_batch: bool) -> Any:
            for place, own in self._leaves.items():
                if place.startswith(path):
                    _check_fit(name + path, _axes(table.axes, is_batch), own)
            table = self._aligned(name + path, table, is_batch)
            labels = table.axes[-1]
            if _is_near(labels, first := self._first.setdefault(path, labels), True):
                raise ValueError(_mismatch(name + path, labels, first))
            self._like_x += _axes(table.axes, is_batch)
            array = to_array(table)
            return array.reshape(()) if array.shape == (1,) and not is_batch else array

        pairs = zip(_leaves(tree), is_mapped, strict=True)
        leaves = [read(path, x, is_batch) if is_table(x) else x for (path, x), is_batch in pairs]
        return jax.tree.unflatten(jax.tree.structure(tree), leaves)

    def data(self, name: str, leaves: list[Any], is_mapped: list[bool]) -> list[Any]:
        """The arguments of one function, with their tables in order."""
        pairs = list(zip(leaves, is_mapped, strict=True))
        arrays = [(x, is_batch) for x, is_batch in pairs if isinstance(x, np.ndarray | jax.Array)]
        lengths = {(n, is_batch and not i) for x, is_batch in arrays for i, n in enumerate(x.shape)}
        return [self._aligned(name, x, flag, lengths) if is_table(x) else x for x, flag in pairs]

    def check_unmoved(self, name: str, table: Any) -> None:
        """For a table that is paired with something that has no labels, so it cannot be moved."""
        if self._aligned(name, table, False) is not table:
            raise ValueError(f"{name} has the labels of x0 in another order. {_WAY_OUT}")

    def _aligned(self, name: str, table: Any, is_batch: bool, lengths: Any = ()) -> Any:
        """`lengths` are those of the plain arrays beside it, each with whether it is a batch's."""
        for number, axis in enumerate(_axes(table.axes, is_batch)):
            own = next(filter(axis.has_labels_of, self._own), None)
            if own is None:
                if any(map(axis.reorders, self._others)):
                    cause = "has labels that are given elsewhere in another order"
                    raise ValueError(f"{name} {cause}. {_WAY_OUT}")
                if not any(map(axis.has_labels_of, self._others)):
                    self._others.append(axis)
            elif axis.reorders(own):
                if not (axis.labels.is_unique and own.labels.is_unique):
                    raise ValueError(f"{name} repeats labels of x0 in another order. {_WAY_OUT}")
                has_array = (len(axis.labels), axis.is_batch) in lengths
                # Shuffled rows are numbered as x0 is by chance, unless the bounds are so too.
                is_vouched_for = any(axis.labels.equals(other.labels) for other in self._moved)
                if has_array and is_counting(own.labels) and not is_vouched_for:
                    raise ValueError(
                        f"{name} has the default labels of x0, shuffled, beside a plain array as "
                        f"long, so it may be in the order of either. {_WAY_OUT}"
                    )
                self._moved.append(axis)
                table = table.take(axis.labels.get_indexer(own.labels), axis=number)
        return table

    def doubt_of(self, name: str, given: Any) -> Callable[[Any], str | None]:
        """Tells why a table, `given` or one made from it, must not be matched by position."""
        misses = [(a, near) for a in given.axes if (near := self._nearly(a)) is not None]
        turned = [own for own in self._leaves.values() if _is_turned(given, own)]

        def doubt(table: Any) -> str | None:
            for labels, near in misses:
                if any(are_same(labels, kept) for kept in table.axes):
                    return _mismatch(name, labels, near)
            if any(_is_turned(table, own) for own in turned):
                return f"{name} has the labels of the rows of x0 on its columns. Transpose it."
            return None

        return doubt

    def _nearly(self, labels: Any) -> Any:
        """Other labels of the call, which these look like an attempt at."""
        like_x, others = ([axis.labels for axis in axes] for axes in (self._like_x, self._others))
        if any(map(labels.equals, like_x)):
            return None
        near = [other for other in like_x if _is_near(labels, other, True)]
        # Numbers and dates of data overlap for good reasons, as those of a series and its lag do.
        texts = [other for other in others if labels.dtype.kind == other.dtype.kind == "O"]
        return next(iter(near or [other for other in texts if _is_near(labels, other)]), None)


def _is_near(labels: Any, other: Any, is_strict: bool = False) -> bool:
    """Whether a label of both is in two places; if strict, whether some are shared and not all."""
    if len(labels) != len(other) or labels.equals(other) or any(map(is_counting, (labels, other))):
        return False
    ours, theirs = _spelt(labels), _spelt(other)
    is_shared = np.isin(ours, theirs)
    return bool(np.any((ours != theirs) & (is_shared.any() if is_strict else is_shared)))


def _axes(labels: Any, is_mapped: bool) -> list[Axis]:
    return [Axis(axis, is_mapped and number == 0) for number, axis in enumerate(labels)]


def _spelt(labels: Any) -> np.ndarray:
    """As text, since `read_csv` gives "2020" for 2020, and " a" for "a"."""
    if labels.nlevels > 1:
        return np.array([str(sorted(map(str, label))) for label in labels])
    return np.array([str(label).strip().casefold() for label in labels.astype(str)])


def _is_turned(table: Any, own: list[Axis]) -> bool:
    """Whether it is a square frame that has the shape of x0, but is like its transpose."""
    if table.shape != tuple(len(axis.labels) for axis in own) or table.ndim != 2:
        return False
    rows, columns = (axis.labels for axis in own)
    is_crossed = are_same(table.index, columns) and are_same(table.columns, rows)
    return is_crossed and not are_same(rows, columns)


def _check_fit(name: str, axes: list[Axis], own: list[Axis]) -> None:
    """Each axis must have the labels of the one that it is broadcast along."""
    variables = [axis for axis in own if not axis.is_batch]
    batch = next((axis for axis in own if axis.is_batch), None)
    places = dict(enumerate(reversed(variables)))
    for number, axis in enumerate(reversed(axes)):
        place = batch if axis.is_batch else places.get(number)
        if place is not None and are_same(axis.labels, place.labels):
            continue
        # A batch may have one problem for each variable.
        is_free = place is None and number and are_same(axis.labels, axes[-1].labels)
        if not is_free and any(axis.has_labels_of(other) for other in own):
            raise ValueError(
                f"{name} has the labels of one axis of x0 along another. Give it the axes of x0, "
                "or pass its .to_numpy() to match by position."
            )
        if place is not None and not is_counting(axis.labels) and not is_counting(place.labels):
            raise ValueError(_mismatch(name, axis.labels, place.labels))


def _mismatch(name: str, labels: Any, other: Any) -> str:
    ours, theirs = set(labels), set(other)
    extra = [label for label in labels if label not in theirs][:_SHOWN]
    lacking = [label for label in other if label not in ours][:_SHOWN]
    cause = f"has labels that do not match the others: it has {extra}, and lacks {lacking}"
    return f"{name} {cause}. {_WAY_OUT}"
