"""Both tuners on the reduced problem of section II, for `minimize` and for optax alike.

The paper splits x once into (θ, z) and solves h = 0 for z. We split it anew at every step, along
the constraints and across them, so the split never becomes singular. The three lines stay as they
are, with the reduced gradient ∇l − Jᵀy. Each line gets the y for which its clipped move keeps the
linearised constraints. With linear ones θ' is then a mix of two feasible points, as in the paper's
own argument for the box. With curved ones a retraction follows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._feasible.feasible_set import ConstraintModel, FeasibleSet
from jaxht._feasible.projection import SHARE_OF_AIM, Projection, ProjectionProblem, project
from jaxht._feasible.retraction import retract
from jaxht._jax import trees
from jaxht._jax.reductions import any_of, sum_of
from jaxht._jax.trees import Part, PyTree
from jaxht._problem import tuning
from jaxht._problem.box import Box
from jaxht._problem.problem import Point
from jaxht._tuner import accelerated
from jaxht._tuner.accelerated import Momentum
from jaxht._tuner.algorithm import next_nu, next_theta
from jaxht._tuner.gains import times
from jaxht._tuner.normalisers import curvature_normaliser

# A step may aim 1/eps to this power times as far as x is large. The constraints cancel most of
# such a move, and a longer one would leave too few digits.
FARTHEST_AIM = 0.25
# While curved constraints move, a trial cannot be taken back, so a step counts as too long if its
# projections change the active constraints more often than this. Elsewhere the count says nothing
# of the length: at the tip of a cone it is the same for every N.
MOST_SET_CHANGES = 3
# Multipliers 1/eps to this power times the move are left from a spike in the gradient. Their
# rounding would hide every later move, so the projection starts without them.
STALE = 0.5
AMPLE = 256  # times the secant, which a move that mostly follows the constraints can understate


class Step(NamedTuple):
    theta: PyTree
    nu: PyTree
    multipliers: Array
    a: PyTree
    share: Array  # less than 1 if the step had to be shortened to regain the constraints
    set_changes: Array  # how often its projection had to change the constraints that hold


class TrialOutcome(NamedTuple):
    """What a trial point showed the accelerated tuner."""

    descends: Array
    is_finite: Array
    is_shifted: Array  # the constraints have moved, so there is no point to go back to
    is_active: Array  # the constraints that were active along the whole move
    move: PyTree
    change: PyTree  # in the Lagrangian's gradient

    @classmethod
    def none(cls, zeros: PyTree, constraints: Array) -> "TrialOutcome":
        yes = jnp.bool_(True)
        return cls(yes, yes, ~yes, jnp.zeros_like(constraints, bool), zeros, zeros)


class Lagrangian(NamedTuple):
    """A point of the Lagrangian, and the constraints there."""

    point: Point
    constraints: Array


@dataclasses.dataclass(frozen=True)
class ReducedProblem:
    """Points are pytrees in `box`. The constraints act on their `part`, as one vector."""

    feasible: FeasibleSet
    part: Part
    box: Box | None
    eps: float
    due: Array
    gain: str
    # Whether moves are projected apart from x. That costs memory, but a solve needs the digits.
    keeps_digits: bool
    shares: PyTree = None  # of the rate, if each parameter has its own N

    @property
    def inverse_metric(self) -> PyTree:
        """For all of the parameters. The feasible set's is that of the `part`."""
        return self.feasible.inverse_metric if self.shares is None else self.shares

    def linearised_at(self, theta: PyTree) -> ConstraintModel:
        x = self.part.of(theta)
        return self.feasible.linearised_at(x, self.feasible.problem.constraints(x))

    def next_nu(
        self, at: ConstraintModel, nu: PyTree, gradient: PyTree, rate: Array, multipliers: Array
    ) -> tuple[PyTree, PyTree, Projection]:
        """The third line. It also carries ν over to the tangents at this point."""
        start, descent = self.part.of(nu), jax.tree.map(lambda g: rate * g, gradient)
        found = self._project(at, start, descent, rate * multipliers)
        reduced = self._less(descent, at.jacobian.transposed_times(found.multipliers))
        return *next_nu(nu, reduced, self.inverse_metric, self.box, self.gain), found

    def next_theta(
        self,
        at: ConstraintModel,
        theta: PyTree,
        nu: PyTree,
        gradient: PyTree,
        rate: Array,
        beta: Array,
        multipliers: Array,
    ) -> Step:
        """The first two lines, and the retraction."""
        step, feasible = rate * beta, self.feasible
        descent = jax.tree.map(lambda g: step * g, gradient)
        scaled, at, set_changes = self._project(at, at.x, descent, step * multipliers)
        multipliers = jnp.where(step > 0, trees.finite_or_zero(scaled / step), multipliers)
        reduced = self._less(gradient, at.jacobian.transposed_times(multipliers))
        mixed, a = next_theta(
            theta, nu, reduced, times(rate, self.inverse_metric), beta, self.box, self.gain
        )

        target = self.part.of(mixed)
        x, share = retract(feasible, at, target, multipliers > 0, self.due)
        # ν is shortened with the step, and goes along where the constraints themselves have moved.
        was_feasible = feasible.is_within(at.constraints, at.tolerances.most)
        ahead = self.part.of(nu)
        ahead = jnp.where(share < 1, x + share * (ahead - target), ahead)
        ahead = feasible.box.clip(jnp.where(was_feasible, ahead, ahead + x - target))
        return Step(
            self.part.into(mixed, x), self.part.into(nu, ahead), multipliers, a, share, set_changes
        )

    def normaliser(
        self,
        at: ConstraintModel,
        loss: Callable[[PyTree], Array],
        theta: PyTree,
        gradient: PyTree,
        multipliers: Array,
        kind: str | None,
    ) -> tuple[Array, int]:
        """The paper's N. The reduced loss's Hessian is the Lagrangian's, along the equalities."""
        feasible, (lower, upper) = self.feasible, self.feasible.problem.box
        at = feasible.factorised(at, lower < upper, feasible.is_eq, feasible.least_shift, self.due)
        left = self.part.of(gradient) - at.jacobian.transposed_times(multipliers)
        is_inside = (at.x > lower) & (at.x < upper)
        multipliers += feasible.least_squares(at, jnp.where(is_inside, left, 0))

        def value_at(point: PyTree) -> Array:
            value = loss(point)
            if feasible.is_linear:
                return value
            return value.astype(at.x.dtype) - multipliers @ feasible.problem.constraints(
                self.part.of(point)
            )

        return curvature_normaliser(value_at, theta, kind, lambda v: self._along(at, v))

    def lagrangian(self, point: Point, multipliers: Array) -> Lagrangian:
        constraints, pull_back = jax.vjp(self.feasible.problem.constraints, self.part.of(point.x))
        gradient = self._less(point.gradient, trees.finite_or_zero(pull_back(multipliers)[0]))
        value = point.value - trees.finite_or_zero(sum_of(multipliers * constraints))
        return Lagrangian(Point(point.x, value, gradient), constraints)

    def outcome(
        self,
        old: Lagrangian,
        new: Lagrangian,
        multipliers: Array,
        at: ConstraintModel,
        has_values: Array,
    ) -> TrialOutcome:
        """The Lagrangian judges a step, since small violations show in the loss itself."""
        rounding, _, most = at.tolerances
        slacks = [
            jnp.where(self.feasible.is_eq, 0, jnp.maximum(p.constraints - most, 0))
            for p in (old, new)
        ]
        lift = sum_of(multipliers * (slacks[1] - slacks[0]))
        noise = tuning.FEW_ULPS * sum_of(jnp.abs(multipliers) * rounding)
        noise = jnp.where(has_values, noise, jnp.inf)
        is_finite = new.point.is_finite
        descends = is_finite & (accelerated.rise(old.point, new.point, self.eps, noise) + lift <= 0)
        is_shifted = ~self.feasible.is_within(old.constraints, most)
        is_active = self.feasible.is_eq | ((multipliers > 0) & (slacks[0] + slacks[1] == 0))
        move, change = accelerated.differences(old.point, new.point)
        return TrialOutcome(descends, is_finite, is_shifted, is_active, move, change)

    def accelerate(
        self,
        at: ConstraintModel,
        point: Point,
        momentum: Momentum,
        outcome: TrialOutcome,
        multipliers: Array,
        size: Array | float,
    ) -> tuple[Step, Momentum, PyTree]:
        """The accelerated tuner's next trial, from the point that it has kept; and the gain b."""
        feasible, has_moved = self.feasible, self.part.of(outcome.move) != 0
        at = feasible.factorised(at, has_moved, outcome.is_active, feasible.least_shift, self.due)
        curvature = accelerated.secant(
            outcome.move, self._along(at, outcome.change), feasible.relative_units
        )
        momentum = accelerated.adapted(
            point, momentum, curvature, outcome.descends, outcome.is_finite, outcome.is_shifted
        )
        cautious = accelerated.first_normaliser(point, self.box, feasible.relative_units, size)
        least = cautious * accelerated.FIRST_MOVE * self.eps**FARTHEST_AIM
        beta, normaliser = momentum.beta, jnp.maximum(momentum.normaliser, least)
        is_probing = momentum.is_probing & (normaliser > least)

        rate = 1 / (beta * normaliser)
        nu, b, (_, at, set_changes) = self.next_nu(
            at, momentum.nu, point.gradient, rate, multipliers
        )
        beta = accelerated.next_beta(beta)
        rate = 1 / (beta * normaliser)
        taken = self.next_theta(at, point.x, nu, point.gradient, rate, beta, multipliers)
        is_unguarded = outcome.is_shifted & (not feasible.is_linear)
        of_nu, of_theta = (
            jnp.where(is_unguarded, count, 0).astype(beta.dtype)
            for count in (set_changes, taken.set_changes)
        )
        beta = jnp.clip(of_nu / MOST_SET_CHANGES * beta, beta, accelerated.BETA_AFTER_RESTART)
        effort = of_theta / MOST_SET_CHANGES
        excess = jnp.clip(jnp.maximum(1 / taken.share, effort), 1, accelerated.MOST_CHANGE)
        # A linear loss never rises, nor one that lags its constraints, so no restart lowers N.
        is_slack = curvature <= jnp.where(outcome.is_shifted, normaliser / AMPLE, 0)
        is_idle = is_slack & any_of(has_moved) & (excess == 1) & (of_theta <= 1)
        is_idle &= outcome.descends | outcome.is_shifted  # or it would undo a rejection's rise
        normaliser *= jnp.where(is_idle, 1 / 2, excess)
        return taken, Momentum(taken.nu, beta, normaliser, is_probing & (excess == 1)), b

    def _project(
        self, at: ConstraintModel, start: Array, descent: PyTree, guess: Array
    ) -> Projection:
        """The point counts as feasible, so that the linearised constraints can always be met."""
        (rounding, aim, _), zero = at.tolerances, jnp.zeros((), start.dtype)
        is_slack = ~self.feasible.is_eq & (at.constraints > tuning.FEW_ULPS * rounding)
        constraints = jnp.where(
            is_slack, jnp.minimum(at.constraints, jnp.finfo(start.dtype).max), 0
        )
        lower, upper = self.feasible.box
        if self.gain == "scalar":  # that gain shortens the whole move, and clips nothing
            lower, upper = (jnp.where(lower < upper, far, lower) for far in (-jnp.inf, jnp.inf))
        move = -self.feasible.inverse_metric * self.part.of(descent)
        size = trees.max_abs(move / jnp.sqrt(self.feasible.inverse_metric))
        is_stale = (
            trees.max_abs(guess * at.norms) * float(jnp.finfo(move.dtype).eps) ** STALE > size
        )
        guess = jnp.where(is_stale, 0, guess)
        if not self.keeps_digits:
            enough = jnp.maximum(rounding, SHARE_OF_AIM * aim)
            if self.feasible.is_linear:  # no retraction takes back the drift of earlier steps
                size, noise = jnp.abs(at.constraints), tuning.FEW_ULPS * rounding
                has_drifted = self.feasible.is_eq & (size > noise) & (size <= aim)
                constraints, enough = jnp.where(has_drifted, at.constraints, constraints), rounding
            unprojected = ProjectionProblem(
                start + move, Box(lower, upper), at.x, constraints, guess, enough, zero
            )
        else:
            enough = 0 * rounding if start is at.x else rounding
            room = Box(lower - start, upper - start)
            unprojected = ProjectionProblem(
                move, room, at.x - start, constraints, guess, enough, zero
            )
        return project(self.feasible, at, unprojected, self.due)

    def _less(self, gradient: PyTree, terms: Array) -> PyTree:
        return self.part.into(gradient, self.part.of(gradient) - terms)

    def _along(self, at: ConstraintModel, gradient: PyTree) -> PyTree:
        """What is left of it after the constraints and bounds for which `at` is factorised."""
        own = self.part.of(gradient)
        terms = at.jacobian.transposed_times(self.feasible.least_squares(at, own))
        return self.part.into(gradient, jnp.where(at.factored.is_free, own - terms, 0))
