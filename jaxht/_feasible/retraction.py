"""A tuner's retraction onto the constraints: Levenberg–Marquardt steps, each a projection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.feasible_set import ConstraintModel, FeasibleSet
from jaxht._feasible.projection import SHARE_OF_AIM, ProjectionProblem, project
from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import sum_of
from jaxht._linalg.krylov import generic_vector
from jaxht._problem.box import Box

# From near a feasible point, a shorter step is better than a long search.
STEPS_FROM_NEAR, STEPS_FROM_AFAR = 16, 100
SHORTENING, SHORTENINGS = 0.25, 12
JUMPS = 4  # off a local minimum of the violation, such as the centre of a sphere
RELIEF, GROWTH = 10, 30  # of the damping, for constraints of unit norm
MOST_DAMPING = 1e12
SLOW, FAST = 1 / 4, 1 / 400  # shares of the cost left; a fast step needs no new derivatives
STUCK = 1 - 1e-4  # of the cost, left by a step that was accepted
ACCURACY = 1e-3  # of each projection; the constraints' curvature spoils more than that
# As a power of eps, times the violation: a multiplier that keeps active constraints active.
# Lifting off them would cost as much as a curvature, and the next step must find them again.
PRESSURE = -3 / 8


class Retraction(NamedTuple):
    x: Array
    share: Array  # of the step from `at`, if it was too long


class _Search(NamedTuple):
    at: ConstraintModel  # its derivatives may be those of an earlier point
    is_outdated: Array  # too much so
    damping: Array
    pressure: Array
    goes_on: Array
    steps: Array


class _Try(NamedTuple):
    best: Retraction
    share: Array
    goes_on: Array
    tries: Array


def retract(
    feasible: FeasibleSet, at: ConstraintModel, target: Array, is_active: Array, due: Array
) -> Retraction:
    """A feasible point near `target`, or near a shorter step from `at` to it.

    If `at` is not feasible either, and no such point is found, it is where the search ended.
    """
    is_near = feasible.is_within(at.constraints, at.tolerances.most)
    most_tries = jnp.where(is_near, SHORTENINGS, 0 if feasible.is_linear else JUMPS)

    def attempt(last: _Try) -> _Try:
        jumps, box = jnp.where(is_near, 0, last.tries), feasible.box
        start = jnp.where(last.share == 1, target, at.x + last.share * (target - at.x))
        sizes = jnp.maximum(jnp.abs(start), jnp.sqrt(feasible.inverse_metric))
        jump = generic_vector(start, last.tries) * jnp.minimum(sizes, box.upper - box.lower)
        start += jumps.astype(start.dtype) / 2 * jump
        steps = jnp.where(is_near, STEPS_FROM_NEAR, STEPS_FROM_AFAR)
        found = _search(feasible, at, box.clip(start), is_active, steps, last.goes_on).at
        is_feasible = feasible.is_within(found.constraints, found.tolerances.most)
        is_kept = is_feasible | (~is_near & (jumps == 0))
        best = trees.select(is_kept, Retraction(found.x, last.share), last.best)
        share = jnp.where(is_near, SHORTENING * last.share, last.share)
        return _Try(best, share, ~is_feasible & (last.tries < most_tries), last.tries + 1)

    one = jnp.ones((), target.dtype)
    # A step mostly keeps linear constraints, and even preparing a search would cost more.
    if feasible.is_linear:
        due &= ~feasible.is_within(feasible.constraints(target), at.tolerances.aim)

    def searched(_: Retraction) -> Retraction:
        first = _Try(Retraction(at.x, 0 * one), one, due, jnp.int32(0))
        return loops.while_loop(lambda last: last.goes_on, attempt, first).best

    return when(due, searched, Retraction(target, one))


def _search(
    feasible: FeasibleSet,
    origin: ConstraintModel,
    start: Array,
    is_active: Array,
    steps: Array,
    due: Array,
) -> _Search:
    def step(last: _Search) -> _Search:
        is_current = last.is_outdated | feasible.is_linear
        at = when(
            is_current & last.goes_on, lambda s: feasible.linearised_at(s.x, s.constraints), last.at
        )
        unprojected = _newton_step(feasible, at, is_active, last.pressure, last.damping)
        multipliers, at, _ = project(feasible, at, unprojected, last.goes_on)
        forces = at.jacobian.transposed_times(multipliers)
        move = unprojected.target + feasible.inverse_metric * forces
        x = feasible.box.clip(at.x + move)
        constraints = feasible.constraints(x)
        before, after = (feasible.violations(r) / at.norms for r in (at.constraints, constraints))
        size = trees.max_abs(before)
        kept = sum_of((after / size) ** 2) / sum_of((before / size) ** 2)
        is_better = kept < jnp.where(is_current, 1, SLOW)
        at = trees.select(is_better, at._replace(x=x, constraints=constraints), at)

        is_slow, is_free = is_current & ~(kept < SLOW), is_current & (last.pressure == 0)
        damping = jnp.where(kept < 1, last.damping / RELIEF, GROWTH * last.damping)
        damping = jnp.where(is_free, damping, last.damping)
        is_stuck = is_free & (((kept > STUCK) & (kept <= 1)) | (damping > MOST_DAMPING))
        _, aim, most = at.tolerances
        is_done = feasible.is_within(at.constraints, jnp.where(is_slow, most, aim))
        return _Search(
            at=at,
            is_outdated=~(kept < FAST),
            damping=jnp.maximum(damping, feasible.least_shift),
            pressure=jnp.where(is_slow, 0, last.pressure),
            goes_on=~is_done & ~is_stuck & (last.steps < steps),
            steps=last.steps + 1,
        )

    at = origin._replace(x=start, constraints=feasible.constraints(start))
    is_finite = trees.max_abs(feasible.violations(at.constraints)) < jnp.inf
    goes_on = due & ~feasible.is_within(at.constraints, at.tolerances.aim) & is_finite
    pressure = jnp.asarray(feasible.problem.eps**PRESSURE, start.dtype)
    first = _Search(
        at, steps > STEPS_FROM_NEAR, feasible.least_shift, pressure, goes_on, jnp.int32(1)
    )
    return loops.while_loop(lambda last: last.goes_on, step, first)


def _newton_step(
    feasible: FeasibleSet, at: ConstraintModel, is_active: Array, pressure: Array, damping: Array
) -> ProjectionProblem:
    x, (lower, upper) = at.x, feasible.box
    error = trees.max_abs(feasible.violations(at.constraints) / at.norms)
    is_pressed = is_active & ~feasible.is_eq & (at.constraints <= error * at.norms)
    guess = jnp.where(is_pressed, pressure * error / at.norms, 0)
    outward = (x >= upper).astype(x.dtype) - (x <= lower).astype(x.dtype)
    move = pressure * error * jnp.sqrt(feasible.inverse_metric) * outward
    if feasible.problem.ineq.size:
        move -= feasible.inverse_metric * at.jacobian.transposed_times(guess)
    enough = SHARE_OF_AIM * at.tolerances.aim
    if not feasible.is_linear:
        enough = jnp.maximum(enough, ACCURACY * error * at.norms)
    return ProjectionProblem(
        move, Box(lower - x, upper - x), 0.0, at.constraints, guess, enough, damping
    )
