"""A fit's rounds: Levenberg–Marquardt steps in a trust region (Moré, 1978).

The region is measured in each variable's own size. Measured by the Jacobian's columns, it lets a
rate or a width that hardly matters at the start run off to where it never matters again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import sum_each, sum_of, together
from jaxht._kkt.choice import FEW_PARAMETERS
from jaxht._newton.box.active_set import active_set_step
from jaxht._newton.residuals import Model, linearised
from jaxht._problem import tuning
from jaxht._problem.box import is_blocked
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Point, Problem
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import or_default
from jaxht._tuner.solver_steps import Objective


class _Step(NamedTuple):
    target: Array
    damping: Array
    length: Array
    next_damping: Array
    undamped_reduction: Array
    solves: Array


class LevenbergMarquardt(NamedTuple):
    model: Model
    scale: Array
    radius: Array
    damping: Array
    least_predicted: Array  # reduction, of any undamped step
    is_stale: Array  # the model is of another point
    has_converged: Array
    may_reduce: Array  # the undamped step predicts a reduction that matters

    @classmethod
    def initial(cls, objective: Objective, options: Options, point: Point) -> "LevenbergMarquardt":
        shapes = jax.eval_shape(lambda x: linearised(objective.problem, x)[1], point.x)
        model = loops.varied_like(jax.tree.map(jnp.zeros_like, shapes), point.x)
        zero, no = jnp.zeros_like(point.value), jnp.bool_(False)
        return cls(model, 0 * point.x, zero + tuning.RADIUS, zero, zero + jnp.inf, ~no, no, no)

    @staticmethod
    def length(backend: object, size: int) -> int:
        return tuning.FIT_ROUND

    def resumed(
        self, test: TerminationTest, objective: Objective, new: Point, moves: Array, _: Array
    ) -> "LevenbergMarquardt":
        way = trees.max_abs((new.x - test.at.x) / self.scale)
        is_far = moves & ~(way <= default_tolerances(test.problem.eps)[1])
        return self._replace(
            radius=jnp.where(is_far, jnp.fmax(self.radius, jnp.minimum(way, 1)), self.radius),
            is_stale=self.is_stale | moves,
            has_converged=self.has_converged & ~is_far,
        )

    def may_hide_a_fall(self, test: TerminationTest) -> Array:
        return self.may_reduce & (test.at.value > test.value_noise)

    def record(self) -> dict[str, Array]:
        return {}

    def step(
        self, objective: Objective, options: Options, point: Point, due: Array
    ) -> tuple[Point, "LevenbergMarquardt", Array, Array]:
        """One evaluation; whether it is accepted, and whether no step can be."""
        problem, norms = objective.problem, self.model.jacobian.column_norms()
        assert problem.fit
        # Rounding errors of the residuals differ in sign, so they add up as their root.
        size, count = jnp.sqrt(2 * point.value), problem.fit.residuals.size
        known = jnp.maximum(self.scale, objective.scaling.sizes(point.x))
        scale, terms = _scale(problem, known, size / norms, count), norms * size * count**-0.5
        found = self._within_radius(problem, point, scale, terms, due & ~self.is_stale)
        trial, model = linearised(problem, found.target)

        predicted, actual = self.model.reduction(trial.x - point.x), point.value - trial.value
        noise = 2 * tuning.RESIDUAL_ULPS * sum_of(terms * jnp.abs(point.x))
        noise = problem.eps * (tuning.VALUE_ULPS * point.value + noise)
        # While values are too noisy to judge the steps, the predictions must halve.
        is_undamped = found.damping == 0
        is_noise = (found.length <= tuning.NOISE) & (actual >= -tuning.NOISE * point.value)
        is_trusted = is_undamped & (2 * predicted < self.least_predicted)
        descends = (predicted > noise) & (actual > tuning.ARMIJO * predicted)
        is_step = descends | (is_trusted & (is_noise | (actual >= -noise)))
        is_step &= trial.is_finite & ~self.is_stale

        # Nocedal and Wright's Algorithm 4.1
        ratio = jnp.where(is_step, jnp.where(descends, actual / predicted, 1), 0)
        grown = jnp.maximum(self.radius, jnp.where(ratio > tuning.GOOD_RATIO, 2 * found.length, 0))
        shrunk = jnp.fmin(found.length, self.radius) / tuning.EXTENSION
        radius = jnp.where(ratio < 1 - tuning.GOOD_RATIO, shrunk, grown)
        is_still = (jnp.abs(predicted) <= noise) | (radius <= problem.eps)
        is_still &= ~is_step & ~self.is_stale
        new = LevenbergMarquardt(
            trees.select(is_step | self.is_stale, model, self.model),
            jnp.where(is_step, tuning.RADIUS * scale, self.scale),
            radius,
            found.damping,
            jnp.where(is_step & is_undamped, predicted, self.least_predicted),
            jnp.bool_(False),
            is_still | (is_undamped & (found.length <= options.relative_tol)),
            found.undamped_reduction > tuning.LOOSEST_TOL * point.value + noise,
        )
        renewed = self._replace(model=new.model, is_stale=new.is_stale)
        new = trees.select(self.is_stale, renewed, new)
        return together((trees.select(is_step, trial, point), new, is_step, is_still))

    def _within_radius(
        self, problem: Problem, point: Point, scale: Array, terms: Array, due: Array
    ) -> _Step:
        """The Gauss–Newton step, damped until it fits. `terms` bound those of the gradient."""
        (x, value, gradient), model, tiny = point, self.model, float(jnp.finfo(scale.dtype).tiny)
        blocked = is_blocked(x, gradient, *problem.box)
        # So that the gradient's rounding error moves no variable far.
        least = tuning.VALUE_ULPS * problem.eps * (terms * scale + problem.eps * value) + tiny
        # In a long vector the active set moves a few entries at a time.
        rounds = tuning.ACTIVE_SET_ROUNDS if x.size <= FEW_PARAMETERS else FEW_PARAMETERS

        def attempt(last: _Step) -> _Step:
            damping = last.next_damping
            roots = jnp.sqrt(least + damping) / scale

            def solve(held: Array, step: Array) -> tuple[Array, Array]:
                step = model.solve(held, step, roots)
                return step, model.gradient(step) + roots * (roots * step)

            if problem.has_bounds:
                target = active_set_step(solve, x, blocked, problem.box, jnp.bool_(True), rounds)
            else:
                target = x + solve(blocked, jnp.zeros_like(x))[0]
            shares = (target - x) / scale
            slope, square = sum_each(jnp.where(blocked, 0, gradient) * (target - x), shares**2)
            length = trees.max_abs(shares)
            # Newton's method on 1/length, with the damped curvature along the step for its slope.
            raised = damping + (length / self.radius - 1) * jnp.abs(slope) / square
            raised = jnp.fmax(raised, 2 * damping)
            relieved = jnp.fmin(raised, self.damping / tuning.DAMPING_FACTOR)
            raised = jnp.where((damping == 0) & (self.damping > 0), relieved, raised)
            undamped = jnp.where(last.solves == 0, -slope / 2, last.undamped_reduction)
            return _Step(target, damping, length, raised, undamped, last.solves + 1)

        def goes_on(last: _Step) -> Array:
            is_near = last.length <= (1 + tuning.RADIUS) * self.radius
            return due & ~is_near & (last.solves < tuning.BACKTRACKS)

        zero = jnp.zeros_like(value)
        first = _Step(x, zero, zero + jnp.inf, zero, zero, jnp.int32(0))
        found = loops.while_loop(goes_on, attempt, first)
        return found._replace(target=jnp.where(jnp.isfinite(found.length), found.target, x))


def _scale(problem: Problem, known: Array, telling: Array, count: int) -> Array:
    """A variable at zero takes the step that would change the residuals by their own size."""
    scale, width = or_default(problem, jnp.where(known > 0, known, telling)), problem.box.width
    if known.size > FEW_PARAMETERS:  # some of so many pass near zero by chance
        scale = jnp.maximum(scale, trees.finite_or_zero(telling) * count**-0.5)
    return jnp.where(width > 0, jnp.minimum(scale, width), scale)
