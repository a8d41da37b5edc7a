"""Directions of recession of a linear or quadratic program: they keep the constraints for ever."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.modes import linearize_gradient
from jaxht._jax.reductions import all_of, sum_each, sum_of
from jaxht._linalg.krylov import Operator, conjugate_gradients
from jaxht._problem import tuning
from jaxht._problem.problem import Problem, unmet
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rounding import huge, ulps_of

RAY_LENGTHS = 1, 1 / 3, 1 / 5, 1 / 7  # no ratio of two is a power of two, which would round alike


def is_falling_ray(problem: Problem, at: Linearisation, step: Array, is_feasible: Array) -> Array:
    """Whether the program falls for ever along about this step, if it is feasible at all.

    The ray d keeps the constraints and has gᵀd < 0 and dᵀHd ≤ 0, each to the rounding of its terms.
    """
    hessian = linearize_gradient(jax.grad(problem.fun), at.x, problem.has_forward_mode)
    (lower, upper), eps, far = problem.box, problem.eps, huge(at.x.dtype)
    ray = jnp.where(jnp.where(step > 0, upper, -lower) > far, step, 0)
    ray = trees.finite_or_zero(ray / trees.max_abs(ray))
    # Tiny entries may be all that a row sees of the ray, or may be needed to cancel its errors.
    share = eps**tuning.NEGLIGIBLE
    rounded = jnp.where(ray**2 > share, ray, 0)
    ray = jnp.where(_keeps_rows(problem, at, rounded, share), rounded, ray)
    terms, diagonal = at.hessian.term_sizes(ray), jnp.abs(at.hessian.diagonal())
    image = hessian(ray)
    # What the ray is allowed to leave the rows by is worth something at their prices.
    bought = sum_of(jnp.abs(at.multipliers) * jnp.maximum(_rates(problem, at, ray), 0))
    slope, doubt, curvature, curvature_terms, others = sum_each(
        at.gradient * ray,
        eps**0.5 * jnp.abs(at.gradient * ray) + terms * ulps_of(problem, at.x),
        ray * image,
        jnp.abs(ray) * terms,
        jnp.where(diagonal * jnp.abs(ray) > 0, at.gradient**2 / diagonal, 0),
    )
    # Rounding could hide this curvature, which still leaves a fall of slope²/curvature.
    is_concave = curvature < -eps * curvature_terms * tuning.ULPS
    hidden = jnp.where(is_concave, 0, eps * curvature_terms)
    is_endless = slope**2 >= tuning.ENDLESS_FALL * hidden * (jnp.abs(at.value) + others)
    falls = (slope < -doubt - bought) & (curvature <= eps * curvature_terms)
    is_ray = _keeps_rows(problem, at, ray, share) & falls & is_endless
    if problem.fun.program.degree < 2:
        return is_ray
    # The slope is the same at every x only if Hd = 0. For a convex H, (Hd)ᵢ² ≤ Hᵢᵢ·dᵀHd.
    most = jnp.sqrt(tuning.FAR * diagonal * hidden) + tuning.ULPS * eps * terms
    is_ray &= is_feasible | is_concave | all_of(jnp.abs(image) <= most)
    return is_ray & _is_flat(problem, hessian, diagonal, ray, is_ray & (curvature > 0))


def _is_flat(problem: Problem, hessian: Operator, diagonal: Array, ray: Array, due: Array) -> Array:
    """Whether its curvature is only rounding, or that of a slight error in the ray.

    That of a long beam is far below its terms, yet real: it is the same along multiples of the ray,
    which round differently, and only a large change of the ray takes it away.
    """
    images = _images(hessian, ray)
    curvatures, scale = images @ ray, trees.finite_or_zero(diagonal**-0.5)
    due &= curvatures[0] > tuning.FAR * jnp.ptp(curvatures)
    found = conjugate_gradients(
        lambda v: scale * hessian(scale * v),
        scale * images[0],
        tuning.SADDLE_REDUCTION,
        jnp.where(due, tuning.KRYLOV_PRODUCTS, 0),
        problem.eps,
    )
    return trees.max_abs(scale * found.solution) <= problem.eps**0.25


def is_far_along_a_ray(problem: Problem, at: Linearisation, terms: Array) -> Array:
    """Whether x lies so far out in a flat, open direction that rounding excuses a slope there.

    `terms` are those of xᵀHx. At a solution, the curvature on the way from the origin cancels the
    slope at the origin. The steps may have found an x at which only its rounding does.
    """
    near, gradient = problem.box.clip(jnp.zeros_like(at.x)), jax.grad(problem.fun)
    way = at.x - near
    ray = jnp.where(tuning.FAR * jnp.abs(way) > trees.max_abs(way), way, 0)
    is_open = all_of((ray == 0) | (problem.box.room(at.x, -ray) == jnp.inf))
    is_open &= _keeps_rows(problem, at, ray, 1 / tuning.FAR)
    changes = _images(linearize_gradient(gradient, near, problem.has_forward_mode), way)
    slope = trees.dot(ray, gradient(near) - at.jacobian.transposed_times(at.multipliers))
    is_flat = trees.dot(way, changes[0]) < tuning.CURVATURE_ULPS * problem.eps * terms
    gap = trees.max_abs(changes @ ray + slope)
    return is_open & is_flat & (tuning.FAR * gap > jnp.maximum(jnp.abs(slope), 1))


def _images(hessian: Operator, ray: Array) -> Array:
    """Its product with the ray, several times over, each with other rounding."""
    lengths = jnp.asarray(RAY_LENGTHS, ray.dtype)
    return jax.vmap(lambda length: hessian(length * ray) / length)(lengths)


def _rates(problem: Problem, at: Linearisation, ray: Array) -> Array:
    """At which the ray leaves each row."""
    return unmet(problem, at.jacobian.times(ray))


def _keeps_rows(problem: Problem, at: Linearisation, ray: Array, share: float) -> Array:
    """To this share of their terms."""
    return all_of(_rates(problem, at, ray) <= share * at.jacobian.term_sizes(ray))
