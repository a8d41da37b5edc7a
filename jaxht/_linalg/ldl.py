"""LDLᵀ without pivoting, in a fixed order.

The shifts that stand in for pivoting cost ten digits, so the arithmetic is float64 whatever the
problem's dtype. A float32 factor is handed back as two vectors that add up to it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import kernels
from jaxht._jax.indexing import concatenate, entry_at, put, sums, take
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.schedule import Schedule, Term, product_over_pivot, repeat, tables
from jaxht._linalg.tiles import Tiles

# A list of all updates is the faster while columns are short, but takes 16 bytes for each.
LISTED_PER_ENTRY, LISTED_ON_CPU, LISTED_ELSEWHERE = 16, 2**23, 2**26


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
        most = min(LISTED_PER_ENTRY * self._below, LISTED_ON_CPU) if is_cpu else LISTED_ELSEWHERE
        tiles = Tiles.if_they_pay(plan) if is_cpu or plan.updates > most else None
        is_scalar = ~tiles.has_column if tiles else np.ones(plan.size, bool)
        counts = np.bincount(plan.columns, minlength=plan.size)[is_scalar]
        if counts @ (counts + 1) // 2 <= most:
            targets, *sources = plan.listed(is_scalar)
            schedule = Schedule(targets, tuple(sources), plan.heights[plan.columns[sources[0]]])
            work = _run(schedule, product_over_pivot, work, is_cpu)
        else:
            work = self._row_by_row(work, is_scalar)
        work = tiles.factorise(work) if tiles else work
        divisors = np.pad(
            self._below + plan.columns, (0, plan.size + 1), constant_values=self._length - 1
        )
        factor = work / work[tables(divisors)[0]]
        if matrix.dtype == jnp.float64:
            return factor
        high = lax.reduce_precision(factor, exponent_bits=8, mantissa_bits=23)
        return concatenate([high, factor - high]).astype(matrix.dtype)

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

        def term(x: Array, read: Any, slot: Array, known: Array) -> Array:
            return read(factor, slot) * read(x, known)

        levels = plan.heights[plan.columns]
        x = _run(
            Schedule(plan.rows, (None, plan.columns), levels), term, rhs.astype(jnp.float64), is_cpu
        )
        backward = Schedule(plan.columns, (None, plan.rows), levels, is_backward=True)
        return _run(backward, term, x / self.pivots(factor), is_cpu).astype(rhs.dtype)


def _run(schedule: Schedule, term: Term, work: Array, is_cpu: bool) -> Array:
    return (schedule.one_by_one if is_cpu else schedule.in_rounds)(term, work)
