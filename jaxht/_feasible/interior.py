"""The interior of the feasible set: the gaps to its boundary, and the constraints' derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax.modes import has_constant_jacobian
from jaxht._kkt.choice import choose_backend
from jaxht._problem.problem import Problem


class Geometry(NamedTuple):
    """The constraints' derivatives at a point. A loop's state has None where they are constant."""

    space: Any  # the equalities' `TangentSpace`
    ineq: Any  # the inequalities' `Jacobian`


class Interior:
    """Treats lower bounds, upper bounds and inequalities as one vector of gaps, 1 where absent."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend = problem, choose_backend(problem)
        lower, upper = problem.box
        self.free = lower < upper
        self.present = self.stack(
            self.free & jnp.isfinite(lower),
            self.free & jnp.isfinite(upper),
            jnp.ones(problem.ineq.size, bool),
        )
        self.count = jnp.maximum(jnp.sum(self.present.astype(lower.dtype)), 1)
        # Linear rows are factorised outside the loop, and so once for a batch that shares them.
        anywhere = problem.box.clip(jnp.zeros_like(lower))
        linear = [has_constant_jacobian(rows, anywhere) for rows in (problem.eq, problem.ineq)]
        self._constant = self._differentiate(anywhere, *linear)

    def _differentiate(self, x: Array, of_eq: bool, of_ineq: bool) -> Geometry:
        backend, problem, space, ineq = self.backend, self.problem, None, None
        if of_eq:
            space = backend.tangent_space(backend.jacobian(problem.eq, x), self.free)
        if of_ineq:
            ineq = backend.jacobian(problem.ineq, x).with_columns(self.free)
        return Geometry(space, ineq)

    def varying(self, x: Array) -> Geometry:
        return self._differentiate(x, *(part is None for part in self._constant))

    def completed(self, varying: Geometry) -> Geometry:
        pairs = zip(self._constant, varying, strict=True)
        return Geometry(*(now if constant is None else constant for constant, now in pairs))

    def stack(self, lower: Array, upper: Array, ineq: Array) -> Array:
        return jnp.concatenate([lower, upper, ineq]) if self.problem.has_bounds else ineq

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

    def gap_noise(self, geometry: Geometry, x: Array) -> Array:
        """The rounding error of each gap."""
        size = jnp.abs(x)
        return self.problem.eps * self.stack(size, size, geometry.ineq.term_sizes(x))

    def gap_slopes(self, geometry: Geometry) -> Array:
        norms = geometry.ineq.row_norms()
        ones = jnp.ones(self.free.shape, norms.dtype)
        return self.stack(ones, ones, jnp.where(norms > 0, norms, 1))
