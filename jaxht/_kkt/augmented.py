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
from jaxht._jax.lanes import any_lane
from jaxht._jax.reductions import count_of, largest_each
from jaxht._kkt.hessians import SparseHessian
from jaxht._kkt.interface import DAMPING_GROWTH, DAMPING_TRIES, Damping, System
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.ldl import LDL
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
ROUNDING_SHIFT = 4  # in eps of each diagonal entry, so that rounding alone asks for no damping
# Refinement ends at a change of this power of eps, since the next would be about its square.
SETTLED, REFINEMENTS = 1 / 4, 5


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

    @functools.cached_property
    def ldl(self) -> LDL:
        return LDL(self.elimination, self.first, self.second)


class Factored(NamedTuple):
    factor: Array
    damping: Array
    is_definite: Array
    tries: Array


class _Refined(NamedTuple):
    x: Array
    is_moving: Array
    rounds: Array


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
            sizes = jnp.where(space.free, jnp.abs(diagonal) * space.lengths**2, 0)
            metric, first = trees.geometric_mean(sizes) / space.lengths**2, jnp.zeros_like(sizes[0])
        # A variable without curvature is scaled as if it had a typical one.
        units = jnp.where(space.free, lax.rsqrt(jnp.abs(diagonal) + (1 + first) * metric), 0)
        norms = space.rows.row_norms(units) if space.rows.row_count else roots[:0]
        compliance = 0 * norms if system.compliance is None else system.compliance
        norms = jnp.hypot(norms, jnp.sqrt(compliance)) if system.compliance is not None else norms
        of_rows = jnp.where(norms > 0, 1 / norms, 0)
        self.scales = concatenate([units, of_rows, roots])
        self.metric = metric
        self.scaled_metric = jnp.pad(metric * units * units, (0, norms.size + roots.size))

        jacobians: list[Any] = [space.rows, system.soft]
        entries = concatenate([below, *(rows.entries for rows in jacobians if rows.row_count)])
        first, second = take(self.scales, graph.first), take(self.scales, graph.second)
        self.entries = jnp.where((first > 0) & (second > 0), entries * first * second, 0)
        diagonal = jnp.where(space.free, diagonal * units * units, 1)
        yielding = -compliance * of_rows * of_rows
        self.diagonal = concatenate([diagonal, yielding, -jnp.ones_like(roots)])

        concavity = jnp.where(
            damping.may_cancel if damping else False, jnp.maximum(-diagonal, 0), 0
        )
        self.concavity = jnp.pad(concavity, (0, norms.size + roots.size))

        rounding = float(jnp.finfo(diagonal.dtype).eps) * jnp.abs(diagonal)
        if roots.size and graph.folds:  # their terms are added up inside the factor, in float64
            rounding += (
                float(np.finfo(float).eps)
                * system.soft.columns_times(units).column_norms(roots) ** 2
            )
        self.row_shift = ROW_SHIFTS[diagonal.dtype.name]
        least = VARIABLE_SHIFT if damping else UNDAMPED_SHIFT
        shifts = least + ROUNDING_SHIFT * rounding, jnp.full_like(norms, -self.row_shift)
        self.shifts = jnp.pad(concatenate(shifts), (0, roots.size))

    def _damped(self, added: Array) -> Array:
        # Slight damping must cancel nothing, since a step that needs no more counts as convex.
        slight = default_tolerances(float(jnp.finfo(self.diagonal.dtype).eps))[1]
        cancelled = jnp.clip(CANCELLING_RATE * (added - slight), 0, 1) * self.concavity
        return self.diagonal + added * self.scaled_metric + cancelled

    def factorised(self, damping: Damping | None, due: Array | bool) -> Factored:
        ldl, zero = self.graph.ldl, jnp.zeros((), self.entries.dtype)

        def with_damping(added: Array, tries: Array) -> Factored:
            diagonal = self._damped(added) + self.shifts
            factor = ldl.factorise(self.entries, diagonal)
            positive = count_of(ldl.pivots(factor) > 0)
            return Factored(factor, added, positive == self.metric.size, tries + 1)

        if damping is None:
            return with_damping(zero, jnp.int32(0))

        def attempt(last: Factored) -> Factored:
            grown = jnp.maximum(DAMPING_GROWTH * last.damping, damping.floor)
            return with_damping(jnp.where(last.tries == 0, damping.first, grown), last.tries)

        def has_failed(last: Factored) -> Array:
            return due & ~last.is_definite & (last.tries < DAMPING_TRIES)

        blank = jnp.zeros(ldl.factor_size(zero.dtype), zero.dtype)
        start = Factored(blank, zero, jnp.bool_(False), jnp.int32(0))
        return loops.while_loop(has_failed, attempt, loops.varied_like(start, self.diagonal))

    def solve(self, factored: Factored, rhs: Array, is_rough: Any = False) -> Array:
        """Refinement takes the shifts out again. NaN unless the matrix is definite."""
        graph, diagonal, size = self.graph, self._damped(factored.damping), self.metric.size
        settled = float(jnp.finfo(rhs.dtype).eps) ** SETTLED
        targets, sources = np.r_[graph.first, graph.second], np.r_[graph.second, graph.first]

        def left_by(x: Array) -> Array:
            terms = jnp.tile(self.entries, 2) * take(x, sources)
            return rhs - diagonal * x - sums(terms, targets, rhs.size)

        def refine(last: _Refined) -> _Refined:
            residual = lax.cond(last.rounds == 0, lambda _: rhs, left_by, last.x)
            change = graph.ldl.solve(factored.factor, residual)
            sizes = largest_each(jnp.abs(change[:size]), jnp.abs(last.x[:size]))
            is_moving = last.is_moving & (sizes[0] > settled * sizes[1]) & ~jnp.asarray(is_rough)
            x = jnp.where(last.is_moving, last.x + change, last.x)
            return _Refined(x, is_moving, last.rounds + 1)

        def goes_on(last: _Refined) -> Array:
            return any_lane(last.is_moving) & (last.rounds <= REFINEMENTS)

        start = _Refined(jnp.zeros_like(rhs), factored.is_definite, jnp.int32(0))
        return jnp.where(factored.is_definite, loops.while_loop(goes_on, refine, start).x, jnp.nan)


def _hessian(graph: Graph, system: System) -> tuple[Array, Array]:
    """The diagonal of H + D, and H's entries below it."""
    diagonal, hessian = system.diagonal, system.curvature
    if not graph.hessian.rows.size:
        return diagonal, jnp.zeros(graph.hessian_edges, diagonal.dtype)
    if not isinstance(hessian, SparseHessian):
        hessian = SparseHessian.of(hessian, diagonal, colouring.star_of(graph.hessian))
    return diagonal + hessian.diagonal(), hessian.entries[diagonal.size :]
