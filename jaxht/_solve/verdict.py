"""Whether a point is a solution. Every test is a ratio, so no change of units can pass or fail it.

Each variable has an error of its own: the force left on it as a share of the forces that act on
it, or else its distance to the bound that this force presses it against. Each inequality is either
near its limit, or exerts no force that matters to any variable. A point is stationary when

- all these errors are within the relative tolerance; or
- the solve can get no further, the errors are within the loose tolerance, and rounding errors that
  were measured at the point account for them.

The user's units enter in two ways, and only ever to ask for more. A solve goes on until
`optimality` meets `tol`, or until it is at rounding level. And rows must meet `feasibility_tol`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import any_of, largest
from jaxht._problem.iterate import Evidence, Inspection, Iterate
from jaxht._problem.options import LOOSEST_RELATIVE_TOL, Options, default_tolerances
from jaxht._problem.problem import Point, Problem
from jaxht._problem.units import Units

AT_ROUNDING = 8  # in eps: an error this small cannot be improved on
NEAR_ROUNDING = 64  # in eps: nor, quite possibly, can this
GAP_ROUNDING = 8  # rounding errors of a distance to a constraint that do not count
NOISE_MARGIN = 8  # times the measured noise, which is the largest of only a few samples
MOST_FORCE = 100  # typical forces; larger multipliers come from dependent rows, and prove nothing
# An interior point brings a distance and a force that both vanish down only as √μ.
UNDECIDED_LEEWAY = 100
NEWTON_LEEWAY = 100  # times the tolerance, for the distance that Newton's step has still to go
UNDECIDED_WAY = 1e-4  # or this much, which such a point may rightly be from its constraints
MOST_INFLATION = 1e6  # of the objective's unit over any value or slope that it has shown
GROSS = 1e-2  # of the largest gradient
OVERFLOW_EXPONENT = 0.75  # a value beyond this power of the largest float is about to overflow


class Horizon(NamedTuple):
    """How far the objective and x must go, from the start, to be called unbounded."""

    value: Array
    distance: Array
    first_size: Array  # of the objective

    @classmethod
    def of(cls, point: Point, units: Units) -> "Horizon":
        eps = float(jnp.finfo(point.x.dtype).eps)
        size = jnp.maximum(trees.finite_or_zero(jnp.abs(point.value)), units.fun)
        return cls(-size / eps**2, jnp.maximum(largest(units.x), 1) / eps, size)


class Judge:
    """The verdict on one iterate.

    Attributes:
        forces: The size of what acts on each variable.
        error: The worst error of any variable or inequality.
    """

    def __init__(
        self, problem: Problem, options: Options, units: Units, iterate: Iterate, evidence: Evidence
    ) -> None:
        self.problem, self.options, self.units = problem, options, units
        self.iterate, self.evidence = iterate, evidence
        self.is_feasible: Array | bool = True
        if problem.is_constrained:
            terms = [jacobian.term_sizes(iterate.point.x) for jacobian in evidence.jacobians]
            self._rounding = units.rounding(jnp.concatenate(terms), problem.eps)
            eq, ineq = self._by_kind(evidence.rows)
            self.is_feasible = units.violation_share(eq, ineq, self._rounding, options) <= 1
        self._slopes = self._first_order_forces()
        self.forces = self._forces()
        self.error = self._error(self.forces)

    def overall_error(self) -> Array:
        """`error`, with weak variables held only to the standard of the strong ones."""
        return self._error(self._strong_forces())

    def has_converged(self, aim: Array) -> Array:
        """The usual end of a solve. `aim` is the relative tolerance, or less."""
        error, is_within_tol = self.error, self.iterate.optimality <= self.options.tol
        floor = self._floor(AT_ROUNDING)
        if not self.options.has_tol:
            is_within_tol |= error <= floor
        return (error <= jnp.maximum(aim, floor)) & is_within_tol & self.is_feasible

    def is_nearly_there(self) -> Array:
        """Whether a lack of progress is likely to be rounding, and not worth waiting out."""
        if self.evidence.is_interior:
            return self.overall_error() <= self._loose()
        return self.error <= self._floor(NEAR_ROUNDING)

    def is_drowned(self) -> Array:
        """Whether all that is left is below the rounding of the multipliers, which reaches all."""
        return (
            self.overall_error() <= self._floor(AT_ROUNDING)
            if self.problem.is_constrained
            else jnp.bool_(False)
        )

    def is_at_rounding(self, noise: Array, has_stalled: Array) -> Array:
        """Whether `noise`, measured in the Lagrangian's gradient, explains the error that is left.

        A method that has stalled has shown that the noise of one variable reaches the others.
        """
        noise, units = NOISE_MARGIN * noise, self.units
        spread = trees.max_abs(noise * units.x) / units.x
        forces = jnp.where(has_stalled, self._strong_forces(), self.forces)
        floor = jnp.where(has_stalled, self._floor(NEAR_ROUNDING), self._floor(AT_ROUNDING))
        is_explained = self._error(forces, jnp.where(has_stalled, spread, noise)) <= floor
        # Within the tolerance no excuse is needed, unless it is met only by a huge stiffness.
        tol = jnp.maximum(self.options.relative_tol, self._tight())
        is_balanced = self._error(trees.max_abs(self._slopes * units.x) / units.x) <= self._loose()
        is_balanced |= self.iterate.optimality <= self._loose()
        is_explained |= has_stalled & (self.overall_error() <= tol) & is_balanced
        # A kink looks like noise too, but leaves a large error.
        is_close = (
            self._error(self._strong_forces(jnp.abs(self.iterate.point.value))) <= self._loose()
        )
        is_within_tol = (self.iterate.optimality <= self.options.tol) | (not self.options.has_tol)
        return is_explained & is_close & is_within_tol & self.is_feasible

    def is_suspect(self, horizon: Horizon) -> Array:
        """Whether a large force is small only beside a scale that the objective did not set.

        Dependent rows can inflate the curvature without limit through their multipliers, and a
        variable that the objective does not touch has only a stand-in for its force.
        """
        if not self.problem.is_constrained:
            return jnp.bool_(False)
        (x, value, gradient), units, residual = (
            self.iterate.point,
            self.units,
            self.evidence.residual,
        )
        work = trees.max_abs(gradient * units.x)
        size = jnp.maximum(jnp.maximum(horizon.first_size, jnp.abs(value)), work)
        is_inflated = (units.fun > MOST_INFLATION * size) & (
            self._error(work / units.x) > self._loose()
        )
        unborne = jnp.minimum(jnp.abs(residual), self.problem.box.room(x, residual))
        is_gross = unborne > GROSS * jnp.maximum(self._slopes, trees.max_abs(gradient))
        is_unbalanced = any_of(is_gross & (units.stiffness + jnp.abs(gradient) == 0))
        return (is_inflated | is_unbalanced) & (
            self.iterate.optimality > jnp.maximum(self._loose(), self.options.tol)
        )

    def next_aim(self, found: Inspection, is_unsure: Array, aim: Array) -> Array:
        """A lower aim if small forces still hide a long way to go, as in a flat valley."""
        can_improve = self.error > self._floor(AT_ROUNDING)
        lower = jnp.minimum(aim, self.error) / NEWTON_LEEWAY
        return jnp.where((self._is_far(found) | is_unsure) & can_improve, lower, aim)

    def is_sliding(self, found: Inspection, horizon: Horizon) -> Array:
        """Whether the last step made real headway, though its forces look like rounding."""
        if found.last_fall is None:
            return jnp.bool_(False)
        matters = found.last_fall > LOOSEST_RELATIVE_TOL * jnp.abs(self.iterate.point.value)
        is_plain = self.has_vanished(horizon) & (self.iterate.optimality <= self._loose())
        matters &= (self.iterate.optimality > self.options.tol) & ~is_plain
        return (self._is_far(found) | matters) & (self.error <= self._floor(AT_ROUNDING))

    def is_unsure(self, found: Inspection, horizon: Horizon) -> Array:
        """Whether so flat a valley may hide a fall in value that matters."""
        if found.is_singular is None:
            return jnp.bool_(False)
        by_newton = jnp.where(
            self._is_far(found), jnp.abs(self.evidence.residual @ jnp.asarray(found.newton_move)), 0
        )
        fall = jnp.where(found.is_singular, self.error * self.units.fun, by_newton)
        matters = fall > LOOSEST_RELATIVE_TOL * jnp.abs(self.iterate.point.value)
        # Large terms that cancel can make a poor fit look perfect, so that needs a second sign.
        rounding = NEWTON_LEEWAY * self.problem.eps**2 * self.units.fun
        is_plain = jnp.abs(self.iterate.point.value) <= rounding
        is_plain |= self.iterate.optimality <= self._loose()
        return matters & ~(self.has_vanished(horizon) & is_plain)

    def has_vanished(self, horizon: Horizon) -> Array:
        """Whether the objective is zero to within the tolerance, as at a perfect fit."""
        size = jnp.minimum(self.units.fun, horizon.first_size)
        tol = jnp.maximum(self.options.relative_tol, self._tight())
        return jnp.abs(self.iterate.point.value) <= NEWTON_LEEWAY * tol**2 * size

    def _is_far(self, found: Inspection) -> Array:
        allowed = NEWTON_LEEWAY * self.options.relative_tol
        if self.evidence.is_interior:
            allowed = jnp.maximum(allowed, UNDECIDED_WAY)
        return trees.max_abs(jnp.asarray(found.newton_move) / self.units.lengths) > allowed

    def is_unbounded(self, horizon: Horizon) -> Array:
        (x, value, _), (lower, upper) = self.iterate.point, self.problem.box
        is_gone = ((x > horizon.distance) & (upper == jnp.inf)) | (
            (x < -horizon.distance) & (lower == -jnp.inf)
        )
        overflows = value < -(float(jnp.finfo(x.dtype).max) ** OVERFLOW_EXPONENT)
        has_left = any_of(is_gone | (overflows & (upper - lower == jnp.inf)))
        return (value < horizon.value) & has_left & self.is_feasible

    def active(self) -> tuple[Array, Array]:
        """The side of the bound that holds each variable, or 0; and the active inequalities."""
        forces, residual = self.forces, self.evidence.residual
        room, pull = self._at_bounds(forces)
        is_held = (room < pull) | (self.problem.box.lower == self.problem.box.upper)
        side = jnp.where(is_held, jnp.where(residual >= 0, -1, 1), 0)
        is_active = (
            jnp.less(*self._at_rows(forces)) if self.problem.ineq.size else jnp.zeros(0, bool)
        )
        return side.astype(jnp.int8), is_active

    def _forces(self) -> Array:
        own = self.units.stiffness + jnp.abs(self.iterate.point.gradient)
        typical = self.units.fun / self.units.x
        # Where nothing of its own does, a small share of the typical force stands in.
        stand_in = jnp.where(own > 0, self.units.stiffness, self._tight() ** 0.5 * typical)
        forces = stand_in + self._slopes
        return jnp.minimum(forces, MOST_FORCE * typical) if self.problem.is_constrained else forces

    def _first_order_forces(self) -> Array:
        """The gradient, and each row's pull."""
        slopes = jnp.abs(self.iterate.point.gradient)
        if not self.problem.is_constrained:
            return slopes
        for jacobian, y in zip(
            self.evidence.jacobians, self._by_kind(self.evidence.multipliers), strict=True
        ):
            if jacobian.row_count:
                slopes += jacobian.transposed_term_sizes(y)
        return slopes

    def _strong_forces(self, energy: Array | float = 0.0) -> Array:
        return jnp.maximum(self.forces, (self.units.fun + energy) / self.units.x)

    def _at_bounds(self, forces: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
        x, residual = self.iterate.point.x, self.evidence.residual
        room = self.problem.box.room(x, residual)
        room = jnp.maximum(room - GAP_ROUNDING * self.problem.eps * jnp.abs(x), 0)
        return room / self.units.lengths, jnp.maximum(jnp.abs(residual) - noise, 0) / forces

    def _at_rows(self, forces: Array) -> tuple[Array, Array]:
        room = self.evidence.rows - GAP_ROUNDING * self._rounding
        slack = self._by_kind(jnp.maximum(room, 0) / self.units.rows)[1]
        multipliers = self._by_kind(self.evidence.multipliers)[1]
        push = multipliers * self.evidence.jacobians[1].term_sizes(1 / forces)
        # A multiplier of the wrong sign is excused by no nearness.
        return jnp.where(multipliers < 0, jnp.inf, slack), jnp.abs(push)

    def _error(self, forces: Array, noise: Array | float = 0.0) -> Array:
        def worst(distances: Array, pulls: Array) -> Array:
            errors = jnp.minimum(distances, pulls)
            if self.evidence.is_interior:
                errors *= jnp.clip(jnp.maximum(distances, pulls), 1 / UNDECIDED_LEEWAY, 1)
            return largest(jnp.where(jnp.isnan(errors), jnp.inf, errors), 0)

        error = worst(*self._at_bounds(forces, noise))
        if self.problem.ineq.size:
            error = jnp.maximum(error, worst(*self._at_rows(forces)))
        is_measured = jnp.isfinite(self.iterate.optimality + self.iterate.point.value)
        return jnp.where(is_measured, error, jnp.inf)

    def _by_kind(self, per_row: Array) -> tuple[Array, Array]:
        return per_row[: self.problem.eq.size], per_row[self.problem.eq.size :]

    def _tight(self) -> float:
        return default_tolerances(self.problem.eps)[0]

    def _loose(self) -> Array:
        return jnp.maximum(self.options.relative_tol, default_tolerances(self.problem.eps)[1])

    def _floor(self, multiple: int) -> float:
        return min(multiple * self.problem.eps, self._tight())
