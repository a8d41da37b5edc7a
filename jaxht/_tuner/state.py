"""What the solves that run a tuner share: their first point, and when the next test is due."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import any_of
from jaxht._problem import tuning
from jaxht._problem.box import is_valid
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.run import Run
from jaxht._termination.rounding import huge
from jaxht._termination.scaling import Scaling, or_default


class Schedule(NamedTuple):
    """A test takes several gradients, so it waits for this step, or for a sign that it may pass."""

    step: Array
    optimality: Array

    @classmethod
    def now(cls, zero: Array) -> "Schedule":
        return cls(jnp.int32(0), zero)

    def is_due(self, options: Options, run: Run, scaling: Scaling, may_end: Array | bool) -> Array:
        value = run.point.value
        far = scaling.first_fun / float(jnp.finfo(value.dtype).eps) ** 2
        may_be_unbounded = value < -jnp.minimum(far, huge(value.dtype) ** 2)
        is_late = run.steps >= jnp.minimum(self.step, options.max_steps)
        return is_late | may_be_unbounded | ((run.optimality <= self.optimality) & may_end)


def nudge(problem: Problem, x: Array) -> Array:
    """A short step into the box. Its lengths are uneven, to follow no symmetry of the problem."""
    uneven = 1 - jnp.arange(x.size, dtype=x.dtype) * 0.618 % 1 / 2
    length = tuning.NUDGE * or_default(problem, jnp.abs(x)) * uneven
    step = jnp.clip(problem.box.toward_farther(x) / 4, -length, length)
    return jnp.where(is_valid(*problem.box), step, 0)


def may_be_nudged(problem: Problem, start: Point) -> Array:
    """A point nearby replaces the start if that is on a bound where the objective is not finite
    (x log x at 0), or if only a derivative is not (a norm at 0)."""
    is_on_bound = any_of((start.x == problem.box.lower) | (start.x == problem.box.upper))
    return ~start.is_finite & (is_on_bound | jnp.isfinite(start.value))


def first_point(problem: Problem, x: Array) -> tuple[Point, Array]:
    """And the evaluations that it took."""
    nudged = x + nudge(problem, x)

    def attempt(last: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        kept, tries, _ = last
        point = problem.evaluate(jnp.where(tries == 0, x, nudged))
        goes_on = (tries == 0) & may_be_nudged(problem, point)
        return trees.select((tries == 0) | point.is_finite, point, kept), tries + 1, goes_on

    first = jax.tree.map(jnp.zeros_like, Point(x, x[0], x)), jnp.int32(0), jnp.bool_(True)
    return loops.while_loop(lambda last: last[2], attempt, first)[:2]
