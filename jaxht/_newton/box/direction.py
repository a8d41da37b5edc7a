"""Newton's step on the face of the box; and at a solution, the probe."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.groups import in_groups
from jaxht._jax.lanes import when
from jaxht._jax.reductions import sum_each, sum_of
from jaxht._kkt.hessians import DenseHessian, LowRankHessian
from jaxht._kkt.interface import correct_inertia
from jaxht._kkt.sparse_faces import FactorableHessian
from jaxht._kkt.sparse_jacobian import SparseJacobian
from jaxht._linalg.krylov import conjugate_gradients, generic_vector
from jaxht._linalg.lapack import TINY
from jaxht._newton.box.active_set import active_set_step
from jaxht._newton.probes import Probe
from jaxht._newton.residuals import sparse_factors
from jaxht._problem import tuning
from jaxht._problem.box import is_blocked
from jaxht._termination.rule import TerminationTest


class Direction(NamedTuple):
    target: Array
    damping: Array  # δ, the multiple of the metric that was added to the Hessian
    curvature: Array  # along the step, as such a multiple
    is_converged: Array
    probe: Probe


def compute_direction(
    test: TerminationTest,
    damping: Array,
    has_stalled: Array,
    must_damp: Array,
    is_final: Array,
    due: Array,
    rows: Any,
) -> Direction:
    """At a stationary point the first try has the least clear curvature taken away. If it can still
    be factorised, that one try shows both that the curvature is clear and how far x may be.

    With `must_damp` the step is damped even at a stationary point, and ends nothing.
    """
    problem, scaling, hessian = test.problem, test.scaling, test.at.hessian
    x, gradient = test.at.x, test.at.gradient
    if not isinstance(hessian, DenseHessian | FactorableHessian | LowRankHessian):
        return _truncated(test, damping, has_stalled, due, rows)
    is_stationary = due & test.is_stationary(has_stalled) & ~must_damp
    damping = jnp.where(must_damp, jnp.maximum(damping, tuning.SLIGHT_DAMPING), damping)
    # Where there is no curvature, a damping of 1 moves a coordinate by about its own size.
    metric = jnp.abs(gradient) / jnp.maximum(scaling.sizes(x), scaling.x)
    metric = jnp.maximum(jnp.abs(hessian.diagonal()), metric)
    metric = jnp.where(metric > 0, metric, scaling.fun / scaling.x / scaling.x)
    blocked, eps = is_blocked(x, gradient, *problem.box), jnp.full_like(damping, problem.eps)

    def attempt(damping: Array, due: Array) -> tuple[Array, Array]:
        least_clear = test.least_clear / scaling.span / scaling.span
        shifted = hessian.shifted(jnp.where(damping > 0, damping * metric, -least_clear))

        def solve(held: Array, step: Array) -> tuple[Array, Array]:
            step -= shifted.solve_on_face(held, gradient + hessian(step))
            return step, gradient + shifted(step)

        target = active_set_step(solve, x, blocked, problem.box, due)
        slope = sum_of(gradient * (target - x))
        return target, (slope <= 0) | (is_stationary & jnp.isfinite(slope))

    def corrected(first: tuple[Array, Array], due: Array) -> tuple[Array, Array]:
        return correct_inertia(lambda damping: attempt(damping, due), *first, eps, due)[:2]

    undamped = eps if isinstance(hessian, LowRankHessian) else 0  # only pivots can check
    first = x, jnp.where(is_stationary, undamped, jnp.maximum(damping, eps))
    # LAPACK takes one lane at a time anyway, so each takes only the rounds that it needs.
    solve = functools.partial(in_groups, corrected, lanes=1) if x.size > TINY else corrected
    target, damping = solve(first, due)
    reduction, square = sum_each(gradient * (x - target), metric * (target - x) ** 2)
    is_converged = is_stationary & test.is_converged(target - x, reduction, has_stalled, damping)
    doubts = is_converged & is_final & (damping > 0)

    def weakest(_: Probe) -> Probe:
        if isinstance(hessian, DenseHessian):
            return Probe.by_eigenvalues(test, hessian)
        if isinstance(hessian, FactorableHessian):
            held, convex = blocked | (test.errors.side != 0), hessian.shifted(damping * metric)
            return Probe.by_products(test, held, metric, convex.solve_on_face, doubts)
        inverse = functools.partial(hessian.solve_on_face, test.errors.side != 0)
        return Probe.by_differences(test, jnp.zeros_like, inverse, doubts)

    probe = when(doubts, weakest, Probe.none(x))
    return Direction(target, damping, reduction / square, is_converged, probe)


def _truncated(
    test: TerminationTest, damping: Array, has_stalled: Array, due: Array, rows: Any
) -> Direction:
    """Conjugate gradients on the free coordinates, which at a stationary point find the probe.

    A fit's sparse Jacobian, the `rows`, gives a preconditioner that leaves them a few products.
    """
    problem, scaling, (x, _, gradient) = test.problem, test.scaling, test.at.point
    is_stationary = due & test.by_diagonal(has_stalled)[0]
    diagonal = test.at.hessian.diagonal()
    diagonal = jnp.where(diagonal > 0, diagonal, scaling.fun / scaling.x / scaling.x)
    # The tuner nears a bound without landing on it, so a coordinate that a short gradient step
    # would take there counts as on it.
    stepped = problem.box.clip(x - gradient / diagonal)
    held = is_blocked(stepped, gradient, *problem.box)
    scale = jnp.where(held, 0, lax.rsqrt(diagonal))
    factors = None
    if isinstance(rows, SparseJacobian):
        roots = jnp.sqrt(test.loose * diagonal)
        factors = sparse_factors(rows.with_columns(~held), ~held, roots, due)

    def precondition(residual: Array) -> Array:
        if factors is None:
            return residual
        units = jnp.sqrt(diagonal)
        return -units * factors.respond(units * residual, residual[:0], True).step

    found = conjugate_gradients(
        lambda v: scale * test.at.hessian(scale * v),
        jnp.where(is_stationary & ~held, generic_vector(x), -scale * gradient),
        jnp.where(is_stationary, tuning.SADDLE_REDUCTION, tuning.FACE_REDUCTION).astype(x.dtype),
        jnp.where(due, tuning.KRYLOV_PRODUCTS, 0),
        flat=problem.eps,
        precondition=precondition,
    )
    # Without curvature to end it, a step is of the order of x itself.
    onward = jnp.where(found.is_convex, 0, scale * found.direction)
    onward *= trees.finite_or_zero(scaling.size_of(x) / trees.max_abs(onward / scaling.x))
    target = jnp.where(held | is_stationary, stepped, x + scale * found.solution + onward)
    probe = Probe.by_krylov(test, found, scale)
    return Direction(target, damping, 0 * damping, is_stationary, probe)
