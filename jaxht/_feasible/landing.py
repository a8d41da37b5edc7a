"""A tuner's return to the rows: Levenberg–Marquardt steps, each of them a projection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.projection import SHARE_OF_AIM, Wish, project
from jaxht._feasible.region import Region, Site
from jaxht._feasible.restoration import jumped
from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import sum_of
from jaxht._problem.box import Box

# From near a feasible point, a shorter step is better than a long search.
STEPS_FROM_NEAR, STEPS_FROM_AFAR = 16, 100
SHORTENING, SHORTENINGS, SHORTENINGS_FROM_AFAR = 0.25, 12, 2
JUMPS = 4  # off a local minimum of the violation, such as the centre of a sphere
RELIEF, GROWTH = 10, 30  # of the damping, for rows of unit norm
LEAST_RAISED_DAMPING, MOST_DAMPING = 1e-4, 1e12
SLOW, FAST = 1 / 4, 1 / 400  # shares of the cost left; a fast step needs no new derivatives
STUCK = 1 - 1e-4  # of the cost, left by a step that was accepted
ACCURACY = 1e-3  # of each projection; the rows' curvature spoils more than that
# As a power of eps, times the violation: the force that keeps active bounds and inequalities so.
# Lifting off them would cost as much as a curvature, and the next step must find them again.
PRESSURE = -3 / 8


class Landing(NamedTuple):
    x: Array
    share: Array  # of the step from the site, if it was too long


class _Search(NamedTuple):
    site: Site  # its derivatives may be those of an earlier point
    is_outdated: Array  # too much so
    damping: Array
    pressure: Array
    goes_on: Array
    steps: Array


class _Try(NamedTuple):
    best: Landing
    share: Array
    goes_on: Array
    tries: Array


def land(region: Region, site: Site, target: Array, is_active: Array, due: Array) -> Landing:
    """A feasible point near `target`, or near a shorter step from the site to it.

    If the site is not feasible either, and no such point is found, it is where the search ended.
    """
    is_near = region.is_within(site.rows, site.tolerances.most)
    shortenings = jnp.where(is_near, SHORTENINGS, 0 if region.is_flat else SHORTENINGS_FROM_AFAR)
    most_tries = shortenings + jnp.where(is_near | region.is_flat, 0, JUMPS)

    def attempt(last: _Try) -> _Try:
        jumps, box = last.tries - shortenings, region.box
        start = jnp.where(last.share == 1, target, site.x + last.share * (target - site.x))
        start = jnp.where(
            jumps > 0, jumped(box, start, jnp.maximum(jnp.abs(start), 1), jumps), start
        )
        steps = jnp.where(is_near | (jumps < 0), STEPS_FROM_NEAR, STEPS_FROM_AFAR)
        found = _search(region, site, box.clip(start), is_active, steps, last.goes_on).site
        is_feasible = region.is_within(found.rows, found.tolerances.most)
        is_kept = is_feasible | (~is_near & (jumps == 0))
        kept = jnp.where(is_near | (jumps < 0), last.share, 1)  # else the step is not at fault
        best = trees.select(is_kept, Landing(found.x, kept), last.best)
        share = jnp.where(jumps < 0, SHORTENING * last.share, last.share)
        return _Try(best, share, ~is_feasible & (last.tries < most_tries), last.tries + 1)

    one = jnp.ones((), target.dtype)
    if region.is_flat:  # then a step is mostly on them, and even preparing a search would cost more
        due &= ~region.is_within(region.problem.rows(target), site.tolerances.aim)

    def searched(_: Landing) -> Landing:
        first = _Try(Landing(site.x, 0 * one), one, due, jnp.int32(0))
        return loops.while_loop(lambda last: last.goes_on, attempt, first).best

    return when(due, searched, Landing(target, one))


def _search(
    region: Region, origin: Site, start: Array, is_active: Array, steps: Array, due: Array
) -> _Search:
    problem = region.problem

    def step(last: _Search) -> _Search:
        is_current = last.is_outdated | region.is_flat
        site = when(is_current & last.goes_on, lambda s: region.site_at(s.x, s.rows), last.site)
        wish = _wish(region, site, is_active, last.pressure, last.damping)
        multipliers, site, _ = project(region, site, wish, last.goes_on)
        move = wish.target + region.mobility * site.jacobian.transposed_times(multipliers)
        x = region.box.clip(site.x + move)
        rows = problem.rows(x)
        before, after = (region.shortfall(r) / site.norms for r in (site.rows, rows))
        size = trees.max_abs(before)
        kept = sum_of((after / size) ** 2) / sum_of((before / size) ** 2)
        site = trees.select(
            kept < jnp.where(is_current, 1, SLOW), site._replace(x=x, rows=rows), site
        )

        is_slow, is_free = is_current & ~(kept < SLOW), is_current & (last.pressure == 0)
        raised = jnp.maximum(GROWTH * last.damping, LEAST_RAISED_DAMPING)
        damping = jnp.where(
            is_free, jnp.where(kept < 1, last.damping / RELIEF, raised), last.damping
        )
        is_stuck = is_free & (((kept > STUCK) & (kept <= 1)) | (damping > MOST_DAMPING))
        _, aim, most = site.tolerances
        has_arrived = region.is_within(site.rows, jnp.where(is_slow, most, aim))
        return _Search(
            site=site,
            is_outdated=~(kept < FAST),
            damping=jnp.maximum(damping, region.least_shift),
            pressure=jnp.where(is_slow, 0, last.pressure),
            goes_on=~has_arrived & ~is_stuck & (last.steps < steps),
            steps=last.steps + 1,
        )

    site = origin._replace(x=start, rows=problem.rows(start))
    is_finite = trees.max_abs(region.shortfall(site.rows)) < jnp.inf
    goes_on = due & ~region.is_within(site.rows, site.tolerances.aim) & is_finite
    pressure = jnp.asarray(problem.eps**PRESSURE, start.dtype)
    first = _Search(
        site, steps > STEPS_FROM_NEAR, region.least_shift, pressure, goes_on, jnp.int32(1)
    )
    return loops.while_loop(lambda last: last.goes_on, step, first)


def _wish(region: Region, site: Site, is_active: Array, pressure: Array, damping: Array) -> Wish:
    x, (lower, upper) = site.x, region.box
    error = trees.max_abs(region.shortfall(site.rows) / site.norms)
    is_pressed = is_active & ~region.is_eq & (site.rows <= error * site.norms)
    guess = jnp.where(is_pressed, pressure * error / site.norms, 0)
    outward = (x >= upper).astype(x.dtype) - (x <= lower).astype(x.dtype)
    move = pressure * error * jnp.sqrt(region.mobility) * outward
    if region.problem.ineq.size:
        move -= region.mobility * site.jacobian.transposed_times(guess)
    enough = SHARE_OF_AIM * site.tolerances.aim
    if not region.is_flat:
        enough = jnp.maximum(enough, ACCURACY * error * site.norms)
    return Wish(move, Box(lower - x, upper - x), 0.0, site.rows, guess, enough, damping)
