"""What a solve keeps around a tuner's own state, and the start that it evaluates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import any_of
from jaxht._problem.box import is_valid
from jaxht._problem.problem import Point, Problem
from jaxht._problem.run import RUNNING, Ending, Run, first_status
from jaxht._termination.rule import blank_ending
from jaxht._termination.scaling import Scaling, or_default

NUDGE = 1e-2  # of each variable's size: near the start, yet clear of its singularity


class State(NamedTuple):
    tuner: Any
    halt: Array  # RUNNING, or the status with which the steps give up unless the test passes
    scaling: Scaling
    ending: Ending
    next_test: Array  # the step at which one is due
    test_below: Array  # or the `optimality`


def nudge(problem: Problem, x: Array) -> Array:
    """A short move into the box. Its lengths are uneven, to follow no symmetry of the problem."""
    uneven = 1 - jnp.arange(x.size, dtype=x.dtype) * 0.618 % 1 / 2
    length = NUDGE * or_default(problem, jnp.abs(x)) * uneven
    move = jnp.clip(problem.box.toward_farther(x) / 4, -length, length)
    return jnp.where(is_valid(*problem.box), move, 0)


def may_be_nudged(problem: Problem, start: Point) -> Array:
    """A point nearby replaces the start if that is on a bound where the objective is not finite
    (x log x at 0), or if only a derivative is not (a norm at 0)."""
    is_on_bound = any_of((start.x == problem.box.lower) | (start.x == problem.box.upper))
    return ~start.is_finite & (is_on_bound | jnp.isfinite(start.value))


def first_run(problem: Problem, x0: Array) -> Run:
    """Without the tuner's state."""
    x = jnp.where(is_valid(*problem.box), problem.box.clip(x0), x0)
    move = nudge(problem, x)

    def attempt(last: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        kept, tries, _ = last
        point = problem.evaluate(jnp.where(tries == 0, x, x + move))
        goes_on = (tries == 0) & may_be_nudged(problem, point)
        return trees.select((tries == 0) | point.is_finite, point, kept), tries + 1, goes_on

    blank = jax.tree.map(jnp.zeros_like, Point(x, x[0], x))
    point, tries, _ = loops.while_loop(
        lambda c: c[2], attempt, (blank, jnp.int32(0), jnp.bool_(True))
    )
    zero = jnp.zeros_like(point.value)
    state = State(
        None,
        jnp.int32(RUNNING),
        Scaling.unknown(problem),
        blank_ending(problem),
        jnp.int32(0),
        zero,
    )
    return Run.at(point, state).charged(tries)._replace(violation=zero)


def with_tuner(run: Run, tuner: Any) -> Run:
    return run._replace(state=run.state._replace(tuner=tuner))


def halting(run: Run, *reasons: tuple[Any, Any]) -> Run:
    return run._replace(state=run.state._replace(halt=first_status(run.state.halt, *reasons)))
