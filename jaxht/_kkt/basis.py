"""Orthonormal bases for a dense Jacobian's rows and for its null space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax.lanes import as_shared_as
from jaxht._kkt.hessians import Hessian, SparseHessian
from jaxht._kkt.interface import Factors, Response, System
from jaxht._kkt.jacobian import Jacobian
from jaxht._linalg.krylov import Operator
from jaxht._linalg.lapack import full_pivoted_qr, pivoted_qr, solve_transposed, solve_upper
from jaxht._problem import tuning
from jaxht._problem.staged import Staged
from jaxht._sparsity.colouring import Star


class RowBasis(NamedTuple):
    """A pivoted QR factorisation of Jᵀ that leaves out redundant rows of J.

    The first `rank` columns of `q` span the rows. In a full basis the others span the null space.
    A row of norm 1 is redundant if it is within eps**`exponent` of the span of the others.
    """

    q: Array
    r: Array
    pivots: Array
    scales: Array
    independent: Array

    @classmethod
    def of(
        cls, matrix: Array, *, full: bool = False, exponent: float = tuning.NEGLIGIBLE
    ) -> "RowBasis":
        norms = Jacobian(matrix).row_norms()
        scales = 1 / jnp.where(norms > 0, norms, 1)
        count = min(matrix.shape)
        q, r, pivots = (full_pivoted_qr if full else pivoted_qr)((matrix * scales[:, None]).T)
        r = r[:count, :count]
        independent = jnp.abs(jnp.diagonal(r)) > float(jnp.finfo(r.dtype).eps) ** exponent
        r = jnp.where(independent[:, None] & independent[None, :], r, jnp.eye(count, dtype=r.dtype))
        return cls(q, r, pivots[:count], scales, independent)

    @property
    def span(self) -> Array:
        return self.q[:, : self.independent.size]

    def coordinates(self, vector: Array) -> Array:
        return jnp.where(self.independent, vector @ self.span, 0)

    def project_out(self, vector: Array) -> Array:
        """The part of `vector` in the null space of J."""
        return vector - self.span @ self.coordinates(vector)

    def solve(self, residual: Array) -> Array:
        """The shortest v with J v = residual in the independent rows."""
        kept = jnp.where(self.independent, (residual * self.scales)[self.pivots], 0)
        return self.span @ solve_transposed(self.r, kept)

    def multipliers(self, gradient: Array) -> Array:
        """The y that brings Jᵀy closest to `gradient`; zero in redundant rows."""
        kept = solve_upper(self.r, self.coordinates(gradient))
        return self.scales * jnp.zeros_like(self.scales).at[self.pivots].add(kept)


class OrthogonalSpace(NamedTuple):
    """The `TangentSpace` of both back ends whose Jacobians are dense."""

    rows: Jacobian
    free: Array
    scale: Array
    basis: RowBasis | None  # of the rows with x in `scale`; None without rows

    @classmethod
    def of(cls, rows: Jacobian, free: Array, scale: Array, *, full: bool) -> "OrthogonalSpace":
        rows = rows.with_columns(free)
        if not rows.row_count:
            return cls(rows, free, scale, None)
        # Lanes that share their rows also share one basis, in units that are typical of them all.
        logs = jnp.log(scale)
        shared = jnp.exp(as_shared_as(rows.matrix, logs - jnp.mean(logs)))
        scaled = rows.columns_times(shared).matrix
        if not full:
            return cls(rows, free, shared, RowBasis.of(scaled))
        # No reflection touches zero columns that come last, so no tangent mixes in a held variable.
        free_count = jnp.sum(free, dtype=jnp.int32)
        before = jnp.cumsum(free, dtype=jnp.int32)
        index = jnp.arange(free.size, dtype=jnp.int32)
        places = jnp.where(free, before - 1, free_count + index - before)
        order = index.at[places].set(index, unique_indices=True)
        basis = RowBasis.of(scaled[:, order], full=True)
        q = jnp.where(free[:, None], basis.q[places], 0)
        return cls(rows, free, shared, basis._replace(q=q))

    @property
    def is_independent(self) -> Array:
        none = jnp.zeros(self.rows.row_count, bool)
        return none.at[self.basis.pivots].set(self.basis.independent) if self.basis else none

    def normal_step(self, residual: Array) -> Array:
        """The shortest v of the free variables with Ev + residual = 0."""
        if self.basis is None:
            return jnp.zeros(self.free.shape, residual.dtype)
        return jnp.where(self.free, -self.scale * self.basis.solve(residual), 0)

    def least_squares(self, gradient: Array) -> Array:
        if self.basis is None:
            return gradient[:0]
        return self.basis.multipliers(jnp.where(self.free, self.scale * gradient, 0))


class DenseJacobianBackend:
    """What the dense and the matrix-free back end share."""

    is_direct: bool  # which also needs the tangents in its basis
    whole_hessian: Any  # the kind that it takes without a colouring

    def __init__(self, star: Star | None = None) -> None:
        self.star = star  # the Hessian's colouring, if that is thin

    def jacobian(self, rows: Staged, x: Array) -> Jacobian:
        return Jacobian(rows.jacobian(x))

    def hessian(self, product: Operator, scale: Array) -> Hessian:
        if self.star:
            return SparseHessian.of(product, scale, self.star)
        return self.whole_hessian.of(product, scale)

    def tangent_space(self, rows: Jacobian, free: Array, scale: Array) -> OrthogonalSpace:
        return OrthogonalSpace.of(rows, free, scale, full=self.is_direct)


def factors_of(
    system: System, solve: Callable[..., Array], damping: Any = 0.0, metric: Any = 0.0
) -> Factors:
    """Complete a solve on the tangent space with a normal move and least-squares multipliers."""
    space: Any = system.space
    damped = system._replace(diagonal=system.diagonal + damping * metric)
    flat = system._replace(curvature=jnp.zeros_like)

    def respond(gradient: Array, residual: Array, is_rough: Any = False) -> Response:
        if not space.rows.row_count:
            step = solve(gradient)
            return Response(step, step[:0], system.weights * system.soft.times(step))
        normal = space.normal_step(residual)
        of_normal = damped.times(normal)
        if system.regularisation is not None:
            is_soft, penalties = system.is_regularised, residual / system.regularisation
            normal = jnp.where(is_soft, 0, normal)
            of_normal = jnp.where(is_soft, space.rows.transposed_times(penalties), of_normal)
        step = normal + solve(gradient + of_normal)
        # A damped step is not Newton's, and through H large multipliers would feed on themselves.
        curved = jnp.where(damping < tuning.SLIGHT_DAMPING, damped.times(step), flat.times(step))
        multipliers = space.least_squares(gradient + curved)
        if system.regularisation is not None:
            yielded = -penalties - space.rows.times(step) / system.regularisation
            multipliers = jnp.where(is_soft, yielded, multipliers)
        return Response(step, multipliers, system.weights * system.soft.times(step))

    return Factors(solve, respond, damping)
