"""A `Jacobian` that stores only the entries of its pattern."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate, sums, take
from jaxht._problem.problem import static
from jaxht._sparsity.patterns import Pattern


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseJacobian:
    entries: Array
    pattern: Pattern = static()

    @property
    def row_count(self) -> int:
        return self.pattern.shape[0]

    def times(self, step: Array) -> Array:
        return sums(self.columns_times(step).entries, self.pattern.rows, self.row_count)

    def transposed_times(self, per_row: Array) -> Array:
        return sums(self.rows_times(per_row).entries, self.pattern.columns, self.pattern.shape[1])

    def term_sizes(self, x: Array) -> Array:
        return self._with(jnp.abs(self.entries)).times(jnp.abs(x))

    def transposed_term_sizes(self, per_row: Array) -> Array:
        return self._with(jnp.abs(self.entries)).transposed_times(jnp.abs(per_row))

    def row_norms(self, column_scales: Array | None = None) -> Array:
        scaled = self if column_scales is None else self.columns_times(column_scales)
        return _norms(scaled.entries, self.pattern.rows, self.row_count)

    def column_norms(self, row_scales: Array | None = None) -> Array:
        scaled = self if row_scales is None else self.rows_times(row_scales)
        return _norms(scaled.entries, self.pattern.columns, self.pattern.shape[1])

    def with_rows(self, kept: Array) -> "SparseJacobian":
        return self._with(jnp.where(take(kept, self.pattern.rows), self.entries, 0))

    def with_columns(self, kept: Array) -> "SparseJacobian":
        return self._with(jnp.where(take(kept, self.pattern.columns), self.entries, 0))

    def rows_times(self, scales: Array) -> "SparseJacobian":
        return self._with(self.entries * take(scales, self.pattern.rows))

    def columns_times(self, scales: Array) -> "SparseJacobian":
        return self._with(self.entries * take(scales, self.pattern.columns))

    def finite_or_zero(self) -> "SparseJacobian":
        return self._with(trees.finite_or_zero(self.entries))

    def split(self, count: int) -> tuple["SparseJacobian", "SparseJacobian"]:
        first, rest = self.pattern.split(count)
        entries = jnp.split(self.entries, [first.rows.size])
        return SparseJacobian(entries[0], first), SparseJacobian(entries[1], rest)

    def above(self, other: "SparseJacobian") -> "SparseJacobian":
        entries = concatenate([self.entries, other.entries])
        return SparseJacobian(entries, self.pattern.above(other.pattern))

    def _with(self, entries: Array) -> "SparseJacobian":
        return SparseJacobian(entries, self.pattern)


def _norms(entries: Array, indices: np.ndarray, count: int) -> Array:
    if entries.dtype == jnp.float64:
        return jnp.sqrt(sums(entries**2, indices, count))
    # Sizes are divided out first, since their squares could overflow in float32.
    sizes = sums(jnp.abs(entries), indices, count)
    shares = entries / take(jnp.where(sizes > 0, sizes, 1), indices)
    return sizes * jnp.sqrt(sums(shares**2, indices, count))
