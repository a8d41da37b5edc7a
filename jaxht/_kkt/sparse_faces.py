"""Newton's steps on a box, where the Hessian is sparse and its factor is about as small."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._jax.indexing import take
from jaxht._jax.reductions import all_of
from jaxht._kkt.hessians import SparseHessian
from jaxht._kkt.matrix_free import MatrixFree
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.krylov import Operator
from jaxht._linalg.ldl import LDL
from jaxht._sparsity.colouring import Star, star_of
from jaxht._sparsity.patterns import Pattern


@dataclasses.dataclass(frozen=True)
class FactorableHessian(SparseHessian):
    ldl: LDL

    def shifted(self, diagonal: Array) -> "FactorableHessian":
        added = jnp.pad(diagonal, (0, self.entries.size - diagonal.size))
        return dataclasses.replace(self, entries=self.entries + added)

    def solve_on_face(self, held: Array, rhs: Array) -> Array:
        """Zero where `held`. NaN unless the matrix is positive definite in the other variables."""
        size, star = held.size, self.star
        is_cut = take(held, star.rows[size:]) | take(held, star.columns[size:])
        below = jnp.where(is_cut, 0, self.entries[size:])
        factor = self.ldl.factorise(below, jnp.where(held, 1, self.diagonal()))
        solution = self.ldl.solve(factor, jnp.where(held, 0, rhs))
        return jnp.where(all_of(self.ldl.pivots(factor) > 0), solution, jnp.nan)


class SparseFaces(MatrixFree):
    is_direct = True
    star: Star

    def __init__(self, hessian: Pattern, most_entries: int) -> None:
        """Raises `TooMuchFill` if the factor would have more entries than this."""
        size = hessian.shape[0]
        early, leaders = np.zeros(size, bool), np.full(size, -1)
        self.elimination = Elimination.of(hessian.matrix, early, leaders, most_entries)
        super().__init__(star_of(hessian))
        self._ldl = LDL(self.elimination, self.star.rows[size:], self.star.columns[size:])

    def hessian(self, product: Operator, scale: Array) -> FactorableHessian:
        entries = SparseHessian.of(product, scale, self.star).entries
        return FactorableHessian(entries, self.star, self._ldl)
