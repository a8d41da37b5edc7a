"""A system of a few dense soft rows and a positive diagonal, by its smaller normal equations."""

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax.lapack import cho_solve, cholesky
from jaxht._kkt.basis import factors_of
from jaxht._kkt.interface import Factors, System


def applies(system: System) -> bool:
    has_only_soft_rows = system.curvature is None and not system.space.rows.row_count
    return has_only_soft_rows and 0 < system.soft.row_count < system.diagonal.size


def factorise(system: System) -> Factors:
    """With A = √W·C/√D, the inverse of I + AᵀA is I − Aᵀ(I + AAᵀ)⁻¹A."""
    units = jnp.where(system.space.free, lax.rsqrt(system.diagonal), 0)
    roots = jnp.sqrt(system.weights)
    rows = system.soft.rows_times(roots).columns_times(units).matrix
    gram = rows @ rows.T + jnp.eye(len(rows), dtype=rows.dtype)
    factor = cholesky(gram)

    def solve(gradient: Array, soft_residual: Array | None = None) -> Array:
        move = -units * gradient
        residual = rows @ move + (0 if soft_residual is None else roots * soft_residual)
        return units * (move - cho_solve(factor, residual) @ rows)

    return factors_of(system, solve)
