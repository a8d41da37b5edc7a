"""Both tuners on the reduced problem of section II, for `minimize` and for optax alike.

The paper splits x once into (θ, z) and solves h = 0 for z. We split it anew at every step, along
the rows and across them, which no turn of the rows can spoil. The three lines stay as they are,
with the reduced gradient ∇l − Jᵀy. Each line gets the y for which its clipped move keeps the
linearised rows. With linear rows θ' is then a mix of two feasible points, as in the paper's own
argument for the box. With curved ones it returns to them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._feasible.landing import land
from jaxht._feasible.projection import SHARE_OF_AIM, Projection, Wish, project
from jaxht._feasible.region import Region, Site
from jaxht._jax import trees
from jaxht._jax.reductions import any_of, sum_of
from jaxht._jax.trees import Part, PyTree
from jaxht._problem.box import Box
from jaxht._problem.problem import Point
from jaxht._termination.errors import CONSTRAINT_ROUNDING
from jaxht._tuner import accelerated
from jaxht._tuner.accelerated import Momentum
from jaxht._tuner.normalisers import curvature_normaliser
from jaxht._tuner.step import next_nu, next_theta

# A step may aim 1/eps to this power times as far as x is large. The rows cancel most of such a
# move, and a longer one would leave too few digits.
FARTHEST_AIM = 0.25
# A step is too long if its projections change the active constraints more often than this. Between
# vertices no secant shows it, and shorter steps reach the same one for less.
MOST_TURNS = 3
AMPLE = 256  # times the secant, which a move that mostly follows the rows can understate


class Stride(NamedTuple):
    theta: PyTree
    nu: PyTree
    multipliers: Array
    a: PyTree
    share: Array  # less than 1 if the step had to be shortened to regain the rows
    turns: Array  # how often its projection had to change the constraints that hold


class Lesson(NamedTuple):
    """What a trial point showed the accelerated tuner."""

    descends: Array
    is_finite: Array
    is_shifted: Array  # the rows have moved, so there is no point to go back to
    is_held: Array  # the rows that bound the move all the way
    move: PyTree
    change: PyTree  # in the Lagrangian's gradient

    @classmethod
    def none(cls, zeros: PyTree, rows: Array) -> "Lesson":
        return cls(
            jnp.bool_(True),
            jnp.bool_(True),
            jnp.bool_(False),
            jnp.zeros_like(rows, bool),
            zeros,
            zeros,
        )


class Priced(NamedTuple):
    """A point of the Lagrangian, and the rows there."""

    point: Point
    rows: Array


@dataclasses.dataclass(frozen=True)
class Course:
    """Points are pytrees in `box`. The rows act on their `part`, which is the region's vector."""

    region: Region
    part: Part
    box: Box | None
    eps: float
    due: Array
    gain: str
    # Whether moves are projected apart from x, which costs memory. A verdict needs the digits.
    keeps_digits: bool

    def site_at(self, theta: PyTree) -> Site:
        x = self.part.of(theta)
        return self.region.site_at(x, self.region.problem.rows(x))

    def next_nu(
        self, site: Site, nu: PyTree, gradient: PyTree, rate: Array, multipliers: Array
    ) -> tuple[PyTree, PyTree, Projection]:
        """The third line. It also carries ν over to the tangents at this site."""
        start, descent = self.part.of(nu), jax.tree.map(lambda g: rate * g, gradient)
        found = self._project(site, start, descent, rate * multipliers)
        reduced = self._less(descent, site.jacobian.transposed_times(found.multipliers))
        return *next_nu(nu, reduced, self.region.mobility, self.box, self.gain), found

    def next_theta(
        self,
        site: Site,
        theta: PyTree,
        nu: PyTree,
        gradient: PyTree,
        rate: Array,
        beta: Array,
        multipliers: Array,
    ) -> Stride:
        """The first two lines, and the return to the rows."""
        step, region = rate * beta, self.region
        descent = jax.tree.map(lambda g: step * g, gradient)
        scaled, site, turns = self._project(site, site.x, descent, step * multipliers)
        multipliers = jnp.where(step > 0, trees.finite_or_zero(scaled / step), multipliers)
        reduced = self._less(gradient, site.jacobian.transposed_times(multipliers))
        mixed, a = next_theta(theta, nu, reduced, rate * region.mobility, beta, self.box, self.gain)

        target = self.part.of(mixed)
        x, share = land(region, site, target, multipliers > 0, self.due)
        # ν is shortened with the step, and goes along where the rows themselves have moved.
        was_feasible = region.is_within(site.rows, site.tolerances.most)
        ahead = self.part.of(nu)
        ahead = jnp.where(share < 1, x + share * (ahead - target), ahead)
        ahead = region.box.clip(jnp.where(was_feasible, ahead, ahead + x - target))
        return Stride(
            self.part.into(mixed, x), self.part.into(nu, ahead), multipliers, a, share, turns
        )

    def normaliser(
        self,
        site: Site,
        loss: Callable[[PyTree], Array],
        theta: PyTree,
        gradient: PyTree,
        multipliers: Array,
        kind: str | None,
    ) -> tuple[Array, int]:
        """The paper's N. The reduced loss's Hessian is the Lagrangian's, along the equalities."""
        region, (lower, upper) = self.region, self.region.problem.box
        site = region.factorised(site, lower < upper, region.is_eq, region.least_shift, self.due)
        left = self.part.of(gradient) - site.jacobian.transposed_times(multipliers)
        is_inside = (site.x > lower) & (site.x < upper)
        multipliers += region.least_squares(site, jnp.where(is_inside, left, 0))

        def lagrangian(point: PyTree) -> Array:
            value = loss(point)
            if region.is_flat:
                return value
            return value.astype(site.x.dtype) - multipliers @ region.problem.rows(
                self.part.of(point)
            )

        return curvature_normaliser(lagrangian, theta, kind, lambda v: self._along(site, v))

    def priced(self, point: Point, multipliers: Array) -> Priced:
        rows, pull_back = jax.vjp(self.region.problem.rows, self.part.of(point.x))
        gradient = self._less(point.gradient, trees.finite_or_zero(pull_back(multipliers)[0]))
        value = point.value - trees.finite_or_zero(sum_of(multipliers * rows))
        return Priced(Point(point.x, value, gradient), rows)

    def lesson(
        self, old: Priced, new: Priced, multipliers: Array, site: Site, has_values: Array
    ) -> Lesson:
        """The Lagrangian judges a step, since the rows' small errors show in the loss itself."""
        rounding, _, most = site.tolerances
        slacks = [
            jnp.where(self.region.is_eq, 0, jnp.maximum(p.rows - most, 0)) for p in (old, new)
        ]
        lift = sum_of(multipliers * (slacks[1] - slacks[0]))
        noise = jnp.where(
            has_values, CONSTRAINT_ROUNDING * sum_of(jnp.abs(multipliers) * rounding), jnp.inf
        )
        is_finite = new.point.is_finite
        descends = is_finite & (accelerated.rise(old.point, new.point, self.eps, noise) + lift <= 0)
        is_shifted = ~self.region.is_within(old.rows, most)
        is_held = self.region.is_eq | ((multipliers > 0) & (slacks[0] + slacks[1] == 0))
        return Lesson(
            descends, is_finite, is_shifted, is_held, *accelerated.differences(old.point, new.point)
        )

    def accelerate(
        self,
        site: Site,
        point: Point,
        momentum: Momentum,
        lesson: Lesson,
        multipliers: Array,
        size: Array | float,
    ) -> tuple[Stride, Momentum, PyTree]:
        """The accelerated tuner's next trial, from the point that it has kept; and the gain b."""
        region, has_moved = self.region, self.part.of(lesson.move) != 0
        site = region.factorised(site, has_moved, lesson.is_held, region.least_shift, self.due)
        secant = accelerated.secant(lesson.move, self._along(site, lesson.change), region.stretch)
        momentum = accelerated.adapted(
            point, momentum, secant, lesson.descends, lesson.is_finite, lesson.is_shifted
        )
        cautious = accelerated.first_normaliser(point, self.box, region.stretch, size)
        least = cautious * accelerated.FIRST_MOVE * self.eps**FARTHEST_AIM
        beta, normaliser = momentum.beta, jnp.maximum(momentum.normaliser, least)
        is_probing = momentum.is_probing & (normaliser > least)

        rate = 1 / (beta * normaliser)
        nu, b, (_, site, turns) = self.next_nu(site, momentum.nu, point.gradient, rate, multipliers)
        beta = accelerated.next_beta(beta)
        rate = 1 / (beta * normaliser)
        stride = self.next_theta(site, point.x, nu, point.gradient, rate, beta, multipliers)
        of_nu, effort = (count.astype(beta.dtype) / MOST_TURNS for count in (turns, stride.turns))
        beta = jnp.clip(of_nu * beta, beta, accelerated.BETA_AFTER_RESTART)
        excess = jnp.clip(jnp.maximum(1 / stride.share, effort), 1, accelerated.MOST_CHANGE)
        # A linear loss never rises, nor one that lags its rows, so no restart would lower N again.
        is_slack = secant <= jnp.where(lesson.is_shifted, normaliser / AMPLE, 0)
        is_idle = is_slack & any_of(has_moved) & (excess == 1) & (stride.turns <= 1)
        normaliser *= jnp.where(is_idle, 1 / 2, excess)
        return stride, Momentum(stride.nu, beta, normaliser, is_probing & (excess == 1)), b

    def _project(self, site: Site, start: Array, descent: PyTree, guess: Array) -> Projection:
        """The site counts as feasible, so that the linearised rows can always be met."""
        (rounding, aim, _), zero = site.tolerances, jnp.zeros((), start.dtype)
        is_slack = ~self.region.is_eq & (site.rows > CONSTRAINT_ROUNDING * rounding)
        rows = jnp.where(is_slack, jnp.minimum(site.rows, jnp.finfo(start.dtype).max), 0)
        lower, upper = self.region.box
        if self.gain == "scalar":  # that gain shortens the whole move, and clips nothing
            lower, upper = (jnp.where(lower < upper, far, lower) for far in (-jnp.inf, jnp.inf))
        move = -self.region.mobility * self.part.of(descent)
        if not self.keeps_digits:
            enough = jnp.maximum(rounding, SHARE_OF_AIM * aim)
            wish = Wish(start + move, Box(lower, upper), site.x, rows, guess, enough, zero)
        else:
            enough = 0 * rounding if start is site.x else rounding
            room = Box(lower - start, upper - start)
            wish = Wish(move, room, site.x - start, rows, guess, enough, zero)
        return project(self.region, site, wish, self.due)

    def _less(self, gradient: PyTree, force: Array) -> PyTree:
        return self.part.into(gradient, self.part.of(gradient) - force)

    def _along(self, site: Site, gradient: PyTree) -> PyTree:
        """What is left of it after the rows and bounds for which the site is factorised."""
        own = self.part.of(gradient)
        force = site.jacobian.transposed_times(self.region.least_squares(site, own))
        return self.part.into(gradient, jnp.where(site.factored.is_free, own - force, 0))
