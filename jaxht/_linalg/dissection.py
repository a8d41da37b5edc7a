"""Nested dissection by level sets (George and Liu, 1978), of all of a graph's parts at once.

A separator cuts a part in two, and is eliminated after both. On a chain that is cyclic reduction.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

SMALL_PART = 24  # nodes, which are left to minimum degree
LEAST_SIDE = 0.3  # of a part; a cut that is less even makes the tree too tall


def separator_depths(graph: csr_array) -> np.ndarray:
    """The number of cuts before the one that takes each node; infinite if none does."""
    depths, nodes, depth = np.full(graph.shape[0], np.inf), np.arange(graph.shape[0]), 0
    while nodes.size:
        parts = connected_components(graph, directed=False)[1]
        levels = _levels(graph, parts)
        rows, columns = graph.nonzero()
        leads_on = np.bincount(rows, levels[columns] > levels[rows], nodes.size) > 0
        is_cut = leads_on & (levels == _narrowest(parts, levels, leads_on)[parts])
        is_cut &= np.bincount(parts)[parts] > SMALL_PART
        depths[nodes[is_cut]], depth = depth, depth + 1
        is_left = ~is_cut & (np.bincount(parts, is_cut)[parts] > 0)
        graph, nodes = graph[is_left][:, is_left], nodes[is_left]
    return depths


def _levels(graph: csr_array, parts: np.ndarray) -> np.ndarray:
    """Distances from a node at one end of each part."""
    indices = graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    graph = csr_array((graph.data, *indices), graph.shape)
    levels = np.zeros(parts.size)
    for _ in range(3):
        ends = _least_of_each(parts, -levels)
        levels = dijkstra(graph, indices=ends, unweighted=True, min_only=True)
    return levels.astype(int)


def _narrowest(parts: np.ndarray, levels: np.ndarray, leads_on: np.ndarray) -> np.ndarray:
    """Of each part's levels near its middle, the one with the fewest nodes that lead on."""
    stride = levels.max() + 1
    keys, sets = np.unique(parts.astype(np.int64) * stride + levels, return_inverse=True)
    owners, sizes, counts = keys // stride, np.bincount(parts), np.bincount(sets)
    after = np.cumsum(sizes)[owners] - np.cumsum(counts)
    before = sizes[owners] - after - counts
    unevenness = np.maximum(before, after) / sizes[owners]
    widths = np.bincount(sets, leads_on) + unevenness
    return (
        keys[_least_of_each(owners, np.where(unevenness < 1 - LEAST_SIDE, widths, np.inf))] % stride
    )


def _least_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]
