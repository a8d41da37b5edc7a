"""The sparse back end's matrix, with a node for every variable and every row.

    [ H + D + δ   Eᵀ    (√W·C)ᵀ ]
    [ E           −δ            ]
    [ √W·C              −1      ]

With the shifts δ it can be factorised in any order, and redundant rows do no harm. It is positive
definite on the tangent space if it has as many positive pivots as variables.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxht._jax import loops, trees
from jaxht._jax.indexing import concatenate, sums, take
from jaxht._jax.reductions import count_of, largest_each
from jaxht._kkt import refinement
from jaxht._kkt.hessians import SparseHessian
from jaxht._kkt.interface import Damping, System, correct_inertia
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.ldl import LDL
from jaxht._problem import tuning
from jaxht._problem.options import default_tolerances
from jaxht._sparsity import colouring
from jaxht._sparsity.patterns import Pattern, Sparsity

VARIABLE_SHIFT = 1e-12  # only so that no pivot is zero
# A pivot as small as that can spoil the count of positive ones, and damping then mends it.
UNDAMPED_SHIFT = 1e-8
# At 1e-12 rounding takes over, and at 1e-8 the count of positive pivots can be wrong. In float32 it
# must also cover the rounding of redundant rows.
ROW_SHIFTS = {"float64": 1e-10, "float32": 1e-9}
# Damping of 1/this also cancels negative diagonal entries. A few of them would otherwise call for
# so much damping that every other variable creeps.
CANCELLING_RATE = 1e4
FACTOR_EPS = float(np.finfo(float).eps)  # whatever the problem's dtype


class Graph:
    """The matrix's pattern: an edge from each of `first` to `second`, for H and then the rows."""

    def __init__(self, sparsity: Sparsity, most_entries: int) -> None:
        """Raises `TooMuchFill` if the factor would have more entries than this."""
        assert sparsity.eq and sparsity.ineq
        rows = sparsity.eq.above(sparsity.ineq)
        count, size = rows.shape
        self.hessian = sparsity.hessian or Pattern.of(csr_array((size, size)))
        is_below = self.hessian.rows > self.hessian.columns
        self.hessian_edges = int(is_below.sum())
        self.first = np.concatenate([self.hessian.rows[is_below], size + rows.rows])
        self.second = np.concatenate([self.hessian.columns[is_below], rows.columns])
        half = Pattern(self.first, self.second, (size + count,) * 2).matrix
        # Taking an inequality first adds its term to H, so no variable is left with a tiny pivot.
        # A heavy term rounds the rest of H away, though, so it waits where nothing has need of it.
        has_diagonal = np.count_nonzero(self.hessian.rows == self.hessian.columns) == size
        may_wait = has_diagonal and not sparsity.eq.shape[0]
        self.folds = not (may_wait and all(maximum_bipartite_matching(rows.matrix, "column") >= 0))
        waiting = sparsity.eq if self.folds else rows
        is_early = np.arange(size + count) >= size + waiting.shape[0]
        # The pivot of a row that waits may be only δ, so each waits for a variable of its own.
        leaders = np.full(size + count, -1)
        leaders[size:][: waiting.shape[0]] = maximum_bipartite_matching(waiting.matrix, "column")
        self.elimination = Elimination.of(half + half.T, is_early, leaders, most_entries)
        place, is_hard = self.elimination.place, self.first < size + sparsity.eq.shape[0]
        is_before = place[self.second] < place[self.first]
        self.before_hard_rows = np.flatnonzero((self.first >= size) & is_hard & is_before)

    @functools.cached_property
    def ldl(self) -> LDL:
        return LDL(self.elimination, self.first, self.second)


class Factored(NamedTuple):
    factor: Array
    damping: Array
    is_definite: Array


class Augmented:
    """Scaled so that H + D, once damped, is at most 1 on its diagonal and hard rows have norm 1.

    Soft rows have no say in the scales. A heavy one would shrink its variables, and the shifts
    would then outweigh the curvature along it.
    """

    def __init__(self, graph: Graph, system: System, damping: Damping | None) -> None:
        self.graph, space, roots = graph, system.space, jnp.sqrt(system.weights)
        diagonal, below = _hessian(graph, system)
        if damping:
            metric, first = damping.metric, damping.first
        else:
            sizes = jnp.where(space.free, jnp.abs(diagonal) * space.scale**2, 0)
            metric, first = trees.geometric_mean(sizes) / space.scale**2, jnp.zeros_like(sizes[0])
        # A variable without curvature is scaled as if it had a typical one.
        units = jnp.where(space.free, lax.rsqrt(jnp.abs(diagonal) + (1 + first) * metric), 0)
        norms = space.rows.row_norms(units) if space.rows.row_count else roots[:0]
        regularisation = 0 * norms if system.regularisation is None else system.regularisation
        if system.regularisation is not None:
            norms = jnp.hypot(norms, jnp.sqrt(regularisation))
        of_rows = jnp.where(norms > 0, 1 / norms, 0)
        self.scales = concatenate([units, of_rows, roots])
        self.metric = metric
        self.scaled_metric = jnp.pad(metric * units * units, (0, norms.size + roots.size))

        jacobians: list[Any] = [space.rows, system.soft]
        entries = concatenate([below, *(rows.entries for rows in jacobians if rows.row_count)])
        first, second = take(self.scales, graph.first), take(self.scales, graph.second)
        self.entries = jnp.where((first > 0) & (second > 0), entries * first * second, 0)
        diagonal = jnp.where(space.free, diagonal * units * units, 1)
        yielding = -regularisation * of_rows * of_rows
        self.diagonal = concatenate([diagonal, yielding, -jnp.ones_like(roots)])

        concavity = jnp.where(damping.may_cancel if damping else False, -diagonal, 0).clip(min=0)
        self.concavity = jnp.pad(concavity, (0, norms.size + roots.size))

        rounding = float(jnp.finfo(diagonal.dtype).eps) * jnp.abs(diagonal)
        self.folded: Array | float = 0.0
        if roots.size and graph.folds:
            self.folded = system.soft.columns_times(units).column_norms(roots) ** 2
            rounding += FACTOR_EPS * self.folded
        self.row_shift = ROW_SHIFTS[diagonal.dtype.name]
        least = VARIABLE_SHIFT if damping else UNDAMPED_SHIFT
        shifts = least + tuning.FEW_ULPS * rounding, jnp.full_like(norms, -self.row_shift)
        self.shifts = jnp.pad(concatenate(shifts), (0, roots.size))

    def _damped(self, added: Array) -> Array:
        # Slight damping must cancel nothing, since a step that needs no more counts as convex.
        slight = default_tolerances(float(jnp.finfo(self.diagonal.dtype).eps))[1]
        cancelled = jnp.clip(CANCELLING_RATE * (added - slight), 0, 1) * self.concavity
        return self.diagonal + added * self.scaled_metric + cancelled

    def _shifted(self, diagonal: Array) -> Array:
        """A variable with a tiny pivot adds huge terms to the hard rows that follow it. In a
        redundant row they cancel, and only a shift beyond their rounding keeps the pivot sound."""
        graph, size, diagonal = self.graph, self.metric.size, diagonal + self.shifts
        if not (edges := graph.before_hard_rows).size:
            return diagonal
        pivots = jnp.abs(diagonal[:size]) + self.folded
        terms = take(self.entries, edges) ** 2 / take(pivots, graph.second[edges])
        rounding = FACTOR_EPS * sums(terms, graph.first[edges], diagonal.size)
        return diagonal - tuning.FEW_ULPS * rounding

    def factorised(self, damping: Damping | None, due: Array | bool) -> Factored:
        ldl, zero = self.graph.ldl, jnp.zeros((), self.entries.dtype)

        def attempt(added: Array) -> tuple[Array, Array]:
            factor = ldl.factorise(self.entries, self._shifted(self._damped(added)))
            return factor, count_of(ldl.pivots(factor) > 0) == self.metric.size

        if damping is None:
            factor, is_definite = attempt(zero)
            return Factored(factor, zero, is_definite)
        blank = loops.varied_like(jnp.zeros(ldl.factor_size(zero.dtype), zero.dtype), self.diagonal)
        return Factored(*correct_inertia(attempt, blank, *damping[:2], due))

    def solve(self, factored: Factored, rhs: Array, is_rough: Any = False) -> Array:
        """Refinement takes the shifts out again. NaN unless the matrix is definite."""
        graph, diagonal, size = self.graph, self._damped(factored.damping), self.metric.size
        # The next correction would be about the square of the last.
        aim = float(jnp.finfo(rhs.dtype).eps) ** (refinement.AIMED / 2)
        targets, sources = np.r_[graph.first, graph.second], np.r_[graph.second, graph.first]

        def left_by(x: Array) -> Array:
            terms = jnp.tile(self.entries, 2) * take(x, sources)
            return rhs - diagonal * x - sums(terms, targets, rhs.size)

        def correction(x: Array, rounds: Array) -> Array:
            residual = lax.cond(rounds == 0, lambda _: rhs, left_by, x)
            return graph.ldl.solve(factored.factor, residual)

        def share(change: Array, x: Array) -> Array:
            moved, whole = largest_each(jnp.abs(change[:size]), jnp.abs(x[:size]))
            return moved / whole

        aims, zero = jnp.where(is_rough, 1, aim).astype(rhs.dtype), jnp.zeros_like(rhs)
        solution, _ = refinement.refine(correction, zero, share, aims, factored.is_definite)
        return jnp.where(factored.is_definite, solution, jnp.nan)


def _hessian(graph: Graph, system: System) -> tuple[Array, Array]:
    """The diagonal of H + D, and H's entries below it."""
    diagonal, hessian = system.diagonal, system.curvature
    if not graph.hessian.rows.size:
        return diagonal, jnp.zeros(graph.hessian_edges, diagonal.dtype)
    if not isinstance(hessian, SparseHessian):
        hessian = SparseHessian.of(hessian, diagonal, colouring.star_of(graph.hessian))
    return diagonal + hessian.diagonal(), hessian.entries[diagonal.size :]
