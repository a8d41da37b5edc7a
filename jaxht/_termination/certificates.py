"""What a status claims, checked from the problem, x and the multipliers alone.

Nothing here knows the start, the path or the units that steer the steps. The size of x counts only
as rounding: what changes when x moves by a few ulps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import largest, largest_each, sum_each, sum_of
from jaxht._problem import tuning
from jaxht._problem.options import default_tolerances
from jaxht._problem.problem import Problem
from jaxht._problem.result import Multipliers
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rays import is_far_along_a_ray
from jaxht._termination.rounding import huge, ulps_of, value_rounding


class Residuals(NamedTuple):
    """The KKT residuals of a feasible x, and what rounding excuses."""

    error: Array  # the largest in the user's units, beyond its rounding
    terms: Array  # the largest that make one up
    step: Array  # the largest entry of Newton's step, beyond its rounding
    rounding: Array  # the reduction that may be predicted at a solution, once that is rounded
    fall: Array  # that the residuals leave room for, if each variable moves by itself
    # Among dependent constraints y can grow until that excuses anything, as x can among solutions.
    is_moderate: Array

    @classmethod
    def of(
        cls, problem: Problem, at: Linearisation, step: Array, reach: Array | float = jnp.inf
    ) -> "Residuals":
        """The size of x beyond this `reach` makes no multiplier moderate."""
        ulp, size, count = tuning.ULPS * problem.eps, jnp.abs(at.x), problem.eq.size
        slopes, left = jnp.abs(at.gradient), jnp.abs(at.lagrangian_gradient)
        bends = at.hessian.term_sizes(at.x)
        forces = at.jacobian.transposed_term_sizes(at.multipliers)
        room = problem.box.room(at.x, at.lagrangian_gradient) - ulp * size
        terms = slopes + forces + bends
        errors = jnp.fmin(left - ulp * terms, room)
        entries = errors, jnp.abs(step) - ulp * size, terms, forces, slopes
        error, longest, term, force, slope = largest_each(*entries)
        if problem.ineq.size:
            slacks = at.constraints - ulp * at.jacobian.term_sizes(at.x)
            error = jnp.maximum(error, largest(jnp.minimum(slacks, at.multipliers)[count:]))
        # An interior method keeps each gap a few ulps wide.
        held = jnp.where((room <= 0) & problem.is_constrained, trees.finite_or_zero(left), 0)
        changes = jnp.minimum(size, reach) * slopes, size * bends, size * forces, size * held
        excess = jnp.maximum(left - ulp * terms, 0)
        way = jnp.clip(room, 0, size)
        falls = excess * jnp.fmin(way, excess / jnp.abs(at.hessian.diagonal()))
        falls = trees.finite_or_zero(falls)
        of_slopes, of_bends, of_forces, of_held, fall = sum_each(*changes, falls)
        rounding = value_rounding(problem, at.value, tuning.ULPS * of_bends)
        rounding += ulp * (of_forces + of_held)
        # Linear constraints always have finite multipliers, where curved ones may have none.
        loose, value = default_tolerances(problem.eps)[1], jnp.abs(at.value) + 1
        share = loose if problem.is_linear else loose**0.5
        is_moderate = problem.eps * of_forces <= share * (value + of_slopes)
        is_moderate &= problem.eps * force <= tuning.EVEN * loose * (value + slope)
        if not problem.is_linear:  # huge multipliers on rows whose slopes vanish excuse nothing
            term *= jnp.minimum(tuning.MOST_TERMS * (value + slope) / force, 1)
        if problem.is_quadratic_program and problem.fun.program.degree == 2 and not problem.fit:
            is_moderate &= ~is_far_along_a_ray(problem, at, of_bends)
        return cls(error, term, longest, rounding, fall, is_moderate)


def conflict(
    problem: Problem, at: Linearisation, multipliers: Array, scale: Array, curvatures: Array | float
) -> tuple[Array, Multipliers]:
    """Whether no point near x meets Σ yc ≥ 0, as each feasible one must; and those multipliers y.

    The sum is negative at x, and cannot rise: in each variable its terms cancel, or a bound or the
    `curvatures` of −Σ yc end the rise. For linear constraints that is Farkas's lemma, and holds for
    all x. Multipliers that are negligible in this `scale` of the constraints are dropped first.
    """
    tol = default_tolerances(problem.eps)[0]
    small, effects = tol**tuning.NEGLIGIBLE, jnp.abs(multipliers) * scale
    is_kept = (effects > small * largest(effects)) & (problem.is_equality | (multipliers > 0))
    y = jnp.where(is_kept, multipliers, 0)
    slopes = at.jacobian.transposed_times(y)
    lack = -sum_of(jnp.where(is_kept, y * at.constraints, 0))
    terms = at.jacobian.transposed_term_sizes(y)
    cancels = jnp.abs(slopes) <= terms * (tol if problem.is_linear else small)
    # Rows that only nearly cancel would else seem to conflict far from where they meet.
    doubts = jnp.where(cancels & problem.is_linear, jnp.abs(slopes * at.x), 0)
    slopes = jnp.where(cancels, 0, slopes)
    room = problem.box.room(at.x, -slopes)
    way = jnp.fmin(room, jnp.abs(slopes) / jnp.maximum(curvatures, 0) / small**0.5)
    rises = jnp.where(slopes == 0, 0, jnp.abs(slopes) * way)
    rise, rounding = sum_each(rises, terms * ulps_of(problem, at.x) + doubts)
    bounds = jnp.where(room < jnp.inf, -slopes, 0)
    size = jnp.maximum(trees.max_abs(y), trees.max_abs(bounds))
    found = Multipliers(bounds / size, *jnp.split(y / size, [problem.eq.size]))
    return (lack > rounding) & (rise <= small**0.5 * lack), found


def has_left(problem: Problem, at: Linearisation) -> Array:
    """The variables that have gone to infinity, or have taken the objective there."""
    far = huge(at.x.dtype)
    is_open = jnp.where(at.x > 0, problem.box.upper, -problem.box.lower) > far
    return is_open & ((jnp.abs(at.x) > min(tuning.INFINITY, far)) | (at.value < -far * far))


def singular_falls(problem: Problem, at: Linearisation) -> tuple[Array, Array]:
    """The room to each bound, and the objective's fall for each factor of e by which that shrinks.

    The fall is zero unless the slope grows as the room shrinks, as that of a logarithm does.
    """
    room, slopes = problem.box.room(at.x, at.gradient), jnp.abs(at.gradient)
    curvatures = jnp.abs(at.hessian.diagonal())  # zero where they overflow
    is_singular = (room > 0) & ((2 * room * curvatures > slopes) | (curvatures == 0))
    return room, jnp.where(is_singular & (room < jnp.inf), slopes * room, 0)
