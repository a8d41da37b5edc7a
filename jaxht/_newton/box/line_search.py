"""The gradients of one iteration on a box, as passes of one loop, so that they compile once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import all_of, sum_each
from jaxht._newton.box.direction import Direction
from jaxht._newton.curvature.model import HessianModel
from jaxht._newton.curvature.quasi_newton import QuasiNewton, may_be_noise
from jaxht._newton.curvature.samples import Samples
from jaxht._newton.probes import probe_count, probe_length
from jaxht._problem import tuning
from jaxht._problem.problem import Point
from jaxht._termination.rule import TerminationTest
from jaxht._tuner.accelerated import rise
from jaxht._tuner.state import may_be_nudged, nudge

NOTHING, START, LINE, PROBE, SAMPLES = range(5)


class Search(NamedTuple):
    point: Point
    samples: Samples | None
    length: Array  # that was accepted, or is to be tried next
    evaluations: Array
    is_accepted: Array
    is_walled_in: Array  # the last trial that failed was not finite
    is_bottomless: Array  # one had a value of −∞
    goes_on: Array


def search(test: TerminationTest, model: HessianModel, direction: Direction, task: Array) -> Search:
    """Search a line or probe both ways. A quasi-Newton model's start and samples come here too."""
    problem, start, x, probe = test.problem, test.at.point, test.at.x, direction.probe
    step = jnp.where(task == PROBE, probe.step, direction.target - x)
    longest = tuning.FARTHEST * test.scaling.size_of(x) / trees.max_abs(step / test.scaling.x)

    def attempt(last: Search) -> Search:
        tries, samples = last.evaluations, last.samples
        length = jnp.where(task == PROBE, probe_length(tries, x.dtype), last.length)
        # Only the target itself is sure to be exactly on its bounds.
        place = jnp.where((task == LINE) & (length == 1), direction.target, x + length * step)
        if samples:
            place = jnp.where(task == SAMPLES, samples.place(problem, x), place)
            place = jnp.where(task == START, jnp.where(tries == 0, x, x + nudge(problem, x)), place)
        trial = problem.evaluate(jnp.where(last.goes_on, problem.box.clip(place), x))

        is_better, next_length, goes_on = _along_line(test, trial, last, longest)
        is_lower = trial.is_finite & test.is_lower(trial.value - start.value, length)
        of_probe = is_lower, ~is_lower & (tries + 1 < probe_count(probe.curvature))
        is_better, goes_on = trees.select(task == PROBE, of_probe, (is_better, goes_on))
        if samples:
            of_start = (tries == 0) | trial.is_finite, (tries == 0) & may_be_nudged(problem, trial)
            is_better, goes_on = trees.select(task == START, of_start, (is_better, goes_on))
            of_samples = False, tries + 1 < model.samples_due
            is_better, goes_on = trees.select(task == SAMPLES, of_samples, (is_better, goes_on))
        has_failed = ~is_better & ~all_of(trial.x == x)
        return Search(
            point=trees.select(is_better, trial, last.point),
            samples=samples and samples.after(problem, x, trial.gradient - start.gradient),
            length=jnp.where(goes_on, next_length, length),
            evaluations=tries + 1,
            is_accepted=last.is_accepted | is_better,
            is_walled_in=jnp.where(has_failed, ~trial.is_finite, last.is_walled_in),
            is_bottomless=last.is_bottomless | ((trial.value == -jnp.inf) & (task == LINE)),
            goes_on=goes_on,
        )

    samples = model.no_samples() if isinstance(model, QuasiNewton) else None
    # A simulation may fail far from where it was tried.
    no, length = jnp.bool_(False), jnp.minimum(longest, 1) if samples else jnp.ones_like(longest)
    goes_on = (task != NOTHING) & ((task != LINE) | ~all_of(x + length * step == x))
    first = Search(start, samples, length, jnp.int32(0), no, no, no, goes_on)
    return loops.while_loop(lambda last: last.goes_on, attempt, first)


def _along_line(
    test: TerminationTest, trial: Point, last: Search, longest: Array
) -> tuple[Array, Array, Array]:
    """Whether the trial is the best yet, the next length, and whether to try that.

    Lengths only grow, until Wolfe's condition holds, or only shrink, until Armijo's does.
    """
    start, step, tries = test.at.point, trial.x - test.at.x, last.evaluations
    slope, new_slope = sum_each(start.gradient * step, trial.gradient * step)
    change = rise(start, trial, test.problem.eps, tuning.ULPS * test.noise)
    if last.samples:  # over a short step a smooth function changes by about its slopes
        is_noisy = ((change - slope) * (change - new_slope) > 0) & may_be_noise(test, step, change)
        change = jnp.where(is_noisy, (slope + new_slope) / 2, change)
    descends = trial.is_finite & (slope < 0) & (change <= tuning.ARMIJO * slope)
    is_better = descends & (~last.is_accepted | (trial.value < last.point.value))

    # The minimum of the cubic through both values and slopes (Nocedal and Wright, 3.59).
    bend = slope + new_slope - 3 * change
    root = jnp.sqrt(bend**2 - slope * new_slope)
    kept = 1 - (new_slope + root - bend) / (new_slope - slope + 2 * root)
    kept = jnp.clip(kept, 1 / tuning.LONGEST_STEP, 1 / 2)
    kept = jnp.where(jnp.isnan(kept), 1 / tuning.EVEN, kept)
    extends = is_better & ((tries == 0) | last.is_accepted) & (last.length < longest)
    extends &= new_slope < tuning.WOLFE * slope
    shortens = ~descends & ~last.is_accepted & ~all_of(step == 0)
    length = jnp.minimum(tuning.EXTENSION * last.length, longest)
    length = jnp.where(extends, length, kept * last.length)
    return is_better, length, (extends | shortens) & (tries + 1 < tuning.BACKTRACKS)
