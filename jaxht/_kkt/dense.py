"""The dense back end: a Cholesky factorisation of the matrix in a basis of the tangent space."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.lanes import any_lane
from jaxht._jax.reductions import smallest
from jaxht._kkt.basis import DenseJacobianBackend, factors_of
from jaxht._kkt.hessians import DenseHessian, RootHessian, ScaledHessian
from jaxht._kkt.interface import Damping, Factors, System, correct_inertia
from jaxht._linalg.krylov import Operator
from jaxht._linalg.lapack import cho_solve, cholesky, solve_transposed, triangular_factor
from jaxht._problem import tuning

ALWAYS_FULL_BASIS = 24  # up to this size a second program saves less than it takes to compile


class Dense(DenseJacobianBackend):
    is_direct, whole_hessian = True, DenseHessian

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        space: Any = system.space
        size, count = space.free.size, space.rows.row_count
        if damping and size > ALWAYS_FULL_BASIS and 0 < count < size:
            solve, added = _narrow_if_possible(system, damping, due)
        else:
            factored = _factorised(system.softened(), _tangents(system), damping, due)
            solve, added = functools.partial(factored.solve, space.free), factored.damping

        return factors_of(system, solve, added, _metric(system, damping.metric) if damping else 0)


class _Factored(NamedTuple):
    tangents: Array | None
    factor: Array  # flat and by columns, as LAPACK leaves it, so that XLA need not reorder it
    damping: Array

    def solve(self, free: Array, gradient: Array) -> Array:
        rhs = jnp.where(free, gradient, 0) if self.tangents is None else self.tangents @ gradient
        step = -cho_solve(self.factor.reshape(rhs.size, rhs.size).T, rhs)
        return step if self.tangents is None else step @ self.tangents


def _factorised(
    system: System, tangents: Array | None, damping: Damping | None, due: Array | bool
) -> _Factored:
    if damping is None:
        if system.weights.size:  # which may be as far apart as a barrier's
            tangents = _balanced(system, tangents, _diagonal_of(system))
        factor = cholesky(_reduced(system, tangents))
        return _Factored(tangents, factor.T.ravel(), 0 * system.diagonal[0])
    tangents, along = _with_metric(system, tangents, _metric(system, damping.metric))
    matrix = _reduced(system, tangents)

    def attempt(added: Array) -> tuple[Array, Array]:
        factor = cholesky(_with_rounding(matrix + along(added), tuning.FEW_ULPS))
        return factor.T.ravel(), ~jnp.isnan(factor[-1, -1])

    found = correct_inertia(attempt, jnp.zeros_like(matrix).ravel(), *damping[:2], due)
    return _Factored(tangents, *found[:2])


def _narrow_if_possible(
    system: System, damping: Damping, due: Array | bool
) -> tuple[Operator, Array]:
    """Independent hard rows leave a smaller matrix, which is worth a second branch."""
    space: Any = system.space
    is_wide = any_lane(due & (~jnp.all(space.basis.independent) | system.is_regularised))
    narrow = space.basis.q[:, space.rows.row_count :].T * space.scale[None, :]
    forms = (lambda: system, lambda: narrow), (system.softened, lambda: _tangents(system))

    def factorised(form: Any) -> _Factored:
        found = _factorised(form[0](), form[1](), damping, due)
        # Unless they have been balanced, the tangents are as given, and lanes may share them.
        return found if _is_balanced(system) else found._replace(tangents=None)

    shapes = [jax.eval_shape(functools.partial(factorised, form)) for form in forms]

    def branch(index: int) -> list[_Factored]:
        own = factorised(forms[index])
        # XLA would hoist a constant out of the solver's loop, and then copy it at every step.
        both = jax.tree.map(lambda shape: jnp.full(shape.shape, 0 * own.damping), shapes)
        return [own, both[1]] if index == 0 else [both[0], own]

    both = lax.cond(is_wide, lambda: branch(1), lambda: branch(0))

    def solved(index: int, gradient: Array) -> Array:
        own = both[index]
        own = own._replace(tangents=forms[index][1]()) if own.tangents is None else own
        return own.solve(space.free, gradient)

    def solve(gradient: Array) -> Array:
        return lax.cond(is_wide, *(functools.partial(solved, i) for i in (1, 0)), gradient)

    return solve, both[0].damping + both[1].damping


def _tangents(system: System) -> Array | None:
    """Independent or zero rows that span the moves allowed; None if the free axes do."""
    space: Any = system.space
    if space.basis is None:
        return None
    is_normal = space.basis.independent & ~jnp.asarray(system.is_regularised)
    is_normal = jnp.pad(is_normal, (0, space.free.size - is_normal.size))
    return jnp.where(is_normal[:, None], 0, space.basis.q.T) * space.scale[None, :]


def _is_balanced(system: System) -> bool:
    return system.diagonal.dtype == jnp.float32 or isinstance(system.curvature, RootHessian)


def _metric(system: System, wanted: Array) -> Array:
    """In float64, one in which the tangents are orthonormal, which spares a product of matrices."""
    if _is_balanced(system) or not system.space.rows.row_count:
        return wanted
    squares = system.space.scale**2
    return smallest(wanted * squares) / squares


def _with_metric(system: System, tangents: Array | None, metric: Array) -> tuple[Any, Operator]:
    """Tangents for damped factors, and the metric's multiples along them."""
    if _is_balanced(system):
        tangents = _balanced(system, tangents, metric)
        along = (tangents * metric[None, :]) @ tangents.T
        return tangents, lambda added: added * along
    if tangents is None:
        return None, lambda added: jnp.diag(added * metric)
    unit = metric[0] * system.space.scale[0] ** 2
    return tangents, lambda added: added * unit * jnp.eye(len(tangents), dtype=metric.dtype)


def _balanced(system: System, tangents: Array | None, metric: Array) -> Array:
    """Tangents that are about orthonormal under the weights, as in Cholesky-QR.

    Barrier weights reach 1/eps, and where a basis mixes them into every entry, their rounding
    hides H. In float64 that happens only beyond the tolerance, and is not worth a second pass.
    """
    if tangents is None:
        tangents = jnp.diag(system.space.free.astype(metric.dtype))
    if isinstance(system.curvature, RootHessian):
        factor = _root_factor(system, system.curvature, tangents, metric).T
    else:
        weights = system._replace(curvature=jnp.zeros_like, diagonal=system.diagonal + metric)
        factor = cholesky(_with_rounding(_along(tangents, weights), tuning.CURVATURE_ULPS))
    balanced = solve_transposed(factor.T, tangents)
    return jnp.where(jnp.isnan(factor[-1, -1]), tangents, balanced)


def _diagonal_of(system: System) -> Array:
    """The size of H's."""
    axes = jnp.eye(system.diagonal.size, dtype=system.diagonal.dtype)
    return jnp.abs(trees.finite_or_zero(jnp.diagonal(jax.vmap(system.curvature)(axes))))


def _root_factor(system: System, hessian: RootHessian, tangents: Array, metric: Array) -> Array:
    """Of the whole matrix, by QR. A full Hessian has no root, and the metric stands in for it."""
    share = jnp.where(hessian.is_full, 1, float(jnp.finfo(metric.dtype).eps) ** 2)
    roots = jnp.sqrt(system.diagonal + share.astype(metric.dtype) * metric)
    soft = system.soft.rows_times(jnp.sqrt(system.weights)).matrix
    rows = concatenate([jnp.where(hessian.is_full, 0, hessian.root), soft])
    idle = jnp.diag(jnp.all(tangents == 0, axis=1).astype(metric.dtype))
    columns = [tangents @ rows.T, tangents * roots[None, :], idle]
    return triangular_factor(concatenate(columns, axis=1))


def _reduced(system: System, tangents: Array | None) -> Array:
    return _on_axes(system) if tangents is None else _along(tangents, system)


def _on_axes(system: System) -> Array:
    free, matrix = system.space.free, jnp.diag(system.diagonal)
    if isinstance(system.curvature, DenseHessian):
        matrix += system.curvature.matrix
    elif isinstance(system.curvature, ScaledHessian):
        matrix += system.curvature.factor * system.curvature.whole.matrix
    else:
        axes = jnp.diag(free.astype(matrix.dtype))
        matrix += trees.finite_or_zero(jax.vmap(system.curvature)(axes))
    matrix = _with_soft_rows(matrix, system.soft.matrix, system.weights)
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(free.size, dtype=matrix.dtype))


def _along(tangents: Array, system: System) -> Array:
    images = system.diagonal[None, :] * tangents
    images += trees.finite_or_zero(jax.vmap(system.curvature)(tangents))
    # A zero row spans nothing, and a unit curvature there keeps the matrix regular.
    idle = jnp.diag(jnp.all(tangents == 0, axis=1).astype(images.dtype))
    soft = system.soft.matrix @ tangents.T
    return _with_soft_rows(images @ tangents.T + idle, soft, system.weights)


def _with_soft_rows(matrix: Array, rows: Array, weights: Array) -> Array:
    return matrix + (rows.T * weights[None, :]) @ rows if weights.size else matrix


def _with_rounding(matrix: Array, ulps: int) -> Array:
    """A larger diagonal, so that rounding alone asks for no damping."""
    shifted = matrix + ulps * float(jnp.finfo(matrix.dtype).eps) * jnp.abs(matrix)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), shifted, matrix)
