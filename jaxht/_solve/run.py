"""A solve in progress, and how one starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import all_of, any_of
from jaxht._problem.box import is_valid
from jaxht._problem.iterate import Iterate
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import History
from jaxht._problem.units import Units
from jaxht._solve.progress import Progress
from jaxht._solve.survey import or_default
from jaxht._solve.verdict import Horizon
from jaxht._tuner import gains

UNREVIEWED = -1
NUDGE = 1e-2  # of each variable's size: near the start, yet clear of its singularity


class Run(NamedTuple):
    iterate: Iterate
    units: Units
    steps: Array
    outcome: Array  # RUNNING, or the final status, which only a review gives
    is_paused: Array  # it takes no step before its next review
    reviewed_at: Array  # the step count at the last one
    extent: Array  # the size of x in units at the last one
    aim: Array
    progress: Progress
    horizon: Horizon
    saddle_value: Array  # the objective where a stationary point was last refused
    history: History | None


def are_valid(problem: Problem, options: Options, x0: Array) -> Array:
    valid = (options.tol >= 0) & (options.feasibility_tol > 0) & (options.max_steps >= 0)
    if options.gamma is not None:
        valid &= gains.are_usable(options.gamma, options.beta)
    if options.nu0 is not None:
        valid &= all_of(jnp.isfinite(options.nu0))
    return valid & all_of(is_valid(*problem.box) & jnp.isfinite(x0))


class _Candidate(NamedTuple):
    point: Point
    is_regular: Array
    tries: Array


def first_point(problem: Problem, x0: Array) -> tuple[Point, Array]:
    """The start in the box, and the evaluations it took.

    A point nearby replaces it if it is on a bound where the objective is not finite (x log x at 0),
    or if only a derivative is not (a norm at 0).
    """
    lower, upper = problem.box
    has_room = is_valid(lower, upper)
    x = jnp.where(has_room, problem.box.clip(x0), x0)
    # Uneven lengths, so that the move is not along a symmetry of the problem.
    uneven = 1 - jnp.arange(x.size, dtype=x.dtype) * 0.618 % 1 / 2
    length = NUDGE * or_default(problem, jnp.abs(x)) * uneven
    move = jnp.where(has_room, jnp.clip(problem.box.toward_farther(x) / 4, -length, length), 0)

    def attempt(last: _Candidate) -> _Candidate:
        point = problem.evaluate(jnp.where(last.tries == 0, x, x + move))
        is_regular = point.is_finite
        is_taken = (last.tries == 0) | is_regular
        return _Candidate(trees.select(is_taken, point, last.point), is_regular, last.tries + 1)

    def goes_on(last: _Candidate) -> Array:
        may_move = any_of((x == lower) | (x == upper)) | jnp.isfinite(last.point.value)
        return (last.tries == 0) | ((last.tries == 1) & ~last.is_regular & may_move)

    blank = jax.tree.map(jnp.zeros_like, Point(x, x[0], x))
    found = loops.while_loop(goes_on, attempt, _Candidate(blank, jnp.bool_(False), jnp.int32(0)))
    return found.point, found.tries
