"""The one rule by which a solve succeeds, and the signs by which it gives up.

A point is a solution if it is feasible, its first-order errors are within the tolerance, and no
lower point is in sight: Newton's step is short or promises only rounding, and the weakest curvature
is clearly positive or a probe along it finds no fall. A solve that can get no further is held to
the loose tolerance instead. First-order methods have only the first two conditions.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import largest, largest_each
from jaxht._problem.options import LOOSEST_RELATIVE_TOL, Options, default_tolerances
from jaxht._problem.problem import Problem
from jaxht._problem.result import REMARKS, Multipliers
from jaxht._problem.run import Ending
from jaxht._termination.errors import Errors
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.scaling import Scaling

AT_ROUNDING = 8  # in eps: an error this small cannot be improved on
VALUE_ROUNDING = 16  # in eps of the objective; a smaller change says nothing of descent
RESIDUAL_ROUNDING = 0.25  # in eps of a residual's terms: a typical error, not the worst
NEWTON_LEEWAY = 30  # times the tolerance, for the way that Newton's step has still to go
CLEAR_CURVATURE = 1e-4  # of the objective's size, over a move of unit length
# Probes go both ways, from one span down to 3e-5; to 3e-14 at a saddle, whose units may be a guess.
PROBES, SADDLE_PROBES, PROBE_HALVINGS = 12, 32, 3
# Conjugate gradients look for negative curvature until their residual has fallen to less than a
# generic vector has of any direction. These products do that up to a condition number of 1e4.
SADDLE_REDUCTION, SADDLE_PRODUCTS = 1e-4, 500
IDLE_STEPS_WHEN_CLOSE = 2  # without progress, where no more is to be expected
LOST_CURVATURE = 64  # in eps of the largest
GROWN = 100  # times its first unit, from which a variable that still grows may be diverging
COLLAPSED = 0.75  # the power of eps at which rounding may stop a variable short of its singularity
IN_CONFLICT = 1e-3  # of the largest effect of any multiplier
OVERFLOW = 0.45  # a size beyond this power of the largest float cannot be squared


class Progress(NamedTuple):
    """The best value and errors so far, and the steps since any last improved."""

    value: Array
    errors: Array  # relative, and in the user's units
    idle: Array

    @classmethod
    def unknown(cls, like: Array) -> "Progress":
        most = jnp.full((), jnp.finfo(like.dtype).max, like.dtype)
        return cls(most, jnp.stack([most, most]), jnp.int32(0))

    def after(self, test: "TerminationTest") -> "Progress":
        is_lower = test.at.value < self.value - test.value_noise
        errors = jnp.stack([test.errors.stationarity, test.optimality])
        is_better = is_lower | (errors < self.errors / 2)
        return Progress(
            jnp.where(is_lower, test.at.value, self.value),
            jnp.where(is_better, errors, self.errors),
            jnp.where(is_better[0] | is_better[1], 0, self.idle + 1),
        )


def probe_count(curvature: Array) -> Array:
    return jnp.where(curvature < 0, SADDLE_PROBES, PROBES)


def probe_length(tries: Array, dtype: Any) -> Array:
    """In turn forward and back."""
    sign = (1 - 2 * (tries % 2)).astype(dtype)
    return sign * jnp.exp2((-PROBE_HALVINGS * (tries // 2)).astype(dtype))


def may_be_unbounded(scaling: Scaling, value: Array) -> Array:
    info = jnp.finfo(value.dtype)
    return value < -jnp.minimum(
        scaling.first_fun / float(info.eps) ** 2, float(info.max) ** (2 * OVERFLOW)
    )


def blank_ending(problem: Problem) -> Ending:
    x = jnp.zeros_like(problem.box.lower)
    eq, ineq = (jnp.zeros(part.size, x.dtype) for part in (problem.eq, problem.ineq))
    return Ending(Multipliers(x, eq, ineq), x.astype(jnp.int8), ineq > 0, jnp.int32(0))


class TerminationTest(NamedTuple):
    """The rule at one point."""

    problem: Problem
    options: Options
    scaling: Scaling
    at: Linearisation
    errors: Errors
    optimality: Array

    @property
    def floor(self) -> float:
        return min(AT_ROUNDING * self.problem.eps, default_tolerances(self.problem.eps)[0])

    @property
    def loose(self) -> Array:
        return jnp.maximum(self.options.relative_tol, default_tolerances(self.problem.eps)[1])

    @property
    def value_noise(self) -> Array:
        """The objective's rounding error, with that of x itself."""
        eps, value, change = self.problem.eps, jnp.abs(self.at.value), self.errors.fun_change
        if fit := self.problem.fit:  # the residuals' own rounding: times them, and squared
            crossed = jnp.sqrt(value / fit.residuals.size) * jnp.sqrt(change)
            return eps * (VALUE_ROUNDING * value + RESIDUAL_ROUNDING * crossed + eps * change)
        return VALUE_ROUNDING * eps * (value + self.floor * change)

    @property
    def least_clear(self) -> Array:
        """The least curvature that is clearly positive, along a move of one `span`."""
        return CLEAR_CURVATURE * jnp.maximum(self.scaling.fun, self.scaling.first_fun)

    def has_stalled(
        self, progress: Progress, idle_steps: int, when_close: int = IDLE_STEPS_WHEN_CLOSE
    ) -> Array:
        is_close = self.errors.overall <= self.loose
        return progress.idle > jnp.where(is_close, when_close, idle_steps)

    def is_stationary(self, has_stalled: Array) -> Array:
        options, errors = self.options, self.errors
        is_close = errors.stationarity <= jnp.maximum(options.relative_tol, self.floor)
        is_close |= has_stalled & (errors.overall <= self.loose)
        is_at_rounding = has_stalled | (errors.stationarity <= self.floor)
        meets_tol = (self.optimality <= options.tol) | (is_at_rounding & (not options.has_tol))
        return is_close & meets_tol & (errors.infeasibility <= 1) & jnp.isfinite(self.at.value)

    def is_settled(self, move: Array, decrease: Array, has_stalled: Array) -> Array:
        """Whether Newton's step, which predicts this decrease, shows no lower point."""
        value, x = jnp.abs(self.at.value), self.at.x
        way, growth = largest_each(
            jnp.abs(move) / self.errors.lengths,
            jnp.where(jnp.abs(x) > GROWN * self.scaling.first_x, move / x, 0),
        )
        is_short = way <= NEWTON_LEEWAY * self.options.relative_tol
        is_short |= has_stalled & (way <= self.loose)
        size = jnp.maximum(value, self.scaling.first_fun)
        if self.problem.fit:  # with precise data, a short step can still span a standard error
            size = jnp.where(has_stalled, size, value)
        is_short &= decrease <= self.loose * size
        excused = jnp.where(has_stalled, LOOSEST_RELATIVE_TOL * value, 0)
        return is_short | (
            (decrease <= self.value_noise + excused) & (growth < LOOSEST_RELATIVE_TOL)
        )

    def is_lost(self, curvature: Array, resolved: float = 1) -> Array:
        """In rounding, for a curvature that is `resolved` to this power of eps."""
        return curvature <= LOST_CURVATURE * self.problem.eps**resolved * self.errors.fun_change

    def may_fall_below_rounding(self, curvature: Array, resolved: float = 1) -> Array:
        """Whether x lies in a valley whose curvature is lost in rounding, and that may still fall:
        x has come far along it, or the gradient that is left could hide a fall that matters."""
        at, errors, value = self.at, self.errors, jnp.abs(self.at.value)
        is_lost = self.is_lost(curvature, resolved)
        growth = largest(jnp.where(at.gradient == 0, 0, jnp.abs(at.x) / self.scaling.first_x))
        may_hide = errors.stationarity * errors.fun_change > LOOSEST_RELATIVE_TOL * value
        may_fall = (growth > GROWN**2) | (may_hide & (value > self.value_noise))
        return is_lost & may_fall & (self.optimality > jnp.maximum(self.loose, self.options.tol))

    def is_lower(self, rise: Array, length: Array) -> Array:
        """Whether a probe has found a point lower than a slope within the tolerance would give."""
        return rise < -(
            self.value_noise + self.options.relative_tol * self.errors.fun_change * jnp.abs(length)
        )

    def next_optimality(self) -> Array:
        """At which `is_stationary` is likely to hold, or else rounding to have been reached."""
        per_error = trees.finite_or_zero(self.optimality / self.errors.stationarity)
        tol = self.options.tol
        wanted = jnp.where(
            self.optimality > tol,
            tol,
            jnp.minimum(per_error * self.options.relative_tol, self.optimality / 2),
        )
        return jnp.maximum(wanted, jnp.minimum(per_error * self.floor, self.optimality / 2))

    def divergence(self, has_ended: Array) -> tuple[Array, Array]:
        """Whether the objective is unbounded, and whether x has run off to infinity.

        A variable runs off, or into a singularity on its bound, by a factor of 1/eps², or by less
        if the solve can go no further. The objective is unbounded if its fall for each factor of e
        has not died away meanwhile, as it does toward a limit.
        """
        at, scaling, box, dtype = self.at, self.scaling, self.problem.box, self.at.x.dtype
        eps, huge = float(jnp.finfo(dtype).eps), float(jnp.finfo(dtype).max) ** OVERFLOW
        factor = jnp.where(may_be_unbounded(scaling, at.value), eps, eps**2).astype(dtype)
        is_far = jnp.abs(at.x) > jnp.minimum(largest(scaling.first_x) / factor, huge)
        is_open = jnp.where(at.x > 0, box.upper, -box.lower) > huge
        has_left = is_open & (is_far | (at.value < -huge * huge))
        least = jnp.where(has_ended, eps**COLLAPSED, eps**2).astype(dtype)
        has_left, outward, inward = largest_each(
            has_left.astype(dtype),
            jnp.where(has_left, -at.gradient * at.x, 0),
            self._singular_falls(least),
        )
        is_endless = (outward > eps**0.5 * scaling.first_fun) | (inward > LOOSEST_RELATIVE_TOL)
        is_endless &= not self.problem.fit  # a sum of squares has a floor
        return is_endless & (self.errors.infeasibility <= 1), has_left > 0

    def _singular_falls(self, least: Array | float) -> Array:
        """On the way to bounds that are nearer than this share of each reach, as shares of f."""
        room = self.problem.box.room(self.at.x, self.at.lagrangian_gradient)
        falls = (
            jnp.abs(self.at.lagrangian_gradient)
            * room
            / jnp.maximum(jnp.abs(self.at.value), self.scaling.first_fun)
        )
        return jnp.where((room > 0) & (room < least * self.scaling.reach), falls, 0)

    def ending(self, bounds: Array | None = None) -> Ending:
        """With these multipliers of the bounds; by default, what is left on the active ones."""
        at, side = self.at, self.errors.side
        bounds = jnp.where(side == 0, 0, at.lagrangian_gradient) if bounds is None else bounds
        multipliers = Multipliers(bounds, *jnp.split(at.multipliers, [self.problem.eq.size]))
        return Ending(multipliers, side, self.errors.is_active, self._remark())

    def _remark(self) -> Array:
        """On the first variable that has the most telling of the `REMARKS`."""
        x, size = self.at.x, self.at.x.size
        has_grown = jnp.abs(x) > GROWN * self.scaling.first_x
        has_collapsed = self._singular_falls(GROWN**-2) > LOOSEST_RELATIVE_TOL
        kind = jnp.where(
            has_grown, 3, jnp.where(has_collapsed, 2, self.errors.is_flat.astype(jnp.int32))
        ).astype(jnp.int32)
        code = largest(kind * size + (size - 1 - jnp.arange(size, dtype=jnp.int32)), 0)
        return code // size + len(REMARKS) * (size - 1 - code % size)

    def conflict(self, multipliers: Array) -> Multipliers:
        """From those of the least violation: the ones that matter, scaled to a largest of 1."""
        bounds = -self.at.jacobian.transposed_times(multipliers)
        is_limited = self.problem.box.room(self.at.x, bounds) < jnp.inf
        both = concatenate([jnp.where(is_limited, bounds, 0), multipliers])
        effects = jnp.abs(both) * concatenate([self.errors.lengths, self.scaling.constraints])
        both = jnp.where(effects > IN_CONFLICT * largest(effects), both, 0)
        both = trees.finite_or_zero(both / trees.max_abs(both))
        return Multipliers(*jnp.split(both, [bounds.size, bounds.size + self.problem.eq.size]))
