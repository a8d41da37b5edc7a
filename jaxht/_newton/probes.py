"""The second-order test: the direction of the weakest curvature, and the points tried along it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.hessians import DenseHessian, on_face
from jaxht._linalg.krylov import Krylov, Operator, conjugate_gradients, generic_vector
from jaxht._linalg.lapack import eigh
from jaxht._problem import tuning
from jaxht._termination.differences import product_by_differences
from jaxht._termination.rule import TerminationTest


class Probe(NamedTuple):
    step: Array  # of one scale; or zero, if the curvature is clearly positive
    curvature: Array  # along it; infinite unless it is in doubt
    products: Array

    @classmethod
    def none(cls, x: Array) -> "Probe":
        return cls(jnp.zeros_like(x), jnp.full_like(x[0], jnp.inf), jnp.int32(0))

    @classmethod
    def by_eigenvalues(cls, test: TerminationTest, hessian: DenseHessian) -> "Probe":
        """Along the most negative curvature; or a mix of all those that are about zero."""
        scale, held = test.scaling.span, test.errors.side != 0
        scaled = scale[:, None] * hessian.matrix * scale[None, :] / test.least_clear
        values, vectors = eigh(on_face(scaled, held))  # a held variable counts as just clear
        lost = tuning.CURVATURE_ULPS * test.problem.eps * jnp.abs(values[-1])
        mix = vectors @ jnp.where(values <= values[0] + lost, generic_vector(values), 0)
        step = _of_one_scale(test, jnp.where(held, 0, scale * mix))
        return cls(step, values[0] * test.least_clear, jnp.int32(0))

    @classmethod
    def by_krylov(cls, test: TerminationTest, found: Krylov, scale: Array | float = 1) -> "Probe":
        """From a generic right side, conjugate gradients are Lanczos's method: they stop at a
        negative curvature, or their solution lies along the weakest one."""
        step = jnp.where(found.is_convex, found.solution, found.direction)
        step = _of_one_scale(test, scale * step)
        return cls(step, jnp.where(found.is_convex, jnp.inf, -test.least_clear), found.products)

    @classmethod
    def by_products(
        cls,
        test: TerminationTest,
        held: Array,
        metric: Array,
        solve: Callable[[Array, Array], Array],
        due: Array,
    ) -> "Probe":
        """`solve(held, rhs)` inverts the Hessian, with enough of the `metric` to make it convex."""
        units = jnp.sqrt(metric)
        scale = jnp.where(held, 0, 1 / units)
        found = conjugate_gradients(
            lambda step: scale * test.at.hessian(scale * step),
            jnp.where(held, 0, generic_vector(units)),
            tuning.SADDLE_REDUCTION,
            jnp.where(due, tuning.KRYLOV_PRODUCTS, 0),
            flat=test.problem.eps,
            precondition=lambda residual: units * solve(held, units * residual),
        )
        return cls.by_krylov(test, found, scale)

    @classmethod
    def by_differences(
        cls, test: TerminationTest, barrier: Operator, solve: Operator, due: Array
    ) -> "Probe":
        """With the `barrier`'s curvature added. `solve` is a model's inverse on the tangents."""
        problem, at = test.problem, test.at
        y = jnp.split(at.multipliers, [problem.eq.size])
        gradient, here = jax.grad(lambda x: problem.lagrangian(x, *y)), at.lagrangian_gradient
        product = product_by_differences(problem, gradient, at.x, here, test.errors.scale)
        found = conjugate_gradients(
            lambda step: product(step) + barrier(step),
            generic_vector(at.x) * jnp.sqrt(at.hessian.diagonal()),
            tuning.SADDLE_REDUCTION,
            jnp.where(due, tuning.KRYLOV_PRODUCTS, 0),
            precondition=solve,
        )
        probe = cls.by_krylov(test, found)
        return probe._replace(step=jnp.where(found.is_convex, 0, probe.step))


def _of_one_scale(test: TerminationTest, step: Array) -> Array:
    return trees.finite_or_zero(step / trees.max_abs(step / test.scaling.span))


def probe_count(curvature: Array) -> Array:
    """A saddle's scales may be a guess, so its probes go down to rounding."""
    return jnp.where(curvature < 0, tuning.BACKTRACKS, tuning.PROBES)


def probe_length(tries: Array, dtype: jnp.dtype) -> Array:
    """In turn forward and back, and each pair an eighth as long."""
    return (1 - 2 * (tries % 2)).astype(dtype) * jnp.exp2((-3 * (tries // 2)).astype(dtype))
