"""The dense back end: a Cholesky factorisation of the matrix in a basis of the tangent space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._jax.lanes import any_lane, when
from jaxht._jax.lapack import cho_solve, cholesky, eigh, solve_transposed
from jaxht._jax.reductions import smallest
from jaxht._kkt import least_squares
from jaxht._kkt.basis import OrthogonalSpace, factors_of
from jaxht._kkt.interface import (
    DAMPING_GROWTH,
    DAMPING_TRIES,
    Damping,
    Factors,
    Hessian,
    Outcome,
    System,
)
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.krylov import Operator
from jaxht._problem.staged import Staged

ALWAYS_FULL_BASIS = 24  # up to this size a second program saves less than it takes to compile
ROUNDING_SHIFT = 4  # in eps of each diagonal entry, so that rounding alone asks for no damping
BALANCING_SHIFT = 64  # the same for a factorisation that need only be rough, but must not fail


class Dense:
    is_direct = True

    def jacobian(self, rows: Staged, x: Array) -> Jacobian:
        return Jacobian(rows.jacobian(x))

    def formed(self, curvature: Operator, like: Array) -> tuple[Operator, int | None]:
        return curvature, None

    def tangent_space(self, rows: Jacobian, free: Array, units: Array) -> OrthogonalSpace:
        return OrthogonalSpace.of(rows, free, units, full=True)

    def narrowed(self, space: Any, use: Callable[[Any], Outcome], due: Array) -> Outcome:
        size, count = space.free.size, space.rows.row_count
        if size <= ALWAYS_FULL_BASIS or not 0 < count < size:
            return use(space)
        return lax.cond(
            any_lane(~jnp.all(space.basis.independent) & due),
            lambda: use(space),
            lambda: use(space._replace(tangents=space.basis.q[:, count:].T)),
        )

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        if damping is None and least_squares.applies(system):
            return least_squares.factorise(system)
        free, tangents = system.space.free, _tangents(system.space)
        if damping is None:
            added = metric = jnp.zeros((), system.diagonal.dtype)
            factor = cholesky(_reduced(system, tangents))
        else:
            tangents, metric, reduced_metric = _with_metric(system, tangents, damping.metric)
            factor, added = _damped(_reduced(system, tangents), reduced_metric, damping, due)

        def solve(gradient: Array, soft_residual: Array | None = None) -> Array:
            if soft_residual is not None:
                gradient += system.soft.transposed_times(system.weights * soft_residual)
            if tangents is None:
                return -cho_solve(factor, jnp.where(free, gradient, 0))
            return -cho_solve(factor, tangents @ gradient) @ tangents

        return factors_of(system, solve, added, metric, len(factor))

    def downhill(self, system: System, due: Array) -> Array:
        tangents = _tangents(system.space)
        matrix = _with_rounding(_reduced(system, tangents))

        def lowest(_: Array) -> Array:
            sizes = jnp.abs(jnp.diagonal(matrix))
            scales = lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
            values, vectors = eigh(scales[:, None] * matrix * scales[None, :])
            move = jnp.where(values[0] < 0, scales * vectors[:, 0], 0)
            return jnp.where(system.space.free, move if tangents is None else move @ tangents, 0)

        is_indefinite = due & jnp.isnan(cholesky(matrix)[-1, -1])
        return when(is_indefinite, lowest, jnp.zeros_like(system.diagonal))


def _tangents(space: Any) -> Array | None:
    """Independent or zero rows that span the space; None if the free axes do."""
    if space.basis is None:
        return None
    tangents = space.tangents
    if tangents is None:
        independent = space.basis.independent
        is_normal = jnp.pad(independent, (0, space.free.size - independent.size))
        tangents = jnp.where(is_normal[:, None], 0, space.basis.q.T)
    return tangents * space.lengths[None, :]


def _with_metric(system: System, tangents: Array | None, metric: Array) -> tuple[Any, Any, Any]:
    """Tangents for damped factors, the metric that they add, and its multiples along them."""
    if metric.dtype == jnp.float32:
        tangents = _balanced(system, tangents, metric)
        along = (tangents * metric[None, :]) @ tangents.T
        return tangents, metric, lambda added: added * along
    if tangents is None:
        return None, metric, lambda added: jnp.diag(added * metric)
    # In the space's own lengths they are orthonormal, which spares a product of matrices.
    squares = system.space.lengths**2
    unit = smallest(metric * squares)
    return tangents, unit / squares, lambda added: jnp.diag(jnp.full(len(tangents), added * unit))


def _balanced(system: System, tangents: Array | None, metric: Array) -> Array:
    """Tangents that are about orthonormal under the weights, as in Cholesky-QR.

    Barrier weights reach 1/eps, and where a basis mixes them into every entry, their rounding
    drowns H. In float64 that happens only beyond the tolerance, and is not worth a second pass.
    """
    if tangents is None:
        tangents = jnp.diag(system.space.free.astype(metric.dtype))
    gram = _along(tangents, system._replace(curvature=None, diagonal=system.diagonal + metric))
    factor = cholesky(_with_rounding(gram, BALANCING_SHIFT))
    balanced = solve_transposed(factor.T, tangents)
    return jnp.where(jnp.isnan(factor[-1, -1]), tangents, balanced)


def _reduced(system: System, tangents: Array | None) -> Array:
    return _on_axes(system) if tangents is None else _along(tangents, system)


def _on_axes(system: System) -> Array:
    free, matrix = system.space.free, jnp.diag(system.diagonal)
    if isinstance(system.curvature, Hessian):
        matrix += system.curvature.matrix
    elif system.curvature is not None:
        axes = jnp.diag(free.astype(matrix.dtype))
        matrix += trees.finite_or_zero(jax.vmap(system.curvature)(axes))
    matrix = _with_soft_rows(matrix, system.soft.matrix, system.weights)
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(free.size, dtype=matrix.dtype))


def _along(tangents: Array, system: System) -> Array:
    images = system.diagonal[None, :] * tangents
    if system.curvature is not None:
        images += trees.finite_or_zero(jax.vmap(system.curvature)(tangents))
    # A zero row spans nothing, and a unit curvature there keeps the matrix regular.
    idle = jnp.diag(jnp.all(tangents == 0, axis=1).astype(images.dtype))
    soft = system.soft.matrix @ tangents.T
    return _with_soft_rows(images @ tangents.T + idle, soft, system.weights)


def _with_soft_rows(matrix: Array, rows: Array, weights: Array) -> Array:
    return matrix + (rows.T * weights[None, :]) @ rows if weights.size else matrix


class _Attempt(NamedTuple):
    factor: Array  # flat and by columns, as LAPACK leaves it, so that XLA need not reorder it
    damping: Array
    has_failed: Array
    tries: Array


def _with_rounding(matrix: Array, shift: int = ROUNDING_SHIFT) -> Array:
    eps = float(jnp.finfo(matrix.dtype).eps)
    return jnp.where(
        jnp.eye(len(matrix), dtype=bool), matrix + shift * eps * jnp.abs(matrix), matrix
    )


def _damped(
    matrix: Array, metric: Operator, damping: Damping, due: Array | bool
) -> tuple[Array, Array]:
    """Lanes that are done repeat their last try, which costs less than to select their factors."""

    def attempt(last: _Attempt) -> _Attempt:
        grown = jnp.maximum(DAMPING_GROWTH * last.damping, damping.floor)
        added = jnp.where(last.has_failed, grown, last.damping)
        factor = cholesky(_with_rounding(matrix + metric(added)))
        return _Attempt(factor.T.ravel(), added, due & jnp.isnan(factor[-1, -1]), last.tries + 1)

    def goes_on(last: _Attempt) -> Array:
        return (last.tries == 0) | (any_lane(last.has_failed) & (last.tries < DAMPING_TRIES))

    start = _Attempt(jnp.zeros_like(matrix).ravel(), damping.first, jnp.bool_(False), jnp.int32(0))
    done = loops.while_loop(goes_on, attempt, start)
    return done.factor.reshape(matrix.shape).T, done.damping
