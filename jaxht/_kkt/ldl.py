"""LDLᵀ without pivoting, in a fixed order, as loops over scalars.

The shifts that stand in for pivoting cost ten digits, so the arithmetic is float64 whatever the
problem's dtype. A float32 factor is handed back as two vectors that add up to it.

In each loop one array is read and written, always in its latest version. XLA copies the whole of it
at every pass otherwise.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import kernels
from jaxht._kkt.elimination import Elimination
from jaxht._kkt.sparse_jacobian import sums, take


class LDL:
    """For symmetric matrices with a diagonal, and entries between `first` and `second` nodes."""

    def __init__(self, elimination: Elimination, first: np.ndarray, second: np.ndarray) -> None:
        self._plan, self._below = elimination, elimination.rows.size
        self._slots = np.concatenate(
            [elimination.slots(first, second), self._below + elimination.place]
        )
        self._length = self._below + elimination.size

    def factorise(self, entries: Array, diagonal: Array) -> Array:
        """L's entries, then D."""
        matrix = sums(jnp.concatenate([entries, diagonal]), self._slots, self._length)
        return kernels.call(self._factorise, self.factor_size(matrix.dtype), matrix)

    def factor_size(self, dtype: np.dtype) -> int:
        return self._length * (1 if dtype == jnp.float64 else 2)

    def pivots(self, factor: Array) -> Array:
        return factor[self._below : self._length]

    def solve(self, factor: Array, rhs: Array) -> Array:
        place = self._plan.place
        ordered = take(rhs, np.argsort(place))
        return take(kernels.call(self._solve, place.size, factor, ordered), place)

    def _factorise(self, matrix: Array) -> Array:
        """Row by row. The array holds L·D, then D, then the updates that await the present row."""
        plan, below, waiting = self._plan, self._below, self._length
        nodes = np.arange(plan.size)
        rows, columns = (np.concatenate([part, nodes]) for part in (plan.rows, plan.columns))
        slots = np.lexsort((columns, rows))
        tops = np.where(slots < below, np.searchsorted(plan.columns, columns[slots]), slots + 1)
        visits, targets = _indices(slots, columns[slots], tops), _indices(waiting + rows)[0]

        def visit(index: Array, work: Array) -> Array:
            slot, column, top = (_get(table, index) for table in visits)
            work = _put(work, slot, _get(work, slot) + _get(work, waiting + column))
            multiplier = _get(work, slot) / _get(work, below + column)

            def update(source: Array, work: Array) -> Array:
                target = _get(targets, source)
                return _put(work, target, _get(work, target) - multiplier * _get(work, source))

            work = lax.fori_loop(top, slot + 1, update, work)
            return _put(work, waiting + column, jnp.zeros_like(multiplier))

        work = jnp.pad(matrix.astype(jnp.float64), ((0, plan.size), (0, 0)))
        work = _repeat(slots.size, visit, work)
        pivots = work[below:waiting]
        factor = jnp.concatenate([work[:below] / pivots[_indices(plan.columns)[0]], pivots])
        if matrix.dtype == jnp.float64:
            return factor
        high = lax.reduce_precision(factor, exponent_bits=8, mantissa_bits=23)
        return jnp.concatenate([high, factor - high]).astype(matrix.dtype)

    def _solve(self, factor: Array, rhs: Array) -> Array:
        factor, below = factor.astype(jnp.float64), self._below
        if len(factor) > self._length:
            factor = factor[: self._length] + factor[self._length :]
        rows, columns = _indices(self._plan.rows, self._plan.columns)

        def substitute(slot: Array, targets: Array, sources: Array, x: Array) -> Array:
            target, term = _get(targets, slot), _get(factor, slot) * _get(x, _get(sources, slot))
            return _put(x, target, _get(x, target) - term)

        if not below:
            return (rhs.astype(jnp.float64) / factor).astype(rhs.dtype)
        x = rhs.astype(jnp.float64)
        x = _repeat(below, lambda i, x: substitute(i, rows, columns, x), x) / factor[below:]
        x = _repeat(below, lambda i, x: substitute(below - 1 - i, columns, rows, x), x)
        return x.astype(rhs.dtype)


def _indices(*tables: np.ndarray) -> list[Array]:
    """Unsigned, so that XLA clamps them at one end only."""
    return [jnp.asarray(np.asarray(table, np.uint32)) for table in tables]


def _repeat(count: int, body: Callable[[Array, Array], Array], start: Array) -> Array:
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, start)


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
