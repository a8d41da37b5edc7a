"""The sparse back end: one LDLᵀ factorisation of the whole system, which `augmented` sets up."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._kkt import colouring
from jaxht._kkt.augmented import VARIABLE_SHIFT, Augmented, Graph
from jaxht._kkt.interface import Damping, Factors, Outcome, Response, System
from jaxht._kkt.krylov import Operator, generic_vector
from jaxht._kkt.sparse_jacobian import SparseJacobian
from jaxht._problem.staged import Staged

SEARCH_SOLVES = 100  # each favours negative curvature by at least 8/7


class SparseSpace(NamedTuple):
    """A `TangentSpace` without a basis. The work is left to the factors of the whole system."""

    rows: Any
    free: Array
    lengths: Array

    @property
    def is_independent(self) -> Array:
        return jnp.zeros(self.rows.row_count, bool)

    def multipliers(self, gradient: Array, estimate: Array) -> Array:
        return estimate


class _Search(NamedTuple):
    move: Array
    is_found: Array
    solves: Array


class Sparse:
    is_direct = True

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def jacobian(self, rows: Staged, x: Array) -> Any:
        entries = colouring.jacobian_entries(rows, rows.has_forward_mode, rows.pattern, x)
        return SparseJacobian(entries, rows.pattern)

    def formed(self, curvature: Operator, like: Array) -> tuple[Operator, int | None]:
        star = colouring.star_of(self.graph.hessian)
        entries = trees.finite_or_zero(star.entries(curvature, like))
        return functools.partial(star.times, entries), star.products

    def tangent_space(self, rows: Any, free: Array, units: Array) -> SparseSpace:
        return SparseSpace(rows.with_columns(free), free, units)

    def narrowed(self, space: Any, use: Callable[[Any], Outcome], due: Array) -> Outcome:
        return use(space)

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        matrix = Augmented(self.graph, system, damping)
        factored, scales = matrix.factorised(damping, due), matrix.scales
        size, count = system.diagonal.size, system.space.rows.row_count
        met, no_slack = jnp.zeros(count, scales.dtype), jnp.zeros_like(system.weights)

        def right_side(*parts: Array) -> Array:
            return jnp.where(scales > 0, -scales * jnp.concatenate(parts), 0)

        def solve(gradient: Array, soft_residual: Array | None = None) -> Array:
            soft = no_slack if soft_residual is None else soft_residual
            rhs = right_side(gradient, met, soft)
            move = matrix.solve(factored, rhs)[:size]
            # Where the rows bear the whole force, only the shifts have let anything move.
            is_borne = trees.max_abs(move) < matrix.row_shift * trees.max_abs(rhs[:size])
            return jnp.where(is_borne & (count > 0), 0, scales[:size] * move)

        def onto(residual: Array | None, is_rough: bool = False) -> Callable[[Array], Response]:
            is_rough &= self.graph.folds or not system.soft.row_count  # else it is too rough

            def answer(gradient: Array) -> Response:
                rhs = right_side(gradient, met if residual is None else residual, no_slack)
                solution = scales * matrix.solve(factored, rhs, is_rough)
                move, of_hard, of_soft = jnp.split(solution, [size, size + count])
                return Response(move, -of_hard, of_soft)

            return answer

        return Factors(solve, onto, factored.damping, matrix.hessian_products)

    def downhill(self, system: System, due: Array) -> Array:
        """Inverse iteration, with the least damping that makes the matrix definite."""
        matrix, zero = Augmented(self.graph, system, None), jnp.zeros((), system.diagonal.dtype)
        factored = matrix.factorised(Damping(zero, zero + VARIABLE_SHIFT, matrix.metric), due)
        size, metric = system.diagonal.size, matrix.scaled_metric
        is_damped = due & (factored.damping > 0)

        def iterate(last: _Search) -> _Search:
            move = matrix.solve(factored, metric * last.move, is_rough=True)
            # With (K + d·M)v = M·u, the curvature vᵀKv is vᵀM(u − d·v).
            is_found = move @ (metric * (last.move - factored.damping * move)) < 0
            return _Search(move / trees.max_abs(move[:size]), is_found, last.solves + 1)

        def goes_on(last: _Search) -> Array:
            return is_damped & ~last.is_found & (last.solves < SEARCH_SOLVES)

        def search(_: Array) -> Array:
            start = _Search(generic_vector(metric), jnp.bool_(False), jnp.int32(0))
            found = loops.while_loop(goes_on, iterate, start)
            return jnp.where(found.is_found, (matrix.scales * found.move)[:size], 0)

        return when(is_damped, search, jnp.zeros_like(system.diagonal))
