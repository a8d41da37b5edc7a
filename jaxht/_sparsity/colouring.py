"""The entries of a sparse derivative, from one product for each group of columns."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxht._jax.indexing import concatenate, sums, take
from jaxht._jax.loops import varied_like
from jaxht._linalg.krylov import Operator
from jaxht._sparsity.patterns import Pattern

KEPT = 64  # colourings, since each is asked for at several places in a program
REVERSE_COST = 4  # forward products that a long row must save, for a pass and a kernel of its own


class _Split(NamedTuple):
    """Colours for the columns of the short rows and for the long rows; -1 for what is left out."""

    of_columns: np.ndarray
    of_rows: np.ndarray
    sources: np.ndarray  # of each entry, in the forward and then the reverse products


def jacobian_entries(rows: Operator, has_forward_mode: bool, pattern: Pattern, x: Array) -> Array:
    split, products = _split(pattern, has_forward_mode), [x[:0]]
    if np.any(split.of_columns >= 0):
        products.append(_products(lambda v: jax.jvp(rows, (x,), (v,))[1], split.of_columns, x))
    if np.any(split.of_rows >= 0):
        pull_back = jax.vjp(rows, x)[1]
        products.append(_products(lambda y: pull_back(y)[0], split.of_rows, x))
    return take(concatenate(products), split.sources)


class Star(NamedTuple):
    """A Hessian's lower triangle, with the diagonal first and whole."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray
    sources: np.ndarray

    @property
    def products(self) -> int:
        return int(self.colours.max()) + 1

    def entries(self, product: Operator, like: Array) -> Array:
        return take(_products(product, self.colours, like), self.sources)

    def times(self, entries: Array, move: Array) -> Array:
        size = move.size
        ends = self.rows[size:], self.columns[size:]
        terms = jnp.tile(entries[size:], 2) * take(move, np.concatenate(ends[::-1]))
        return entries[:size] * move + sums(terms, np.concatenate(ends), size)


@functools.lru_cache(KEPT)
def star_of(hessian: Pattern) -> Star:
    """An entry is read from its row or its column, whichever has no other of that colour."""
    is_off, diagonal = hessian.rows != hessian.columns, np.arange(hessian.shape[0], dtype=np.int32)
    graph = Pattern(hessian.rows[is_off], hessian.columns[is_off], hessian.shape)
    colours = _star_colours(graph.matrix)
    count, is_below = colours.max() + 1, graph.rows > graph.columns
    rows, columns = (np.concatenate([diagonal, p[is_below]]) for p in (graph.rows, graph.columns))
    sharing = np.bincount(
        graph.rows * count + colours[graph.columns], minlength=colours.size * count
    )
    by_row, by_column = rows * count + colours[columns], columns * count + colours[rows]
    return Star(rows, columns, colours, np.where(sharing[by_row] <= 1, by_row, by_column))


def _products(product: Operator, colours: np.ndarray, like: Array) -> Array:
    """Flat, with the colours on the minor axis, along which gathers and scatters then run."""
    return jax.vmap(product, 1, 1)(seeds_of(colours, like)).ravel()


def seeds_of(colours: np.ndarray, like: Array) -> Array:
    """A column for each colour."""
    each = jnp.arange(colours.max() + 1, dtype=jnp.int32)
    seeds = jnp.asarray(colours, jnp.int32)[:, None] == each[None]
    return varied_like(seeds.astype(like.dtype), like)


@functools.lru_cache(KEPT)
def _split(pattern: Pattern, has_forward_mode: bool) -> _Split:
    """Forward mode needs as many colours as its longest row has entries, so long rows go back."""
    matrix = pattern.matrix
    lengths = np.diff(matrix.indptr)
    descending = np.pad(np.sort(lengths)[::-1], (0, 1))
    costs = descending + REVERSE_COST * np.arange(descending.size)
    longest = descending[np.argmin(costs)] if has_forward_mode else 0
    is_long = lengths > longest
    of_columns = _column_colours(matrix[np.flatnonzero(~is_long)])
    of_rows = np.full(len(lengths), -1)
    of_rows[is_long] = _column_colours(matrix[np.flatnonzero(is_long)].T.tocsr())
    forward, reverse = (int(colours.max(initial=-1)) + 1 for colours in (of_columns, of_rows))
    rows, columns = pattern.rows.astype(int), pattern.columns.astype(int)
    sources = np.where(
        is_long[rows],
        forward * len(lengths) + columns * reverse + of_rows[rows],
        rows * forward + of_columns[columns],
    )
    return _Split(of_columns, of_rows, sources)


def _first_free(taken: int) -> int:
    """Sets of colours are the bits of an integer."""
    return (~taken & (taken + 1)).bit_length() - 1


def _column_colours(matrix: csr_array) -> np.ndarray:
    """Greedily, so that no two columns of one colour share a row."""
    by_column = matrix.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    in_row, colours = [0] * matrix.shape[0], np.full(matrix.shape[1], -1)
    for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= in_row[row]
        colours[column] = colour = _first_free(taken)
        for row in own:
            in_row[row] |= 1 << colour
    return colours


def _star_colours(graph: csr_array) -> np.ndarray:
    """Two nodes may share a colour and a neighbour only if the neighbour's colour is lower.

    This is the restricted star colouring of Gebremedhin, Manne and Pothen. Crowded nodes go first,
    so a dense column costs one colour.
    """
    starts, nodes = graph.indptr.tolist(), graph.indices.tolist()
    around, colours = [0] * graph.shape[0], [-1] * graph.shape[0]
    for node in np.argsort(-np.diff(graph.indptr), kind="stable").tolist():
        neighbours, taken = nodes[starts[node] : starts[node + 1]], 0
        for other in neighbours:
            bit = 1 << colours[other] if colours[other] >= 0 else 0
            taken |= bit | (around[other] & (bit - 1))
        colours[node] = _first_free(taken)
        for other in neighbours:
            around[other] |= 1 << colours[node]
    return np.array(colours)
