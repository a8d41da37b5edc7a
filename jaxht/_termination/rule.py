"""The test of one point: whether the steps have converged, and whether that is certified.

Convergence is judged by relative errors, in scales that the path has chosen, so that a problem in
tiny units is solved as accurately as any. A success needs the certificate too, which knows no path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import largest, largest_each, sum_of
from jaxht._problem import tuning
from jaxht._problem.box import projected_gradient
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Problem
from jaxht._termination import certificates
from jaxht._termination.certificates import Residuals
from jaxht._termination.differences import noise_in
from jaxht._termination.errors import Errors, measure
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rounding import ulps_of, value_rounding
from jaxht._termination.scaling import Scaling


class Progress(NamedTuple):
    """The best value and errors so far, and the steps since any last improved."""

    value: Array
    errors: Array  # relative, and in the user's units
    idle: Array
    remodelled_at: Array  # the best value when the Hessian's model was last replaced

    @classmethod
    def unknown(cls, like: Array) -> "Progress":
        most = jnp.full((), jnp.finfo(like.dtype).max, like.dtype)
        return cls(most, jnp.stack([most, most]), jnp.int32(0), most)

    def after(
        self, test: "TerminationTest", is_remodelled: Array | bool, least_fall: Array | float = 0.0
    ) -> "Progress":
        """A new model gets steps of its own, unless the last one gained nothing from them."""
        is_lower = test.at.value < self.value - test.value_noise - least_fall
        errors = jnp.stack([test.errors.stationarity, test.optimality])
        is_better = is_lower | (errors < self.errors / 2)
        is_new = is_better[0] | is_better[1] | (is_remodelled & (self.value < self.remodelled_at))
        return Progress(
            jnp.where(is_lower, test.at.value, self.value),
            jnp.where(is_better, errors, self.errors),
            jnp.where(is_new, 0, self.idle + 1),
            jnp.where(is_remodelled, self.value, self.remodelled_at),
        )


class TerminationTest(NamedTuple):
    problem: Problem
    options: Options
    scaling: Scaling
    at: Linearisation
    errors: Errors
    optimality: Array
    noise: Array | float = 0.0  # of the objective, once it has been measured

    @classmethod
    def of(
        cls, problem: Problem, options: Options, scaling: Scaling, at: Linearisation, error: Array
    ) -> "TerminationTest":
        errors, scaling = measure(problem, options, scaling, at)
        return cls(problem, options, scaling, at, errors, error)

    @property
    def floor(self) -> float:
        """A relative error that cannot be improved on."""
        return min(tuning.ULPS * self.problem.eps, default_tolerances(self.problem.eps)[0])

    @property
    def loose(self) -> Array:
        return jnp.maximum(self.options.relative_tol, default_tolerances(self.problem.eps)[1])

    @property
    def is_feasible(self) -> Array:
        return self.errors.infeasibility <= 1

    @property
    def value_noise(self) -> Array:
        """The objective's rounding error, with that of x itself."""
        change = self.errors.fun_change
        if not self.problem.fit:
            change *= tuning.VALUE_ULPS * self.floor / self.problem.eps
        change += self.errors.far_change
        return value_rounding(self.problem, self.at.value, change)

    @property
    def least_clear(self) -> Array:
        """The least curvature that is clearly positive, along a step of one scale."""
        return tuning.CLEAR_CURVATURE * jnp.maximum(self.scaling.fun, self.scaling.first_fun)

    def with_noise(self, due: Array, is_idle: Array) -> "TerminationTest":
        """Measured near a solution, once a step has gained nothing; or after a zoom. A costly
        function is spared, since that would compile it once more."""
        problem, x = self.problem, self.at.x
        if not problem.fun.program.is_ordinary:
            return self

        def measured(_: Array) -> Array:
            steps = ulps_of(problem, x)
            return noise_in(problem, lambda at: problem.fun(at)[None], x, steps, 1)[0]

        is_due = due & is_idle & ((self.errors.overall <= self.loose) | (self.scaling.zooms > 0))
        return self._replace(noise=when(is_due, measured, jnp.zeros_like(self.at.value)))

    def has_stalled(self, progress: Progress, patience: tuple[int, int]) -> Array:
        """With one patience while x is far from a solution, and another near it."""
        return progress.idle > jnp.where(self.errors.overall > self.loose, *patience)

    def is_stationary(self, has_stalled: Array) -> Array:
        options, errors = self.options, self.errors
        is_close = errors.stationarity <= jnp.maximum(options.relative_tol, self.floor)
        is_close |= has_stalled & ((errors.overall <= self.loose) | (self.scaling.zooms > 0))
        is_at_rounding = has_stalled | (errors.stationarity <= self.floor)
        meets_tol = (self.optimality <= options.tol) | (is_at_rounding & (not options.has_tol))
        return is_close & meets_tol & self.is_feasible & jnp.isfinite(self.at.value)

    def is_converged(
        self, step: Array, reduction: Array, has_stalled: Array, damping: Array
    ) -> Array:
        """Whether Newton's step is short, or predicts a reduction that is only rounding."""
        has_stalled &= damping <= tuning.SLIGHT_DAMPING  # more would explain both
        value, x = jnp.abs(self.at.value), self.at.x
        outward = jnp.where(jnp.abs(x) > tuning.FAR * self.scaling.first_x, step / x, 0)
        sizes = jnp.abs(step) / self.errors.scale, outward, jnp.abs(step), jnp.abs(x)
        way, growth, longest, size = largest_each(*sizes)
        # The scales may still be those of a far start, so x is one too unless it is going to zero.
        share = longest / size / tuning.EVEN
        share = jnp.where(tuning.FAR * share < 1, share, 0)
        is_short = jnp.maximum(way, share) <= tuning.NEWTON_LEEWAY * self.options.relative_tol
        if self.problem.fit:  # with precise data, a short step can still span a standard error
            is_short &= reduction <= self.loose * value
        is_short |= has_stalled & (way <= self.loose)
        found = Residuals.of(self.problem, self.at, step, tuning.FAR * self.scaling.first_x)
        if not self.problem.is_constrained:
            unseen = jnp.where(has_stalled, self._fall_in_a_valley(), 0)
            found = found._replace(rounding=jnp.maximum(found.rounding, unseen))
        rounding = jnp.maximum(self.value_noise, jnp.where(has_stalled, found.rounding, 0))
        rounding += self.noise
        is_faint = reduction <= rounding
        if self.problem.fit:
            # Errors σ in the residuals r blur the value by σ‖r‖, but the prediction only by nσ².
            sharper = jnp.fmax(x.size * rounding * (rounding / value), self.loose * value)
            is_faint &= has_stalled | (reduction <= sharper)
        if not self.problem.is_quadratic_program:  # which can diverge only along a ray
            is_faint &= growth < tuning.LOOSEST_TOL
        return (is_short | is_faint) & self._is_certified(found, reduction, has_stalled)

    def _fall_in_a_valley(self) -> Array:
        """That a stall may leave: in a curved one, straight steps gain only slivers of it."""
        value, eps = jnp.abs(self.at.value), self.problem.eps
        if_balanced = jnp.where(self.optimality <= self.loose, self.options.tol, 0)
        least, most = tuning.STALL_ULPS * eps * value, eps**tuning.NEGLIGIBLE * value
        return jnp.clip(if_balanced, least, most)

    def _is_certified(self, found: Residuals, reduction: Array, has_stalled: Array) -> Array:
        """By x and the multipliers alone, given the reduction that Newton's step predicts."""
        options = self.options
        is_balanced = jnp.fmin(self.optimality, found.error) <= jnp.maximum(self.loose, options.tol)
        small = self.loose * jnp.maximum(jnp.abs(self.at.value), 1)
        is_rounding, is_small = reduction <= found.rounding + self.noise, reduction <= small
        is_small &= found.step <= jnp.sqrt(options.relative_tol)
        if not self.problem.is_constrained:  # where no barrier keeps the step from vanishing
            is_small &= found.step <= tuning.EVEN * self.loose
        # Rounding inside the objective can leave residuals that are small only beside their terms.
        is_noise = has_stalled & (self.errors.overall <= self.loose)
        if self.problem.is_constrained:  # where multipliers can inflate the curvature
            curved = 0 if self.problem.is_linear else jnp.abs(self.at.value)
            is_noise &= found.error <= self.loose * (found.terms + curved)
            # Newton's step shows no fall in a variable that a wrong multiplier holds.
            is_balanced &= found.fall <= small + found.rounding
            is_noise &= found.fall <= small + found.rounding + self.noise
        return found.is_moderate & (
            (is_balanced & is_small) | ((is_balanced | is_noise) & is_rounding)
        )

    def by_diagonal(self, has_stalled: Array) -> tuple[Array, Array]:
        """Whether x is stationary and certified, and by what step: the diagonal's, for Newton's."""
        at, gradient = self.at, self.at.lagrangian_gradient
        step = jnp.where(gradient == 0, 0, gradient / jnp.abs(at.hessian.diagonal()))
        step = -projected_gradient(at.x, step, self.problem.box)
        reduction = -sum_of(jnp.where(step == 0, 0, step * gradient))
        is_certified = self._is_certified(
            Residuals.of(self.problem, at, step), reduction, has_stalled
        )
        return self.is_stationary(has_stalled) & is_certified, step

    def is_lost(self, curvature: Array, accuracy: float) -> Array:
        """In rounding, for a curvature that is known to this power of eps."""
        rounding = tuning.CURVATURE_ULPS * self.problem.eps**accuracy
        # A zoom shrinks the scales, but not the rounding of a variable that has run far.
        has_run = jnp.abs(self.at.x) > tuning.FAR**2 * self.scaling.first_x
        bends = jnp.where(has_run, jnp.abs(self.at.hessian.diagonal()), 0)
        change = jnp.maximum(largest(bends * self.scaling.span**2), self.errors.fun_change)
        return curvature <= rounding * change

    def may_hide_a_fall(self) -> Array:
        """In a valley whose curvature is lost: x has come far along it, or the slope matters."""
        at, errors, value = self.at, self.errors, jnp.abs(self.at.value)
        growths = jnp.where(at.gradient == 0, 0, jnp.abs(at.x) / self.scaling.first_x)
        slopes, room = at.lagrangian_gradient, self.problem.box.room(at.x, at.lagrangian_gradient)
        way = jnp.minimum(jnp.maximum(errors.scale, jnp.abs(at.x)), room)
        growth, fall = largest_each(growths, jnp.abs(slopes) * way)
        matters = fall > tuning.LOOSEST_TOL * value
        may_fall = (growth > tuning.FAR**2) | (matters & (value > self.value_noise))
        is_steep = self.optimality > jnp.maximum(self.loose, self.options.tol)
        is_long = (growth > tuning.FAR) & (fall > tuning.LOOSEST_TOL * jnp.maximum(value, 1))
        return may_fall & (is_steep | is_long)

    def is_lower(self, rise: Array, length: Array) -> Array:
        """Whether a probe has found a point lower than a slope within the tolerance would give."""
        slope = self.options.relative_tol * self.errors.fun_change
        return rise < -(self.value_noise + slope * jnp.abs(length))

    def next_optimality(self) -> Array:
        """At which `is_stationary` is likely to hold, or else rounding to have been reached."""
        tol, half = self.options.tol, self.optimality / 2
        per_error = trees.finite_or_zero(self.optimality / self.errors.stationarity)
        wanted = jnp.minimum(per_error * self.options.relative_tol, half)
        wanted = jnp.where(self.optimality > tol, tol, wanted)
        return jnp.maximum(wanted, jnp.minimum(per_error * self.floor, half))

    def has_collapsed(self, least: Array | float) -> Array:
        """The variables that have closed on a singular bound, to this share of 1 and their size."""
        room, falls = certificates.singular_falls(self.problem, self.at)
        size = jnp.maximum(jnp.abs(self.at.value), self.scaling.first_fun)
        is_near = room < least * jnp.minimum(self.scaling.largest, 1)
        return is_near & (falls > tuning.LOOSEST_TOL * size)
