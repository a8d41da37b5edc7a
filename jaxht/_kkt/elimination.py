"""The order of a sparse LDLᵀ factorisation and the pattern of its factor, fixed at trace time."""

import dataclasses
import functools

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import spilu

CROWDED = 10  # times √size: a node with more neighbours goes last, as in AMD
MOST_FOLDED = 12  # neighbours of a node that goes first; it joins them all to each other


class TooMuchFill(Exception):
    pass


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    """Nodes are renumbered in their order. L's entries below the diagonal are stored by columns."""

    place: np.ndarray  # of each node in the order
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(
        cls, graph: csr_array, early: np.ndarray, leaders: np.ndarray, most_entries: int
    ) -> "Elimination":
        """`graph` is symmetric. The `early` nodes, no two of them neighbours, go first if short.

        A node whose leader is not -1 comes after it.
        """
        place = np.argsort(_order(graph, early))
        order = np.argsort(np.where(leaders < 0, place, np.maximum(place, place[leaders] + 0.5)))
        below = scipy.sparse.triu(graph[order][:, order], 1, "csr")
        return cls(np.argsort(order).astype(np.int32), *_filled(below, most_entries))

    @property
    def size(self) -> int:
        return self.place.size

    @property
    def updates(self) -> int:
        """The multiplications of one factorisation."""
        counts = np.bincount(self.columns)
        return int(counts @ (counts + 1)) // 2

    def slots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where L keeps the entries between these pairs of distinct nodes."""
        columns, rows = np.sort([self.place[first], self.place[second]], axis=0)
        return self.slots_at(rows, columns)

    def slots_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = self.columns.astype(np.int64) * self.size + self.rows
        return np.searchsorted(keys, columns.astype(np.int64) * self.size + rows)

    @functools.cached_property
    def heights(self) -> np.ndarray:
        """Of each column in the elimination tree. Columns of one height do not touch each other."""
        heights, (children, tops) = [0] * self.size, np.unique(self.columns, return_index=True)
        for child, parent in zip(children.tolist(), self.rows[tops].tolist(), strict=True):
            heights[parent] = max(heights[parent], heights[child] + 1)
        return np.array(heights, np.int32)


def _order(graph: csr_array, early: np.ndarray) -> np.ndarray:
    degrees = np.diff(graph.indptr)
    is_last = degrees > CROWDED * np.sqrt(degrees.size)
    is_first = early & (degrees <= MOST_FOLDED) & ~is_last
    first, middle, last = map(np.flatnonzero, (is_first, ~is_first & ~is_last, is_last))
    cliques = graph[first][:, middle]
    rest = graph[middle][:, middle] + cliques.T @ cliques
    return np.concatenate([first, middle[_minimum_degree(rest)], last])


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """SuperLU's ordering. SciPy gives it only with a factor, so we ask for a nearly empty one."""
    size = graph.shape[0]
    if not size:
        return np.arange(0)
    matrix = (graph.astype(float) + 2.0 * size * scipy.sparse.eye_array(size)).tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factor = spilu(
        matrix,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _filled(below: csr_array, most_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """A column of L has the matrix's entries, and those of its children in the elimination tree."""
    starts, indices = below.indptr.tolist(), below.indices.tolist()
    inherited: dict[int, set[int]] = {}
    rows: list[int] = []
    counts = []
    for column in range(below.shape[0]):
        entries = inherited.pop(column, set())
        entries.update(indices[starts[column] : starts[column + 1]])
        entries.discard(column)
        rows += sorted(entries)
        counts.append(len(entries))
        if len(rows) > most_entries:
            raise TooMuchFill
        if entries:
            siblings = inherited.setdefault(rows[-len(entries)], entries)
            siblings |= entries
    return np.array(rows, np.int32), np.repeat(np.arange(len(counts), dtype=np.int32), counts)
