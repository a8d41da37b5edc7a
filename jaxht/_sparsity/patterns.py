"""Where the Jacobians and the Lagrangian's Hessian can be nonzero."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxht._sparsity import dependence
from jaxht._sparsity.dependence import Value
from jaxht._sparsity.relations import numbered, picking


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a matrix, row by row. Equal patterns share a compiled program."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        matrix = csr_array(matrix, dtype=bool).sorted_indices()
        rows, columns = (part.astype(np.int32) for part in matrix.nonzero())
        return cls(rows, columns, matrix.shape)

    @property
    def matrix(self) -> csr_array:
        return csr_array((np.ones(self.rows.size, bool), (self.rows, self.columns)), self.shape)

    def above(self, other: "Pattern") -> "Pattern":
        return Pattern(
            np.concatenate([self.rows, other.rows + np.int32(self.shape[0])]),
            np.concatenate([self.columns, other.columns]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )

    def split(self, count: int) -> tuple["Pattern", "Pattern"]:
        end, (height, width) = np.searchsorted(self.rows, count), self.shape
        rest = Pattern(
            self.rows[end:] - np.int32(count), self.columns[end:], (height - count, width)
        )
        return Pattern(self.rows[:end], self.columns[:end], (count, width)), rest

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.shape, hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


class Sparsity(NamedTuple):
    eq: Pattern | None  # None for both if only the Hessian's pattern pays
    ineq: Pattern | None
    hessian: Pattern | None  # both triangles; None for a first-order method
    residuals: Pattern | None = None  # of a fit on a box, which then has no other


def jacobian_pattern(
    function: Callable[..., Array],
    x: Any,
    data: Sequence[Any],
    known: Sequence[np.ndarray | None],
    has_forward_mode: bool,
) -> tuple[Pattern, frozenset[int]]:
    """The pattern of `function(x, *data)` in x, and which of `known` it rests on.

    Only the shapes of x and `data` are used. `known` is the structure in each of `data`.
    """

    def forward(tangent: Array, x: Array, *data: Any) -> Array:
        return jax.jvp(lambda at: function(at, *data), (x,), (tangent,))[1]

    def backward(cotangent: Array, x: Array, *data: Any) -> Array:
        return jax.vjp(lambda at: function(at, *data), x)[1](cotangent)[0]

    seed = x if has_forward_mode else jax.eval_shape(function, x, *data)
    jaxpr = jax.make_jaxpr(forward if has_forward_mode else backward)(seed, x, *data)
    given = [Value() if k is None else Value(None, k, frozenset([i])) for i, k in enumerate(known)]
    tangent = Value(picking(numbered(seed.shape), seed.size))
    ((matrix, _, sources),) = dependence.run(jaxpr, [tangent, Value(), *given])
    if matrix is None:
        matrix = csr_array((jaxpr.out_avals[0].size, seed.size), dtype=bool)
    return Pattern.of(matrix if has_forward_mode else matrix.T), sources
