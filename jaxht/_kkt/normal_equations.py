"""The KKT system of a projection, where H = 0, solved for its multipliers.

    (S·J·M·Jᵀ·S + shift)·d = rhs

M is the inverse metric, 0 for a variable that is held. S scales each row to norm 1, or to 0 outside
the working set. The shift stands in for a rank decision, so redundant rows do no harm.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate, take
from jaxht._kkt.augmented import ROW_SHIFTS
from jaxht._kkt.hessians import PROBES, evened
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.matrix_free import STEP_PRODUCTS, STEP_REDUCTION
from jaxht._kkt.sparse import Sparse
from jaxht._linalg import krylov
from jaxht._linalg.lapack import cho_solve, cholesky
from jaxht._problem import tuning
from jaxht._problem.problem import Problem

ROOM_FOR_INEQUALITIES = 2  # per variable: as many as can be independent, and as many to enter


class Matrix(NamedTuple):
    jacobian: Any
    inverse_metric: Array
    scales: Array
    shift: Array


class NormalEquations(abc.ABC):
    """Unlike a `Backend`'s, its factor is one array, which a loop can carry from step to step."""

    @abc.abstractmethod
    def jacobian(self, problem: Problem, x: Array) -> Any: ...

    @abc.abstractmethod
    def factorise(self, problem: Problem, matrix: Matrix) -> Array: ...

    @abc.abstractmethod
    def solve(self, problem: Problem, matrix: Matrix, factor: Array, rhs: Array) -> Array: ...

    def least_shift(self, dtype: Any) -> float:
        return float(jnp.finfo(dtype).eps) ** tuning.NEGLIGIBLE

    def capacity(self, problem: Problem) -> int:
        """The most rows that may be on at once."""
        return problem.eq.size + problem.ineq.size


class DenseNormal(NormalEquations):
    """A Cholesky factorisation, of only those rows that are on if there are very many."""

    def jacobian(self, problem: Problem, x: Array) -> Jacobian:
        parts = [part.jacobian(x) for part in (problem.eq, problem.ineq) if part.size]
        return Jacobian(concatenate(parts)).finite_or_zero()

    def capacity(self, problem: Problem) -> int:
        room = ROOM_FOR_INEQUALITIES * problem.box.lower.size
        return problem.eq.size + min(problem.ineq.size, room)

    def _chosen(self, problem: Problem, matrix: Matrix) -> Any:
        count = self.capacity(problem)
        return slice(None) if count == matrix.scales.size else lax.top_k(matrix.scales, count)[1]

    def factorise(self, problem: Problem, matrix: Matrix) -> Array:
        chosen = self._chosen(problem, matrix)
        rows = matrix.jacobian.matrix[chosen] * matrix.scales[chosen][:, None]
        gram = (rows * matrix.inverse_metric[None, :]) @ rows.T
        return cholesky(gram + matrix.shift * jnp.eye(len(gram), dtype=gram.dtype))

    def solve(self, problem: Problem, matrix: Matrix, factor: Array, rhs: Array) -> Array:
        chosen = self._chosen(problem, matrix)
        return jnp.zeros_like(rhs).at[chosen].set(cho_solve(factor, rhs[chosen]))


class SparseNormal(NormalEquations):
    """The sparse back end's LDLᵀ of [[1, Aᵀ], [A, −shift]], where A = S·J·√M."""

    def __init__(self, backend: Sparse) -> None:
        self.backend, self.graph = backend, backend.graph

    def jacobian(self, problem: Problem, x: Array) -> Any:
        eq, ineq = (self.backend.jacobian(rows, x) for rows in (problem.eq, problem.ineq))
        return eq.above(ineq).finite_or_zero()

    def least_shift(self, dtype: Any) -> float:
        return max(ROW_SHIFTS[jnp.dtype(dtype).name], tuning.FEW_ULPS * float(jnp.finfo(dtype).eps))

    def factorise(self, problem: Problem, matrix: Matrix) -> Array:
        roots, scales = jnp.sqrt(matrix.inverse_metric), matrix.scales
        pattern = matrix.jacobian.pattern
        weights = take(scales, pattern.rows) * take(roots, pattern.columns)
        diagonal = concatenate([jnp.ones_like(roots), jnp.where(scales > 0, -matrix.shift, -1)])
        return self.graph.ldl.factorise(weights * matrix.jacobian.entries, diagonal)

    def solve(self, problem: Problem, matrix: Matrix, factor: Array, rhs: Array) -> Array:
        size = matrix.inverse_metric.size
        return -self.graph.ldl.solve(factor, jnp.pad(rhs, (size, 0)))[size:]


class Products(NamedTuple):
    """A Jacobian that is never formed. Its norms are estimates."""

    problem: Problem
    x: Array

    def transposed_times(self, per_row: Array) -> Array:
        return trees.finite_or_zero(jax.vjp(self.problem.constraints, self.x)[1](per_row)[0])

    def times(self, step: Array) -> Array:
        if self.problem.has_forward_mode:
            return trees.finite_or_zero(jax.jvp(self.problem.constraints, (self.x,), (step,))[1])
        rows, pull_back = jax.vjp(self.problem.constraints, self.x)
        return trees.finite_or_zero(jax.vjp(pull_back, rows)[1]((step,))[0])

    def row_norms(self, column_scales: Array | None = None) -> Array:
        """From random signs, which are exact for a row of one entry and rough otherwise. So rows
        within a factor of ten or so of each other all get the same norm."""
        scales = 1 if column_scales is None else column_scales

        def square(index: Array) -> Array:
            return self.times(scales * jnp.sign(krylov.generic_vector(self.x, index))) ** 2

        norms = jnp.sqrt(jnp.mean(lax.map(square, jnp.arange(PROBES + 1, dtype=jnp.int32)), axis=0))
        return evened(jnp.where(norms > 0, norms, trees.geometric_mean(norms)), tuning.EVEN)

    def term_sizes(self, x: Array) -> Array:
        return self.row_norms(x)


class KrylovNormal(NormalEquations):
    """Conjugate gradients, for large dense blocks such as WᵀW = I, which need a step or two."""

    def jacobian(self, problem: Problem, x: Array) -> Products:
        return Products(problem, x)

    def factorise(self, problem: Problem, matrix: Matrix) -> Array:
        return matrix.scales[:0]

    def solve(self, problem: Problem, matrix: Matrix, factor: Array, rhs: Array) -> Array:
        jacobian, inverse_metric, scales, shift = matrix

        def times(d: Array) -> Array:
            step = inverse_metric * jacobian.transposed_times(scales * d)
            return scales * jacobian.times(step) + shift * d

        size = trees.max_abs(rhs)  # divided out, so that its squares do not underflow
        rhs /= jnp.where(size > 0, size, 1)
        return size * krylov.conjugate_gradients(times, rhs, STEP_REDUCTION, STEP_PRODUCTS).solution
