"""The interior of the feasible set: the gaps to its boundary, and the constraints' derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax.reductions import sum_of
from jaxht._kkt.choice import choose_backend
from jaxht._problem.box import has_interior
from jaxht._problem.problem import Problem
from jaxht._problem.units import Units

# Times a variable's size. One control among many is weak and has a huge unit, but the rows still
# bend along it, and damping in that unit would not hold it back.
MOST_OVER_REACH = 3


class Geometry(NamedTuple):
    """The constraints' derivatives at a point. A loop's state has None where they are constant."""

    space: Any  # the equalities' `TangentSpace`
    ineq: Any  # the inequalities' `Jacobian`


class Interior:
    """Treats lower bounds, upper bounds and inequalities as one vector of gaps, 1 where absent."""

    def __init__(self, problem: Problem, units: Units) -> None:
        self.problem, self.units, self.backend = problem, units, choose_backend(problem)
        lower, upper = problem.box
        self.free = has_interior(problem.box)
        longest = jnp.where(units.reach > 0, jnp.maximum(MOST_OVER_REACH * units.reach, 1), jnp.inf)
        lengths = jnp.minimum(units.x, jnp.minimum(longest, upper - lower))
        self.lengths = jnp.where(self.free, lengths, units.x)
        self.present = self.stack(
            self.free & jnp.isfinite(lower),
            self.free & jnp.isfinite(upper),
            jnp.ones(problem.ineq.size, bool),
        )
        self.count = jnp.maximum(sum_of(self.present.astype(lower.dtype)), 1)
        # Linear rows are factorised outside the loop, and so once for a batch that shares them.
        anywhere = problem.box.clip(jnp.zeros_like(lower))
        linear = [rows.is_linear(anywhere) for rows in (problem.eq, problem.ineq)]
        self._constant = self._differentiate(anywhere, *linear)
        self.has_straight_rows = all(linear)

    def _differentiate(self, x: Array, of_eq: bool, of_ineq: bool) -> Geometry:
        backend, problem, space, ineq = self.backend, self.problem, None, None
        if of_eq:
            space = backend.tangent_space(backend.jacobian(problem.eq, x), self.free, self.lengths)
        if of_ineq:
            ineq = backend.jacobian(problem.ineq, x).finite_or_zero().with_columns(self.free)
        return Geometry(space, ineq)

    def varying(self, x: Array) -> Geometry:
        return self._differentiate(x, *(part is None for part in self._constant))

    def completed(self, varying: Geometry) -> Geometry:
        pairs = zip(self._constant, varying, strict=True)
        return Geometry(*(now if constant is None else constant for constant, now in pairs))

    def stack(self, lower: Array, upper: Array, ineq: Array) -> Array:
        return jnp.concatenate([lower, upper, ineq]) if self.problem.has_bounds else ineq

    def of_ineq(self, per_row: Array) -> Array:
        zeros = jnp.zeros(self.free.shape, per_row.dtype)
        return self.stack(zeros, zeros, per_row)

    def split(self, per_gap: Array) -> tuple[Array, Array, Array]:
        if not self.problem.has_bounds:
            zeros = jnp.zeros(self.free.shape, per_gap.dtype)
            return zeros, zeros, per_gap
        size = self.free.size
        return per_gap[:size], per_gap[size : 2 * size], per_gap[2 * size :]

    def gaps(self, x: Array, ineq: Array) -> Array:
        lower, upper = self.problem.box
        return jnp.where(self.present, self.stack(x - lower, upper - x, ineq), 1)

    def gap_change(self, geometry: Geometry, move: Array) -> Array:
        return jnp.where(self.present, self.stack(move, -move, geometry.ineq.times(move)), 0)

    def force(self, geometry: Geometry, per_gap: Array) -> Array:
        """The transpose of `gap_change`."""
        lower, upper, ineq = self.split(jnp.where(self.present, per_gap, 0))
        return lower - upper + geometry.ineq.transposed_times(ineq)

    def row_rounding(self, geometry: Geometry, x: Array) -> Array:
        terms = jnp.concatenate([geometry.space.rows.term_sizes(x), geometry.ineq.term_sizes(x)])
        return self.units.rounding(terms, self.problem.eps)

    def gap_noise(self, geometry: Geometry, x: Array) -> Array:
        """The rounding error of each gap."""
        of_x = self.problem.eps * jnp.abs(x)
        return self.stack(of_x, of_x, self.row_rounding(geometry, x)[self.problem.eq.size :])

    def gap_slopes(self, geometry: Geometry, lengths: Array) -> Array:
        """How much each gap changes over these lengths."""
        norms = geometry.ineq.row_norms(lengths)
        return self.stack(
            lengths, lengths, jnp.where(norms > 0, norms, self.units.rows[self.problem.eq.size :])
        )
