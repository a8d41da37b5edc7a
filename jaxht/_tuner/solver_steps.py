"""Both tuners as a solver's steps on a box: they find N, and back off from non-finite points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import smallest
from jaxht._problem import tuning
from jaxht._problem.box import Box
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, first_status
from jaxht._problem.staged import Staged
from jaxht._termination.scaling import Scaling
from jaxht._tuner import accelerated, algorithm, gains
from jaxht._tuner.normalisers import curvature_normaliser

# A non-finite trial adds the first to a count, and a finite one takes 1 off, so that creeping up to
# NaN ends when the count reaches the second.
RETREAT, RETREATS = 4, 100


class Objective(NamedTuple):
    """What a tuner descends, with what it needs of the scaling worked out before its loop."""

    problem: Problem
    scaling: Scaling
    box: Box | None
    relative_scale: Array  # the paper's tuner has none
    size: Array  # of x in that scale, where x itself is too small to tell

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Objective":
        relative = scaling.relative_scale
        size = smallest(scaling.x / relative) / accelerated.MOST_CHANGE
        return cls(problem, scaling, problem.box if problem.has_bounds else None, relative, size)


class PaperState(NamedTuple):
    nu: Array
    normaliser: Array
    gains: dict[str, Array]
    retreats: Array
    upcoming: Array  # the next step's N, where it is found along with the gradient

    @classmethod
    def at_rest(cls, options: Options, point: Point, box: Box | None) -> "PaperState":
        nu, unknown = algorithm.init(point, options.nu0, box).nu, point.value + jnp.nan
        ones = jnp.ones_like(nu)
        return cls(nu, unknown, kept_gains(options, ones, ones), jnp.int32(0), unknown)

    @classmethod
    def start(cls, objective: Objective, options: Options, point: Point) -> "PaperState":
        upcoming, _ = _normaliser(objective, options, point.x)
        return cls.at_rest(options, point, objective.box)._replace(upcoming=upcoming)

    def step(
        self, objective: Objective, options: Options, point: Point
    ) -> tuple[Point, "PaperState", Array, int]:
        """Algorithms 1 and 2. Also why they must give up, if so; and the Hessian products."""
        assert options.beta is not None
        least, shares = gains.least_and_shares(self.upcoming)
        old, rate = algorithm.State(point, self.nu), gains.times(self.rate(options, least), shares)
        (trial, nu), a, b = algorithm.update(
            old, objective.problem.evaluate, rate, options.beta, objective.box, options.gain
        )
        upcoming, products = _normaliser(objective, options, trial.x)  # shares the gradient's work
        point, state, halt = self.after(point, trial, nu, least, kept_gains(options, a, b))
        upcoming = jnp.where(trial.is_finite, upcoming, self.upcoming)
        return point, state._replace(upcoming=upcoming), halt, products

    def rate(self, options: Options, normaliser: Array) -> Array:
        """γ/N, halved for every two counts of retreat; 0 for an N that cannot be used."""
        assert options.gamma is not None
        caution = jnp.left_shift(1, jnp.minimum(self.retreats // 2, tuning.BACKTRACKS))
        rate = options.gamma / (normaliser * caution.astype(options.gamma.dtype))
        return jnp.where(gains.is_positive(normaliser), rate, 0)

    def after(
        self, point: Point, trial: Point, nu: Array, normaliser: Array, kept: dict[str, Array]
    ) -> tuple[Point, "PaperState", Array]:
        """A trial that is not finite leaves θ where it is, and sets ν = θ."""
        is_still = jnp.all((trial.x == point.x) & (nu == self.nu))
        point, nu = trees.select(trial.is_finite, (trial, nu), (point, point.x))
        retreats, halt = retreated(self.retreats, trial, is_still)
        halt = jnp.where(gains.is_positive(normaliser), halt, Status.INVALID_INPUT.value)
        return point, PaperState(nu, normaliser, kept, retreats, self.upcoming), halt

    def record(self) -> dict[str, Array]:
        return {"nu": self.nu, "normaliser": self.normaliser, **self.gains}


class AcceleratedState(NamedTuple):
    momentum: accelerated.Momentum
    gains: dict[str, Array]
    retreats: Array

    @classmethod
    def at_rest(cls, options: Options, point: Point) -> "AcceleratedState":
        ones, one = jnp.ones_like(point.x), jnp.ones_like(point.value)
        momentum = accelerated.Momentum(point.x, one, one, jnp.bool_(True))
        return cls(momentum, kept_gains(options, ones, ones), jnp.int32(0))

    @classmethod
    def start(
        cls, objective: Objective, options: Options, point: Point, known: Array | float = 0.0
    ) -> "AcceleratedState":
        """With the `known` N, if that is positive."""
        _, _, box, scale, size = objective
        first = jnp.where(known > 0, known, accelerated.first_normaliser(point, box, scale, size))
        momentum = accelerated.restart(point, first, box, True, scale)
        return cls.at_rest(options, point)._replace(momentum=momentum)

    def step(
        self, objective: Objective, options: Options, point: Point
    ) -> tuple[Point, "AcceleratedState", Array, int]:
        problem, _, box, scale, _ = objective
        theta, a = accelerated.propose(point, self.momentum, box, scale)
        trial = problem.evaluate(theta)
        new, momentum, b = accelerated.observe(point, self.momentum, trial, box, problem.eps, scale)
        moved = trees.total(jnp.abs(theta - point.x) + jnp.abs(momentum.nu - theta))
        retreats, halt = retreated(self.retreats, trial, (moved == 0) & ~momentum.is_probing)
        return new, AcceleratedState(momentum, kept_gains(options, a, b), retreats), halt, 0

    def record(self) -> dict[str, Array]:
        return {"nu": self.momentum.nu, "normaliser": self.momentum.normaliser, **self.gains}


def kept_gains(options: Options, a: Array, b: Array) -> dict[str, Array]:
    """The gains cost two divisions a variable, so they are kept only for a history."""
    return {"a": a, "b": b} if options.history else {}


def retreated(retreats: Array, trial: Point, is_still: Array) -> tuple[Array, Array]:
    """The new count; and RUNNING, or why the steps can go no further."""
    retreats = jnp.where(trial.is_finite, jnp.maximum(retreats - 1, 0), retreats + RETREAT)
    return retreats, first_status(
        RUNNING,
        (trial.value == -jnp.inf, Status.UNBOUNDED),
        (retreats > jnp.where(is_still, 0, RETREATS), Status.NON_FINITE),
        (is_still, Status.STALLED),
    )


def given_normaliser(options: Options, x: Array) -> Array | None:
    return options.normaliser(x) if isinstance(options.normaliser, Staged) else options.normaliser


def _normaliser(objective: Objective, options: Options, x: Array) -> tuple[Array, int]:
    if (given := given_normaliser(options, x)) is not None:
        return given, 0
    return curvature_normaliser(objective.problem.fun, x, options.curvature)
