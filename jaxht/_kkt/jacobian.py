"""A constraint Jacobian as the methods see it: products and norms, never entries."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate


class Jacobian(NamedTuple):
    """A dense one. Only code in `_kkt/` reads `matrix`."""

    matrix: Array

    @classmethod
    def empty(cls, like: Array) -> "Jacobian":
        return cls(jnp.zeros((0, like.size), like.dtype))

    @property
    def row_count(self) -> int:
        return self.matrix.shape[0]

    def times(self, step: Array) -> Array:
        return self.matrix @ step

    def transposed_times(self, per_row: Array) -> Array:
        return per_row @ self.matrix

    def term_sizes(self, x: Array) -> Array:
        """|J|·|x|: how large the terms of each row are, which sets its rounding error."""
        return jnp.abs(self.matrix) @ jnp.abs(x)

    def transposed_term_sizes(self, per_row: Array) -> Array:
        return jnp.abs(per_row) @ jnp.abs(self.matrix)

    def row_norms(self, column_scales: Array | None = None) -> Array:
        return _norms(self.matrix, column_scales)

    def column_norms(self, row_scales: Array | None = None) -> Array:
        return _norms(self.matrix.T, row_scales)

    def with_rows(self, kept: Array) -> "Jacobian":
        return Jacobian(jnp.where(kept[:, None], self.matrix, 0))

    def with_columns(self, kept: Array) -> "Jacobian":
        return Jacobian(jnp.where(kept[None, :], self.matrix, 0))

    def rows_times(self, scales: Array) -> "Jacobian":
        return Jacobian(self.matrix * scales[:, None])

    def columns_times(self, scales: Array) -> "Jacobian":
        return Jacobian(self.matrix * scales[None, :])

    def finite_or_zero(self) -> "Jacobian":
        return Jacobian(trees.finite_or_zero(self.matrix))

    def split(self, count: int) -> tuple["Jacobian", "Jacobian"]:
        """The first `count` rows, and the rest."""
        return Jacobian(self.matrix[:count]), Jacobian(self.matrix[count:])

    def above(self, other: "Jacobian") -> "Jacobian":
        return Jacobian(concatenate([self.matrix, other.matrix]))


def _norms(matrix: Array, scales: Array | None) -> Array:
    """By one product, so that lanes with their own scales still share the matrix."""
    if not matrix.size:
        return jnp.zeros(len(matrix), matrix.dtype)
    if scales is None:
        return jnp.sqrt(jnp.sum(matrix**2, axis=1))
    # Sizes are divided out first, since their squares could overflow in float32.
    tiny = float(jnp.finfo(matrix.dtype).tiny)
    rows, size = jnp.max(jnp.abs(matrix), axis=1, initial=tiny), jnp.max(scales, initial=tiny)
    return rows * (size * jnp.sqrt((matrix / rows[:, None]) ** 2 @ (scales / size) ** 2))
