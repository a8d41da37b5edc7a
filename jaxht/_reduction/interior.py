"""The interior of the feasible set: the gaps to its boundary, and the barrier method's state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._parts import linalg
from jaxht._parts.linalg import RowBasis
from jaxht._parts.problem import Options, Point, Problem
from jaxht._parts.progress import Progress
from jaxht._parts.staged import has_constant_jacobian
from jaxht._reduction import tangent
from jaxht._reduction.restoration import Search


class Geometry(NamedTuple):
    """The constraints' derivatives at a point. Fields are None in the state where constant."""

    eq: Any
    basis: Any
    ineq: Any


class BarrierState(NamedTuple):
    search: Search
    is_fresh: Array  # the point is feasible, but nothing else here has been computed for it
    geometry: Geometry
    eq_offset: Array
    ineq_offset: Array
    eq_residual: Array
    gaps: Array  # distances to the lower bounds, upper bounds and inequalities; 1 where absent
    duals: Array  # one multiplier for each gap
    eq_multipliers: Array
    stationarity: Array
    barrier: Array
    damping: Array
    progress: Progress


class Interior:
    """Treats lower bounds, upper bounds and inequalities as one vector of gaps."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        lower, upper = problem.box
        self.free = lower < upper
        self.present = self.stack(
            self.free & jnp.isfinite(lower),
            self.free & jnp.isfinite(upper),
            jnp.ones(problem.ineq.size, bool),
        )
        self.count = jnp.maximum(jnp.sum(self.present.astype(lower.dtype)), 1)
        self.eps = float(jnp.finfo(lower.dtype).eps)
        self.is_dense = tangent.is_dense(problem)
        # Linear rows are factorised outside the loop, and so once for a batch that shares them.
        anywhere = problem.box.clip(jnp.zeros_like(lower))
        linear = [has_constant_jacobian(rows, anywhere) for rows in (problem.eq, problem.ineq)]
        self.constant = self._differentiate(anywhere, *linear)

    def stack(self, lower: Array, upper: Array, ineq: Array) -> Array:
        return jnp.concatenate([lower, upper, ineq]) if self.problem.has_bounds else ineq

    def _differentiate(self, x: Array, eq: bool, ineq: bool) -> Geometry:
        def on_free(rows: Any) -> Array:
            return jnp.where(self.free[None, :], rows.jacobian(x), 0)

        eq_jacobian = on_free(self.problem.eq) if eq else None
        basis = None
        if eq_jacobian is not None and self.problem.eq.size:
            basis = RowBasis.of(eq_jacobian, full=self.is_dense)
        return Geometry(eq_jacobian, basis, on_free(self.problem.ineq) if ineq else None)

    def varying(self, x: Array) -> Geometry:
        return self._differentiate(x, self.constant.eq is None, self.constant.ineq is None)

    def geometry(self, state: BarrierState) -> Geometry:
        return Geometry(
            *(v if c is None else c for c, v in zip(self.constant, state.geometry, strict=True))
        )

    def gaps(self, x: Array, ineq: Array) -> Array:
        lower, upper = self.problem.box
        return jnp.where(self.present, self.stack(x - lower, upper - x, ineq), 1)

    def gap_change(self, geometry: Geometry, move: Array) -> Array:
        return jnp.where(self.present, self.stack(move, -move, geometry.ineq @ move), 0)

    def split(self, per_gap: Array) -> tuple[Array, Array, Array]:
        if not self.problem.has_bounds:
            zeros = jnp.zeros(self.free.shape, per_gap.dtype)
            return zeros, zeros, per_gap
        size = self.free.size
        return per_gap[:size], per_gap[size : 2 * size], per_gap[2 * size :]

    def force(self, geometry: Geometry, per_gap: Array) -> Array:
        """The transpose of `_gap_change`."""
        lower, upper, ineq = self.split(jnp.where(self.present, per_gap, 0))
        return lower - upper + ineq @ geometry.ineq

    def gap_noise(self, geometry: Geometry, x: Array) -> Array:
        size = jnp.abs(x)
        return self.problem.eps * self.stack(size, size, jnp.abs(geometry.ineq) @ size)

    def gap_slopes(self, geometry: Geometry) -> Array:
        ones = jnp.ones(self.free.shape, geometry.ineq.dtype)
        norms = linalg.row_norms(geometry.ineq)
        return self.stack(ones, ones, jnp.where(norms > 0, norms, 1))

    def price_cap(self, point: Point, state: BarrierState) -> Array:
        """The most that a unit of gap counts for. Under a large multiplier it is enough that the
        distance is small, and its cost small next to the objective."""
        per_distance = 1 / self.gap_slopes(self.geometry(state))
        return jnp.maximum(per_distance, state.duals / jnp.maximum(jnp.abs(point.value), 1))
