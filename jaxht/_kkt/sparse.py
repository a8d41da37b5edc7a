"""The sparse back end: one LDLᵀ factorisation of the whole system, which `augmented` sets up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._kkt.augmented import Augmented, Graph
from jaxht._kkt.hessians import LowRankHessian, SparseHessian
from jaxht._kkt.interface import Damping, Factors, Response, System
from jaxht._kkt.sparse_jacobian import SparseJacobian
from jaxht._linalg.krylov import Operator
from jaxht._problem.staged import Staged
from jaxht._sparsity import colouring


class SparseSpace(NamedTuple):
    """A `TangentSpace` without a basis. The work is left to the factors of the whole system."""

    rows: Any
    free: Array
    scale: Array

    @property
    def is_independent(self) -> Array:
        return jnp.zeros(self.rows.row_count, bool)


class Sparse:
    is_direct = True

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def jacobian(self, rows: Staged, x: Array) -> Any:
        entries = colouring.jacobian_entries(rows, rows.has_forward_mode, rows.pattern, x)
        return SparseJacobian(entries, rows.pattern)

    def hessian(self, product: Operator, scale: Array) -> SparseHessian:
        return SparseHessian.of(product, scale, colouring.star_of(self.graph.hessian))

    def tangent_space(self, rows: Any, free: Array, scale: Array) -> SparseSpace:
        return SparseSpace(rows.with_columns(free), free, scale)

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        if isinstance(system.curvature, LowRankHessian):
            return self._with_low_rank(system, system.curvature, damping, due)
        matrix = Augmented(self.graph, system, damping)
        factored, scales = matrix.factorised(damping, due), matrix.scales
        size, count = system.diagonal.size, system.space.rows.row_count

        def right_side(gradient: Array, residual: Array) -> Array:
            whole = concatenate([gradient, residual, jnp.zeros_like(system.weights)])
            return jnp.where(scales > 0, -scales * whole, 0)

        def solve(gradient: Array) -> Array:
            rhs = right_side(gradient, jnp.zeros(count, scales.dtype))
            step = matrix.solve(factored, rhs)[:size]
            # Where the multipliers take up the whole gradient, only the shifts let x move.
            is_normal = trees.max_abs(step) < matrix.row_shift * trees.max_abs(rhs[:size])
            return jnp.where(is_normal & (count > 0), 0, scales[:size] * step)

        def respond(gradient: Array, residual: Array, is_rough: Any = False) -> Response:
            is_rough &= self.graph.folds or not system.soft.row_count  # else it is too rough
            solution = matrix.solve(factored, right_side(gradient, residual), is_rough)
            step, of_hard, of_soft = jnp.split(scales * solution, [size, size + count])
            return Response(step, -of_hard, of_soft)

        return Factors(solve, respond, factored.damping)

    def _with_low_rank(
        self, system: System, hessian: LowRankHessian, damping: Damping | None, due: Array | bool
    ) -> Factors:
        """Woodbury's identity keeps the dense rows out of the factor."""
        diagonal = system.diagonal + hessian.base
        without = system._replace(curvature=jnp.zeros_like, diagonal=diagonal)
        base = self.factorise(without, damping, due)
        none = jnp.zeros(system.space.rows.row_count, diagonal.dtype)
        images = lax.map(lambda row: base.respond(-row, none), hessian.rows)
        multiples = hessian.woodbury(images.step)

        def respond(gradient: Array, residual: Array, is_rough: Any = False) -> Response:
            plain = base.respond(gradient, residual)
            taken = multiples(plain.step)
            return jax.tree.map(lambda own, of_rows: own - taken @ of_rows, plain, images)

        return Factors(lambda gradient: respond(gradient, none).step, respond, base.damping)
