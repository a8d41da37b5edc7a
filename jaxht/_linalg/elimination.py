"""The order of a sparse LDLᵀ factorisation and the pattern of its factor, fixed at trace time."""

import array
import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from jaxht._jax import platforms
from jaxht._linalg.dissection import separator_depths

CROWDED = 10  # times √size: a node with more neighbours goes last, as in AMD
MOST_FOLDED = 12  # neighbours of a node that goes first; it joins them all to each other
# SuperLU's ordering can take minutes on a graph that fills in, if it has more nodes than this.
ALWAYS_QUICK = 1000
FILLED = 0.05  # a graph whose nodes each reach this share of the others will fill in completely
WORTH_DISSECTING = 10_000_000  # updates; below that it has not been seen to beat minimum degree
PER_HEIGHT = 1_000_000  # updates that an accelerator could make while it waits for one column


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
        first, middle, last, rest = _parts(graph, early)

        def planned(of_middle: np.ndarray) -> list[Elimination]:
            place = np.argsort(np.concatenate([first, middle[of_middle], last]))
            after_leaders = np.maximum(place, place[leaders] + 0.5)
            order = np.argsort(np.where(leaders < 0, place, after_leaders))
            filled = _filled(scipy.sparse.triu(graph[order][:, order], 1, "csr"), most_entries)
            return [cls(np.argsort(order).astype(np.int32), *filled)] if filled else []

        rough = _up_to_a_dense_core(rest)
        plans = [] if rough is None else planned(rough)
        if rough is not None and not plans:
            raise TooMuchFill
        plans += planned(_minimum_degree(rest))
        per_height = 0 if platforms.is_on_cpu() else PER_HEIGHT
        if per_height or all(plan.updates > WORTH_DISSECTING for plan in plans):
            plans += planned(_nested_dissection(rest))
        if not plans:
            raise TooMuchFill
        return min(plans, key=lambda plan: plan.updates + per_height * plan.height)

    @property
    def size(self) -> int:
        return self.place.size

    @property
    def updates(self) -> int:
        """The multiplications of one factorisation."""
        counts = np.bincount(self.columns)
        return int(counts @ (counts + 1)) // 2

    @property
    def height(self) -> int:
        """Of the elimination tree: the most columns that must follow each other."""
        heights = [0] * (self.size + 1)
        for child, parent in enumerate(self.parents.tolist()):
            heights[parent] = max(heights[parent], heights[child] + 1)
        return heights[-1]

    def slots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where L keeps the entries between these pairs of distinct nodes."""
        columns, rows = np.sort([self.place[first], self.place[second]], axis=0)
        return self.targets(rows, columns)

    def targets(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The slots of these entries. Those of D follow those of L."""
        below = np.searchsorted(self._keys, self._key(rows, columns))
        return np.where(rows == columns, self.rows.size + rows, below)

    def slots_if_any(self, rows: np.ndarray, columns: np.ndarray, absent: int) -> np.ndarray:
        """The same, where entries may be zeros of the factor, or lie beyond its last node."""
        slots = self.targets(rows, columns)
        is_below = self._keys.take(slots, mode="clip") == self._key(rows, columns)
        return np.where(np.where(rows == columns, rows < self.size, is_below), slots, absent)

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return columns.astype(np.int64) * (self.size + 1) + rows

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        """Of L's entries, and a last that is above all."""
        return np.append(self._key(self.rows, self.columns), (self.size + 1) ** 2)

    def listed(self, is_listed: np.ndarray) -> tuple[np.ndarray, ...]:
        """In these columns, each pair of entries updates the entry that joins their rows.

        Returns the slots of that entry, of the lower and the upper one, and of their pivot.
        """
        slots = np.flatnonzero(is_listed[self.columns]).astype(np.int32)
        counts = slots + 1 - np.searchsorted(self.columns, self.columns[slots])
        lower = np.repeat(slots, counts)
        upper = lower + 1 + np.arange(lower.size) - np.repeat(np.cumsum(counts), counts)
        targets = self.targets(self.rows[lower], self.rows[upper])
        return targets, lower, upper, self.rows.size + self.columns[lower]

    @functools.cached_property
    def parents(self) -> np.ndarray:
        """In the elimination tree. That of a root is `size`."""
        children, tops = np.unique(self.columns, return_index=True)
        parents = np.full(self.size, self.size)
        parents[children] = self.rows[tops]
        return parents


def _parts(graph: csr_array, early: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """The nodes that go first, in the middle and last; and the middle's graph after the first."""
    degrees = np.diff(graph.indptr)
    is_last = degrees > CROWDED * np.sqrt(degrees.size)
    is_first = early & (degrees <= MOST_FOLDED) & ~is_last
    first, middle, last = map(np.flatnonzero, (is_first, ~is_first & ~is_last, is_last))
    cliques = graph[first][:, middle]
    return first, middle, last, csr_array(graph[middle][:, middle] + cliques.T @ cliques)


def _nested_dissection(graph: csr_array) -> np.ndarray:
    depths = separator_depths(graph)
    is_leaf, places = np.isinf(depths), np.zeros(depths.size)
    places[is_leaf] = np.argsort(_minimum_degree(graph[is_leaf][:, is_leaf]))
    return np.lexsort((places, -depths))


def _up_to_a_dense_core(graph: csr_array) -> np.ndarray | None:
    """A rough minimum-degree order, if the graph fills in while it is still large; else None.

    Each round eliminates all the nodes that have fewer neighbours than any of their neighbours.
    """
    nodes, order = np.arange(graph.shape[0]), list[np.ndarray]()
    if nodes.size <= ALWAYS_QUICK or _mean_bandwidth(graph) < FILLED * nodes.size:
        return None
    graph = csr_array(graph + scipy.sparse.eye_array(nodes.size), dtype=bool)
    ties = np.random.default_rng(0).random(nodes.size)
    while nodes.size > ALWAYS_QUICK:
        degrees = np.diff(graph.indptr) + ties[nodes]
        if graph.nnz > FILLED * nodes.size**2:
            return np.concatenate([*order, nodes[np.argsort(degrees)]])
        goes = degrees == np.minimum.reduceat(degrees[graph.indices], graph.indptr[:-1])
        cliques = graph[goes][:, ~goes]
        order.append(nodes[goes])
        graph, nodes = (graph[~goes][:, ~goes] + cliques.T @ cliques).tocsr(), nodes[~goes]
    return None


def _mean_bandwidth(graph: csr_array) -> float:
    """Of an order that is quick to find, which bounds the fill of a good one."""
    place = np.argsort(reverse_cuthill_mckee(scipy.sparse.csr_matrix(graph), symmetric_mode=True))
    (rows, columns), widths = graph.nonzero(), np.zeros(place.size, int)
    np.maximum.at(widths, rows, place[rows] - place[columns])
    return float(widths.mean())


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


def _filled(below: csr_array, most_entries: int) -> tuple[np.ndarray, np.ndarray] | None:
    """A column of L has the matrix's entries, and those of its children in the elimination tree."""
    starts, indices = below.indptr.tolist(), below.indices.tolist()
    inherited: dict[int, set[int]] = {}
    rows = array.array("i")
    size, counts = below.shape[0], []
    for column in range(size):
        entries = inherited.pop(column, set())
        entries.update(indices[starts[column] : starts[column + 1]])
        entries.discard(column)
        # A column joins all of its rows to each other.
        if len(rows) + len(entries) * (len(entries) + 1) // 2 > most_entries:
            return None
        if len(entries) == size - 1 - column:
            break
        rows.fromlist(sorted(entries))
        counts.append(len(entries))
        if entries:
            siblings = inherited.setdefault(rows[-len(entries)], entries)
            siblings |= entries
    full = [np.arange(j + 1, size, dtype=np.int32) for j in range(len(counts), size)]
    columns = np.repeat(np.arange(size, dtype=np.int32), [*counts, *map(len, full)])
    return np.concatenate([np.array(rows, np.int32), *full]), columns
