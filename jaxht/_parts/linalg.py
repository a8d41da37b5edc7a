"""Linear algebra with fixed shapes: rank-aware bases, and conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

Operator = Callable[[Array], Array]


def row_norms(matrix: Array) -> Array:
    return jnp.sqrt(jnp.sum(matrix**2, axis=1))


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky_solve(factor: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)


class RowBasis(NamedTuple):
    """A pivoted QR factorisation of Jᵀ that leaves out redundant rows of J.

    The first `rank` columns of `q` span the rows. In a full basis the others span the null space.
    """

    q: Array
    r: Array
    pivots: Array
    scales: Array
    independent: Array

    @classmethod
    def of(cls, jacobian: Array, *, full: bool = False) -> "RowBasis":
        norms = row_norms(jacobian)
        scales = 1 / jnp.where(norms > 0, norms, 1)
        count = min(jacobian.shape)
        q, r, pivots = jax.scipy.linalg.qr(
            (jacobian * scales[:, None]).T, mode="full" if full else "economic", pivoting=True
        )
        r = r[:count, :count]
        independent = jnp.abs(jnp.diagonal(r)) > jnp.finfo(r.dtype).eps ** 0.75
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
        return self.span @ solve_triangular(self.r, kept, trans="T")

    def multipliers(self, gradient: Array) -> Array:
        """The y that brings Jᵀy closest to `gradient`; zero in redundant rows."""
        kept = solve_triangular(self.r, self.coordinates(gradient))
        return self.scales * jnp.zeros_like(self.scales).at[self.pivots].add(kept)


class Krylov(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array
    products: Array
    is_convex: Array


def conjugate_gradients(
    operator: Operator, rhs: Array, reduction: Array | float, limit: Array | int, flat: float = 0.0
) -> Krylov:
    """Solve until the residual falls by `reduction`, or stop where curvature is at most `flat`.

    Unlike `jax.scipy.sparse.linalg.cg` it reports its work, and its last direction.
    """
    square = jnp.sum(rhs * rhs)
    goal = reduction**2 * square

    def unfinished(state: Krylov) -> Array:
        return (state.square > goal) & (state.products < limit) & state.is_convex

    def iterate(state: Krylov) -> Krylov:
        image = operator(state.direction)
        curvature = jnp.sum(state.direction * image)
        is_convex = (curvature > flat * jnp.sum(state.direction**2)) & (curvature < jnp.inf)
        length = jnp.where(is_convex, state.square / curvature, 0)
        residual = state.residual - length * jnp.where(is_convex, image, 0)
        square = jnp.sum(residual * residual)
        direction = jnp.where(
            is_convex, residual + square / state.square * state.direction, state.direction
        )
        solution = state.solution + length * state.direction
        return Krylov(solution, residual, direction, square, state.products + 1, is_convex)

    start = Krylov(jnp.zeros_like(rhs), rhs, rhs, square, jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(unfinished, iterate, start)


SCALE_PROBES = 4


def row_scales(operator: Operator, like: Array) -> Array:
    """Estimate the row norms of a symmetric operator, to precondition it.

    A few random probes are exact for a diagonal matrix and rough otherwise, so rows within a
    factor of ten or so of each other all get the same scale.
    """

    def add_probe(index: Array, squares: Array) -> Array:
        phase = (jnp.arange(like.size, dtype=jnp.uint32) + 1) * jnp.uint32(2654435761)
        mixed = (phase ^ (phase >> 15)) * (jnp.uint32(2246822519) + 2 * index.astype(jnp.uint32))
        signs = jnp.where((mixed ^ (mixed >> 13)) & (1 << 16) > 0, 1, -1).astype(like.dtype)
        return squares + operator(signs) ** 2

    norms = jnp.sqrt(lax.fori_loop(0, SCALE_PROBES, add_probe, jnp.zeros_like(like)) / SCALE_PROBES)
    known = (norms > 0) & (norms < jnp.inf)
    count = jnp.maximum(jnp.sum(known.astype(like.dtype)), 1)
    logs = jnp.log(jnp.where(known, norms, 1))
    centre = jnp.sum(logs) / count
    variance = jnp.sum(jnp.where(known, logs - centre, 0) ** 2) / count
    return jnp.where(known & (variance > 0.5), norms, jnp.exp(centre))
