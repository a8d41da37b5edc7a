"""The gradients of one quasi-Newton iteration on a box, as passes of one loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import all_of, sum_each
from jaxht._newton.quasi.curvature import Curvature, Samples, may_be_noise
from jaxht._problem.problem import Point
from jaxht._termination.rule import TerminationTest, probe_count, probe_length
from jaxht._tuner.accelerated import rise
from jaxht._tuner.state import may_be_nudged, nudge

NOTHING, START, LINE, PROBE, SAMPLES = range(5)

ARMIJO, WOLFE = 1e-4, 0.9  # the usual shares of the first slope
TRIES = 20
LEAST_KEPT, MOST_KEPT, KEPT_IF_NON_FINITE = 0.01, 0.5, 0.1  # of a step that is too long
EXTENSION = 4  # of a step that is too short
LONGEST_MOVE = 10  # times the size of x, since a simulation may fail far from where it was tried


class Search(NamedTuple):
    point: Point
    samples: Samples
    length: Array
    evaluations: Array
    is_accepted: Array
    is_walled_in: Array  # the last trial was not finite
    is_bottomless: Array  # one had a value of −∞
    goes_on: Array


def search(
    test: TerminationTest, curvature: Curvature, task: Array, direction: Array, weakest: Array
) -> Search:
    """Evaluate the start, search a line, probe both ways along it, or measure the curvature."""
    problem, (x, value, gradient, *_) = test.problem, test.at
    start, nudged = Point(x, value, gradient), x + nudge(problem, x)
    longest = LONGEST_MOVE * test.scaling.size_of(x) / trees.max_abs(direction / test.scaling.x)

    def attempt(last: Search) -> Search:
        tries = last.evaluations
        length = jnp.where(task == PROBE, probe_length(tries, x.dtype), last.length)
        place = problem.box.clip(x + length * direction)
        place = jnp.where(task == SAMPLES, last.samples.place(problem, x, curvature.lengths), place)
        place = jnp.where(task == START, jnp.where(tries == 0, x, nudged), place)
        trial = problem.evaluate(jnp.where(last.goes_on, place, x))

        is_better, next_length, goes_on = _along_line(test, start, trial, last, longest)
        is_lower = trial.is_finite & test.is_lower(trial.value - value, length)
        is_better, goes_on = trees.select(
            task == PROBE,
            (is_lower, ~is_lower & (tries + 1 < probe_count(weakest))),
            (is_better, goes_on),
        )
        of_start = (tries == 0) | trial.is_finite, (tries == 0) & may_be_nudged(problem, trial)
        is_better, goes_on = trees.select(task == START, of_start, (is_better, goes_on))
        is_better &= task != SAMPLES
        return Search(
            point=trees.select(is_better, trial, last.point),
            samples=last.samples.after(problem, x, curvature.lengths, trial.gradient - gradient),
            length=next_length,
            evaluations=tries + 1,
            is_accepted=last.is_accepted | (is_better & (task != START)),
            is_walled_in=~trial.is_finite,
            is_bottomless=last.is_bottomless | (trial.value == -jnp.inf),
            goes_on=jnp.where(task == SAMPLES, tries + 1 < curvature.sample_count, goes_on),
        )

    no, length = jnp.bool_(False), jnp.minimum(longest, 1)
    goes_on = (task != NOTHING) & ((task != LINE) | ~all_of(x + length * direction == x))
    first = Search(start, Samples.none(curvature), length, jnp.int32(0), no, no, no, goes_on)
    return loops.while_loop(lambda last: last.goes_on, attempt, first)


def _along_line(
    test: TerminationTest, start: Point, trial: Point, last: Search, longest: Array
) -> tuple[Array, Array, Array]:
    """Whether the trial is the best yet, the next length, and whether to try that.

    Lengths only grow or only shrink. Powell's damping makes up for a step that stays too short.
    """
    move, tries = trial.x - start.x, last.evaluations
    slope, new_slope = sum_each(start.gradient * move, trial.gradient * move)
    change = rise(start, trial, test.problem.eps)
    # Over a short move a smooth function changes by something between its two slopes.
    is_noisy = ((change - slope) * (change - new_slope) > 0) & may_be_noise(test, move, change)
    change = jnp.where(is_noisy, (slope + new_slope) / 2, change)
    descends = trial.is_finite & (slope < 0) & (change <= ARMIJO * slope)
    is_better = descends & (~last.is_accepted | (trial.value < last.point.value))

    # The minimum of the cubic through both values and slopes.
    bend = slope + new_slope - 3 * change
    root = jnp.sqrt(bend**2 - slope * new_slope)
    kept = 1 - (new_slope + root - bend) / (new_slope - slope + 2 * root)
    kept = jnp.where(jnp.isfinite(kept), jnp.clip(kept, LEAST_KEPT, MOST_KEPT), KEPT_IF_NON_FINITE)
    has_only_grown = (tries == 0) | last.is_accepted
    extends = is_better & has_only_grown & (new_slope < WOLFE * slope) & (last.length < longest)
    shortens = ~descends & ~last.is_accepted & ~all_of(move == 0)
    length = jnp.where(extends, jnp.minimum(EXTENSION * last.length, longest), kept * last.length)
    return is_better, length, (extends | shortens) & (tries + 1 < TRIES)
