"""How far a point is from the first-order conditions, in ratios that no change of units affects.

Each variable has an error of its own: what is left of its gradient as a share of that gradient's
terms, or else its distance to the bound that it is pressed against. Each inequality is either near
its limit, or has a term that matters to no variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import largest, largest_each
from jaxht._problem import tuning
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Problem, unmet
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rounding import ulps_of
from jaxht._termination.scaling import Scaling


class Errors(NamedTuple):
    stationarity: Array  # the worst of any variable or inequality
    overall: Array  # the same, with weak variables held only to the standard of strong ones
    infeasibility: Array  # the worst violation of a constraint over its tolerance
    scale: Array  # what each variable's error is compared with
    fun_change: Array  # the most that a variable's terms change the objective over its scale
    far_change: Array  # the same by curvature, over the way from zero to the origin
    is_flat: Array  # nothing that a variable does over its scale shows in the objective
    rounding: Array  # of the constraints
    tolerances: Array
    side: Array  # of the bound that holds each variable, or 0
    is_active: Array  # for each inequality


def rounding_of(terms: Array, sizes: Array, eps: float) -> Array:
    """Of constraints with these terms at x. Their `sizes` may rest on where x has once been."""
    return eps * jnp.fmax(terms, jnp.minimum(sizes, 1))


def tolerances(sizes: Array, rounding: Array, options: Options) -> Array:
    """How far each constraint may be violated: `feasibility_tol`, and that share of a small one."""
    wanted = options.feasibility_tol * jnp.minimum(sizes, 1)
    reachable = jnp.maximum(wanted, tuning.FEW_ULPS * rounding)
    if options.has_feasibility_tol:
        return jnp.minimum(reachable, options.feasibility_tol)
    return reachable


def aim_for(rounding: Array, tolerance: Array) -> Array:
    return jnp.clip(2 * rounding, tuning.AIM * tolerance, tolerance / 2)


def measure(
    problem: Problem,
    options: Options,
    scaling: Scaling,
    at: Linearisation,
    noise: Array | float = 0.0,
) -> tuple[Errors, Scaling]:
    """The errors beyond `noise` in the gradient, and the scaling with what it should remember."""
    eps, count, is_fixed = problem.eps, problem.eq.size, problem.box.width == 0
    slopes, curvatures = jnp.abs(at.gradient), jnp.abs(at.hessian.diagonal())
    if problem.is_constrained:
        slopes += at.jacobian.transposed_term_sizes(at.multipliers)
    scale, steepest = _local_scale(problem, options, scaling, at, slopes)
    own, typical = slopes + at.hessian.term_sizes(scale), scaling.fun / scaling.x
    if problem.is_constrained:  # its scale grows with the multipliers, and so could excuse them
        shown = jnp.maximum(jnp.abs(at.value), scaling.first_fun)
        shown = jnp.fmax(shown, largest(jnp.abs(at.gradient) * scaling.largest))
        typical = jnp.fmin(scaling.fun, shown) / scaling.x
    # Where the objective gives a variable no term, a small share of a typical one stands in.
    terms = own + jnp.where(at.gradient == 0, default_tolerances(eps)[0] ** 0.5 * typical, 0)
    terms = jnp.minimum(terms, tuning.MOST_TERMS * typical) if problem.is_constrained else terms
    strong = jnp.maximum(terms, typical)

    def worst(distances: Array, shares: Array) -> Array:
        errors = jnp.minimum(distances, shares)
        if problem.is_constrained and not options.method:  # the interior method
            errors *= jnp.clip(jnp.maximum(distances, shares), tuning.WEAKLY_ACTIVE, 1)
        return jnp.where(jnp.isnan(errors), jnp.inf, errors)

    # Sizes that are measured from an origin do not show the rounding of x itself.
    bends = at.hessian.term_sizes(at.x)
    noise += ulps_of(problem, bends)
    left = jnp.maximum(jnp.abs(at.lagrangian_gradient) - noise, 0)
    room = problem.box.room(at.x, at.lagrangian_gradient)
    distances = jnp.maximum(room - ulps_of(problem, at.x), 0) / scale
    is_on_bound = (distances < left / terms) | is_fixed
    # Far from zero every bound is near, but only one that Newton's step would cross holds x.
    holds = (is_on_bound & (room * curvatures <= left)) | is_fixed
    side = jnp.where(holds, jnp.where(at.lagrangian_gradient >= 0, -1, 1), 0).astype(jnp.int8)
    of_x = worst(distances, left / terms), worst(distances, left / strong)
    changes = jnp.where(is_on_bound, 0, own * scale), bends * jnp.abs(scaling.origin)
    *both, fun_change, far_change = largest_each(*of_x, *changes)

    sizes = rounding = allowed = at.constraints
    infeasibility, is_active = jnp.zeros_like(fun_change), at.constraints[count:] < 0
    if problem.is_constrained:
        sizes, rounding = (at.jacobian.term_sizes(v) for v in (scale, at.x))
        # A row that no variable reaches has only the user's unit.
        sizes = jnp.where(sizes > 0, sizes, 1) + jnp.abs(at.constraints)
        rounding = rounding_of(rounding + jnp.abs(at.constraints), sizes, eps)
        allowed = tolerances(sizes, rounding, options)
        infeasibility = largest(unmet(problem, at.constraints) / allowed, 0)
    if problem.ineq.size:
        y, jacobian = at.multipliers[count:], at.jacobian.split(count)[1]
        blur = tuning.ULPS * jnp.maximum(eps * sizes, rounding)
        slack = jnp.maximum((at.constraints - blur) / sizes, 0)[count:]
        slack = jnp.where(y < 0, jnp.inf, slack)  # a wrong sign is excused by no nearness
        shares = [jnp.abs(y) * jacobian.term_sizes(1 / each) for each in (terms, strong)]
        both = list(map(jnp.maximum, both, largest_each(*(worst(slack, s) for s in shares))))
        response = jacobian.term_sizes(jnp.minimum(curvatures**-0.5, eps**-2)) ** 2
        is_active = (slack < shares[0]) & (at.constraints[count:] <= y * response)
    is_flat = (own * scale <= eps**2 * jnp.abs(at.value)) & ~is_fixed
    rest = infeasibility, scale, fun_change, far_change, is_flat, rounding, allowed, side, is_active
    return Errors(both[0], both[1], *rest), scaling._replace(steepest=steepest, constraints=sizes)


def _local_scale(
    problem: Problem, options: Options, scaling: Scaling, at: Linearisation, slopes: Array
) -> tuple[Array, Array]:
    """A variable's size; and the largest that the terms of its gradient have been.

    Near zero it is the step that would change the objective as much as x itself does, or the
    gradient by as much as those terms: for x log x that is about x, however small.
    """
    size, curvatures = scaling.sizes(at.x), jnp.abs(at.hessian.diagonal())
    terms = trees.finite_or_zero(slopes + at.hessian.term_sizes(size))
    steepest = jnp.maximum(scaling.steepest, terms)
    # More digits of a zero cost Newton's method one step, but a tuner as many as the first ones.
    # So a `tol` that the user gave, which is checked too, is enough of them.
    least = scaling.span * (1 if options.method and options.has_tol else tuning.LEAST_SCALE)
    if problem.fit:  # after a wild start, a far shorter step can still cancel all of the residuals
        cancelling = jnp.sqrt(at.value / curvatures)
        least = jnp.where(at.value > problem.eps, jnp.fmin(least, cancelling), least)
    by_value = jnp.where(curvatures > 0, jnp.sqrt(largest(terms * size) / curvatures), jnp.inf)
    by_slope = jnp.where((curvatures > 0) & (steepest > 0), steepest / curvatures, jnp.inf)
    near_zero = jnp.clip(by_value, least, scaling.span)
    if not problem.auxiliaries:  # whose rows may bend more sharply the nearer x comes
        near_zero = jnp.minimum(near_zero, by_slope)
    return jnp.maximum(size, near_zero), steepest
