"""LDLᵀ without pivoting, in a fixed order.

The shifts that stand in for pivoting cost ten digits, so the arithmetic is float64 whatever the
problem's dtype. A float32 factor is handed back as two vectors that add up to it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import kernels
from jaxht._jax.indexing import concatenate, entry_at, put, sums, take
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.fronts import Fronts
from jaxht._linalg.schedule import one_by_one, product_over_pivot, repeat, tables
from jaxht._linalg.tiles import Tiles

# A list of all updates is the faster while columns are short, but takes 16 bytes for each.
LISTED_PER_ENTRY, MOST_LISTED = 16, 2**23


class LDL:
    """For symmetric matrices with a diagonal, and entries between `first` and `second` nodes."""

    def __init__(self, elimination: Elimination, first: np.ndarray, second: np.ndarray) -> None:
        self._plan, self._below = elimination, elimination.rows.size
        self._length = self._below + elimination.size + 1
        diagonal = self._below + elimination.place
        self._slots = np.concatenate(
            [elimination.slots(first, second), diagonal, [self._length - 1]]
        )

    def factorise(self, entries: Array, diagonal: Array) -> Array:
        """L's entries, then D, then a 1 by which D is divided when the rest is divided by D."""
        terms = concatenate([entries, diagonal, jnp.ones(1, entries.dtype)])
        matrix = sums(terms, self._slots, self._length)
        return kernels.call(self._factorise, self.factor_size(matrix.dtype), matrix)

    def factor_size(self, dtype: np.dtype) -> int:
        return self._length * (1 if dtype == jnp.float64 else 2)

    def pivots(self, factor: Array) -> Array:
        return factor[self._below : self._length - 1]

    def solve(self, factor: Array, rhs: Array) -> Array:
        place = self._plan.place
        ordered = take(rhs, np.argsort(place))
        return take(kernels.call(self._solve, place.size, factor, ordered), place)

    def _factorise(self, is_cpu: bool, matrix: Array) -> Array:
        plan, work = self._plan, matrix.astype(jnp.float64)
        work = self._on_cpu(work) if is_cpu else jax.vmap(self._fronts.factorise, 1, 1)(work)
        divisors = np.pad(
            self._below + plan.columns, (0, plan.size + 1), constant_values=self._length - 1
        )
        factor = work / work[tables(divisors)[0]]
        if matrix.dtype == jnp.float64:
            return factor
        high = lax.reduce_precision(factor, exponent_bits=8, mantissa_bits=23)
        return concatenate([high, factor - high]).astype(matrix.dtype)

    @functools.cached_property
    def _fronts(self) -> Fronts:
        return Fronts(self._plan)

    def _on_cpu(self, work: Array) -> Array:
        plan, tiles = self._plan, Tiles.if_they_pay(self._plan)
        is_scalar = ~tiles.has_column if tiles else np.ones(plan.size, bool)
        counts = np.bincount(plan.columns, minlength=plan.size)[is_scalar]
        if counts @ (counts + 1) // 2 <= min(LISTED_PER_ENTRY * self._below, MOST_LISTED):
            work = one_by_one(product_over_pivot, work, *plan.listed(is_scalar))
        else:
            work = self._row_by_row(work, is_scalar)
        return tiles.factorise(work) if tiles else work

    def _row_by_row(self, matrix: Array, is_scalar: np.ndarray) -> Array:
        """The same without a list. The updates that await a row are kept after the matrix."""
        plan, below, waiting = self._plan, self._below, self._length
        nodes = np.arange(plan.size)
        rows, columns = (np.concatenate([part, nodes]) for part in (plan.rows, plan.columns))
        slots = np.lexsort((columns, rows))
        updates = (slots < below) & is_scalar[columns[slots]]
        tops = np.where(updates, np.searchsorted(plan.columns, columns[slots]), slots + 1)
        visits, targets = tables(slots, columns[slots], tops), tables(waiting + rows)[0]

        def visit(index: Array, work: Array) -> Array:
            slot, column, top = (entry_at(table, index) for table in visits)
            work = put(work, slot, entry_at(work, slot) + entry_at(work, waiting + column))
            multiplier = entry_at(work, slot) / entry_at(work, below + column)

            def update(source: Array, work: Array) -> Array:
                target = entry_at(targets, source)
                return put(
                    work, target, entry_at(work, target) - multiplier * entry_at(work, source)
                )

            work = lax.fori_loop(top, slot + 1, update, work)
            return put(work, waiting + column, jnp.zeros_like(multiplier))

        return repeat(slots.size, visit, jnp.pad(matrix, ((0, plan.size), (0, 0))))[:waiting]

    def _solve(self, is_cpu: bool, factor: Array, rhs: Array) -> Array:
        factor, plan = factor.astype(jnp.float64), self._plan
        if len(factor) > self._length:
            factor = factor[: self._length] + factor[self._length :]

        def term(x: Array, slot: Array, known: Array) -> Array:
            return entry_at(factor, slot) * entry_at(x, known)

        x = rhs.astype(jnp.float64)
        if is_cpu:
            x = one_by_one(term, x, plan.rows, None, plan.columns) / self.pivots(factor)
            x = one_by_one(term, x, plan.columns, None, plan.rows, reverse=True)
        else:
            x = jax.vmap(self._fronts.solve, 1, 1)(factor, self.pivots(factor), x)
        return x.astype(rhs.dtype)
