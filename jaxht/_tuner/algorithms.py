"""Algorithms 1 and 2, and our accelerated form, as steps of a solver on any smooth loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._problem.box import Box
from jaxht._problem.iterate import Iterate
from jaxht._problem.options import Options
from jaxht._problem.problem import Point
from jaxht._problem.result import Status
from jaxht._problem.staged import Staged
from jaxht._tuner import accelerated, gains
from jaxht._tuner.normalisers import curvature_normaliser
from jaxht._tuner.step import next_nu, next_theta

# A non-finite trial adds this to a count, and a finite one takes 1 off, so creeping up to NaN ends.
RETREAT = 4
RETREATS = 100  # the count at which the path is walled in
MOST_HALVINGS = 30  # of the paper's step, one for every two counts; more would overflow
Loss = Callable[[Array], Array]


class Landscape(NamedTuple):
    """What a tuner descends: the problem itself, or its reduction to independent variables."""

    loss: Loss
    evaluate: Callable[[Array], Point]
    box: Box | None
    eps: float
    stretch: Array  # the variables' units, up to a common factor; the paper's tuner has none
    size: Array  # the size of x in those, where x itself is too small to tell


class Tuner(NamedTuple):
    """`restart(point, old_state or None, landscape)` gives the state that `step` keeps in `inner`.

    It is told if the loss stays the same from step to step.
    """

    restart: Callable[..., Any]
    step: Callable[[Iterate, Landscape], Iterate]


class PaperState(NamedTuple):
    nu: Array
    normaliser: Array
    gains: dict[str, Array]
    retreats: Array
    upcoming: Array | None  # the next step's N, where it is found along with the gradient

    def with_nu(self, nu: Array) -> "PaperState":
        return self._replace(nu=nu)


class AcceleratedState(NamedTuple):
    momentum: accelerated.Momentum
    gains: dict[str, Array]
    retreats: Array

    @property
    def nu(self) -> Array:
        return self.momentum.nu

    @property
    def normaliser(self) -> Array:
        return self.momentum.normaliser

    def with_nu(self, nu: Array) -> "AcceleratedState":
        return self._replace(momentum=self.momentum._replace(nu=nu))


def record(state: PaperState | AcceleratedState) -> dict[str, Array]:
    return {"nu": state.nu, "normaliser": state.normaliser, **state.gains}


def _kept(options: Options, a: Array, b: Array) -> dict[str, Array]:
    """The gains cost two divisions a variable, so they are kept only for a history."""
    return {"a": a, "b": b} if options.history else {}


def _give_up_if_lost(iterate: Iterate, trial: Point, is_still: Array) -> Iterate:
    iterate = iterate.halting(trial.value == -jnp.inf, Status.UNBOUNDED)
    is_walled_in = iterate.inner.retreats > jnp.where(is_still, 0, RETREATS)
    return iterate.halting(is_walled_in, Status.NON_FINITE).halting(is_still, Status.STALLED)


def _count_retreats(retreats: Array, trial: Point) -> Array:
    return jnp.where(trial.is_finite, jnp.maximum(retreats - 1, 0), retreats + RETREAT)


def chosen(options: Options, size: int) -> Tuner:
    """The tuner that `options` name. The first `size` variables are the user's."""
    return (
        paper_tuner(options, size)
        if options.method == "high_order_tuner"
        else accelerated_tuner(options)
    )


def paper_tuner(options: Options, size: int) -> Tuner:
    """Algorithms 1 and 2. At a non-finite point it keeps θ, sets ν = θ and shortens the step."""
    gamma, beta, gain = options.gamma, options.beta, options.gain
    assert gamma is not None and beta is not None

    def restart(
        point: Point, old: PaperState | None, landscape: Landscape, is_fixed: bool = False
    ) -> PaperState:
        nu, box = point.x, landscape.box
        if old is None and options.nu0 is not None:
            nu = options.nu0 if box is None else box.clip(options.nu0)
        ones = jnp.ones_like(nu)
        upcoming = normaliser_at(point.x, landscape.loss)[0] if is_fixed else None
        unknown = jnp.full_like(point.value, jnp.nan)
        return PaperState(nu, unknown, _kept(options, ones, ones), jnp.int32(0), upcoming)

    def normaliser_at(x: Array, loss: Loss) -> tuple[Array, int]:
        if options.normaliser is None:
            return curvature_normaliser(loss, x, options.curvature)
        if isinstance(options.normaliser, Staged):
            return options.normaliser(x[:size]), 0
        return options.normaliser, 0

    def step(iterate: Iterate, landscape: Landscape) -> Iterate:
        point, state, box = iterate.point, iterate.inner, landscape.box
        normaliser, upcoming = state.upcoming, None
        if normaliser is None:
            normaliser, products = normaliser_at(point.x, landscape.loss)
        is_usable = gains.is_positive(normaliser)
        caution = jnp.left_shift(1, jnp.minimum(state.retreats // 2, MOST_HALVINGS)).astype(
            point.x.dtype
        )
        rate = jnp.where(is_usable, gamma / (normaliser * caution), 0)
        theta, a = next_theta(point.x, state.nu, point.gradient, rate, beta, box, gain)
        trial = landscape.evaluate(theta)
        nu, b = next_nu(state.nu, trial.gradient, rate, box, gain)
        if state.upcoming is not None:  # taken here, N shares its work with the gradient
            upcoming, products = normaliser_at(theta, landscape.loss)
            upcoming = jnp.where(trial.is_finite, upcoming, normaliser)

        is_still = jnp.all((theta == point.x) & (nu == state.nu))
        point, nu = trees.select(trial.is_finite, (trial, nu), (point, point.x))
        state = PaperState(
            nu, normaliser, _kept(options, a, b), _count_retreats(state.retreats, trial), upcoming
        )
        iterate = iterate._replace(point=point, inner=state).charged(1, products)
        iterate = iterate.halting(~is_usable, Status.INVALID_INPUT)
        return _give_up_if_lost(iterate, trial, is_still)

    return Tuner(restart, step)


def accelerated_tuner(options: Options) -> Tuner:
    def restart(
        point: Point, old: AcceleratedState | None, landscape: Landscape, is_fixed: bool = False
    ) -> AcceleratedState:
        box, stretch = landscape.box, landscape.stretch
        normaliser = (
            old.normaliser
            if old
            else accelerated.first_normaliser(point, box, stretch, landscape.size)
        )
        ones = jnp.ones_like(point.x)
        momentum = accelerated.restart(point, normaliser, box, True, stretch)
        return AcceleratedState(momentum, _kept(options, ones, ones), jnp.int32(0))

    def step(iterate: Iterate, landscape: Landscape) -> Iterate:
        point, state, box = iterate.point, iterate.inner, landscape.box
        theta, a = accelerated.propose(point, state.momentum, box, landscape.stretch)
        trial = landscape.evaluate(theta)
        point, momentum, b = accelerated.observe(
            point, state.momentum, trial, box, landscape.eps, landscape.stretch
        )
        state = AcceleratedState(
            momentum, _kept(options, a, b), _count_retreats(state.retreats, trial)
        )
        moves = jnp.abs(theta - iterate.point.x) + jnp.abs(momentum.nu - theta)
        is_still = (trees.total(moves) == 0) & ~momentum.is_probing
        return _give_up_if_lost(
            iterate._replace(point=point, inner=state).charged(1), trial, is_still
        )

    return Tuner(restart, step)
