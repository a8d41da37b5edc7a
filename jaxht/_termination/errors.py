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
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Problem, unmet
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.scaling import Scaling

GAP_ROUNDING = 8  # rounding errors of a distance to a limit that do not count
CONSTRAINT_ROUNDING = 4  # and those by which a constraint may be off, so that a method can aim
# Equalities are aimed well inside their tolerance, so that their residual does not drive the
# objective: at the first share of it, or as near to that as their rounding errors allow.
AIM, MOST_AIM, AIMED_ROUNDING = 1e-2, 0.5, 2
LEAST_LENGTH = 1e-3  # of its span, which a variable keeps when all of x goes to zero
# Times a typical term. Larger multipliers come from dependent constraints, and prove nothing.
MOST_TERMS = 100
# An interior point brings a distance and a multiplier that both vanish down only as √μ.
INTERIOR_LEEWAY = 100


class Errors(NamedTuple):
    stationarity: Array  # the worst of any variable or inequality
    overall: Array  # the same, with weak variables held only to the standard of strong ones
    infeasibility: Array  # the worst violation of a constraint over its tolerance
    lengths: Array  # what each variable's error is compared with
    fun_change: Array  # the most that a variable's terms change the objective over its length
    is_flat: Array  # nothing that a variable does over its length shows in the objective
    rounding: Array  # of the constraints
    tolerances: Array
    side: Array  # of the bound that holds each variable, or 0
    is_active: Array  # for each inequality


def rounding_of(terms: Array, sizes: Array, eps: float) -> Array:
    """Of constraints with these terms at x. Their `sizes` may rest on where x has once been."""
    return eps * jnp.maximum(terms, jnp.minimum(sizes, 1))


def tolerances(sizes: Array, rounding: Array, options: Options) -> Array:
    """How far each constraint may be violated: `feasibility_tol`, and that share of a small one."""
    wanted = options.feasibility_tol * jnp.minimum(sizes, 1)
    reachable = jnp.maximum(wanted, CONSTRAINT_ROUNDING * rounding)
    return (
        jnp.minimum(reachable, options.feasibility_tol)
        if options.has_feasibility_tol
        else reachable
    )


def aim_for(rounding: Array, tolerance: Array) -> Array:
    return jnp.clip(AIMED_ROUNDING * rounding, AIM * tolerance, MOST_AIM * tolerance)


def measure(
    problem: Problem,
    options: Options,
    scaling: Scaling,
    at: Linearisation,
    is_interior: bool = False,
    noise: Array | float = 0.0,
    least_length: float = LEAST_LENGTH,
) -> tuple[Errors, Scaling]:
    """The errors beyond `noise` in the gradient, and the scaling with what it should remember."""
    (lower, upper), eps, count = problem.box, problem.eps, problem.eq.size
    slopes = jnp.abs(at.gradient)
    if problem.is_constrained:
        slopes += at.jacobian.transposed_term_sizes(at.multipliers)
    present = trees.finite_or_zero(slopes + at.hessian.term_sizes(at.x))
    steepest = jnp.maximum(scaling.steepest, present)
    least = least_length * scaling.span
    if problem.fit:  # after a wild start, a far shorter move can still undo all of the residuals
        undoing = jnp.sqrt(at.value / jnp.abs(at.hessian.diagonal()))
        least = jnp.where(at.value > eps, jnp.fmin(least, undoing), least)
    lengths = _lengths(problem, scaling, at, steepest, largest(present * jnp.abs(at.x)), least)
    own = slopes + at.hessian.term_sizes(lengths)
    size = jnp.maximum(jnp.abs(at.value), scaling.first_fun)
    typical = scaling.fun / scaling.x
    if problem.is_constrained:  # the unit grows with the multipliers, and so could excuse them
        shown = jnp.fmax(size, largest(jnp.abs(at.gradient) * scaling.reach))
        typical = jnp.fmin(scaling.fun, shown) / scaling.x
    # Where the objective gives a variable no term, a small share of a typical one stands in.
    terms = own + jnp.where(at.gradient == 0, default_tolerances(eps)[0] ** 0.5 * typical, 0)
    if problem.is_constrained:
        terms = jnp.minimum(terms, MOST_TERMS * typical)
    strong = jnp.maximum(terms, typical)

    def worst(distances: Array, shares: Array) -> Array:
        errors = jnp.minimum(distances, shares)
        if is_interior:
            errors *= jnp.clip(jnp.maximum(distances, shares), 1 / INTERIOR_LEEWAY, 1)
        return jnp.where(jnp.isnan(errors), jnp.inf, errors)

    room = problem.box.room(at.x, at.lagrangian_gradient) - GAP_ROUNDING * eps * jnp.abs(at.x)
    room, left = jnp.maximum(room, 0), jnp.maximum(jnp.abs(at.lagrangian_gradient) - noise, 0)
    # A bound is near only if the objective, too, would change little on the way there.
    size = jnp.maximum(size, scaling.fun)
    # Where it is concave, no minimum can hide on that way.
    scale = jnp.where(at.hessian.diagonal() < 0, scaling.span, lengths)
    room = room * jnp.maximum(1 / scale, trees.finite_or_zero(left / size))
    is_on_bound = (room < left / terms) | (lower == upper)
    # Far from zero every bound is near, but only one that Newton's step would cross holds x.
    curvature = jnp.abs(at.hessian.diagonal())
    crosses = problem.box.room(at.x, at.lagrangian_gradient) * curvature <= left
    holds = (is_on_bound & crosses) | (lower == upper)
    side = jnp.where(holds, jnp.where(at.lagrangian_gradient >= 0, -1, 1), 0).astype(jnp.int8)
    stationarity, overall, fun_change = largest_each(
        worst(room, left / terms),
        worst(room, left / strong),
        jnp.where(is_on_bound, 0, own * lengths),
    )
    sizes = rounding = allowed = at.constraints
    infeasibility, is_active = jnp.zeros_like(fun_change), at.constraints < 0
    if problem.is_constrained:
        sizes, rounding = (
            at.jacobian.term_sizes(v) + jnp.abs(at.constraints) for v in (lengths, at.x)
        )
        sizes = jnp.where(sizes > 0, sizes, 1)
        rounding = rounding_of(rounding, sizes, eps)
        allowed = tolerances(sizes, rounding, options)
        infeasibility = largest(unmet(problem, at.constraints) / allowed, 0)
    if problem.ineq.size:
        y, jacobian = at.multipliers[count:], at.jacobian.split(count)[1]
        slack = jnp.maximum(at.constraints[count:] / sizes[count:] - GAP_ROUNDING * eps, 0)
        slack = jnp.where(y < 0, jnp.inf, slack)  # a wrong sign is excused by no nearness
        shares, of_strong = (jnp.abs(y) * jacobian.term_sizes(1 / t) for t in (terms, strong))
        of_ineq = largest_each(worst(slack, shares), worst(slack, of_strong))
        stationarity, overall = map(jnp.maximum, (stationarity, overall), of_ineq)
        response = jacobian.term_sizes(jnp.minimum(curvature**-0.5, eps**-2)) ** 2
        is_active = (slack < shares) & (at.constraints[count:] <= y * response)
    is_flat = (own * lengths <= eps**2 * jnp.abs(at.value)) & (lower < upper)
    errors = Errors(
        stationarity, overall, infeasibility, lengths, fun_change, is_flat, rounding, allowed, side,
        is_active[: problem.ineq.size],
    )  # fmt: skip
    return errors, scaling._replace(steepest=steepest, constraints=sizes)


def _lengths(
    problem: Problem,
    scaling: Scaling,
    at: Linearisation,
    steepest: Array,
    fun_change: Array,
    least: Array,
) -> Array:
    """A variable's size. Near zero, the move that would tell on the objective as x itself does, or
    change its gradient by as much as that has ever been: for x log x about x, however small."""
    size, width = jnp.abs(at.x), problem.box.upper - problem.box.lower
    curvature = jnp.abs(at.hessian.diagonal())
    bending = jnp.where((curvature > 0) & (steepest > 0), steepest / curvature, jnp.inf)
    telling = jnp.where(curvature > 0, jnp.sqrt(fun_change / curvature), jnp.inf)
    telling = jnp.clip(telling, least, scaling.span)
    lengths = jnp.maximum(size, jnp.minimum(telling, bending))
    finest = GAP_ROUNDING * problem.eps / default_tolerances(problem.eps)[0] * size
    return jnp.where(
        width > 0, jnp.maximum(jnp.minimum(lengths, width), jnp.minimum(finest, size)), lengths
    )
