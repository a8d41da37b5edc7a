"""Both tuners as a solver's steps on a box: they find N, and back off from non-finite points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._problem.box import Box
from jaxht._problem.options import Options
from jaxht._problem.problem import Point
from jaxht._problem.result import Status
from jaxht._problem.run import Run
from jaxht._problem.staged import Staged
from jaxht._tuner import accelerated, algorithm, gains
from jaxht._tuner.normalisers import curvature_normaliser
from jaxht._tuner.state import halting, with_tuner

# A non-finite trial adds this to a count, and a finite one takes 1 off, so creeping up to NaN ends.
RETREAT = 4
RETREATS = 100  # the count at which the path is walled in
MOST_HALVINGS = 30  # of the paper's step, one for every two counts; more would overflow
Loss = Callable[[Array], Array]


class Objective(NamedTuple):
    """What a tuner descends."""

    loss: Loss
    evaluate: Callable[[Array], Point]
    box: Box | None
    eps: float
    relative_units: Array  # the variables' units, up to a common factor; the paper's tuner has none
    size: Array  # the size of x in those, where x itself is too small to tell


class Tuner(NamedTuple):
    """`start` gives the state that `step` keeps in the run."""

    start: Callable[..., Any]
    step: Callable[[Run, Objective], Run]


class PaperState(NamedTuple):
    nu: Array
    normaliser: Array
    gains: dict[str, Array]
    retreats: Array
    upcoming: Array | None  # the next step's N, where it is found along with the gradient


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


def record(state: PaperState | AcceleratedState) -> dict[str, Array]:
    return {"nu": state.nu, "normaliser": state.normaliser, **state.gains}


def kept_gains(options: Options, a: Array, b: Array) -> dict[str, Array]:
    """The gains cost two divisions a variable, so they are kept only for a history."""
    return {"a": a, "b": b} if options.history else {}


def give_up_if_lost(run: Run, retreats: Array, trial: Point, is_still: Array) -> Run:
    is_walled_in = retreats > jnp.where(is_still, 0, RETREATS)
    reasons = (trial.value == -jnp.inf, Status.UNBOUNDED), (is_walled_in, Status.NON_FINITE)
    return halting(run, *reasons, (is_still, Status.STALLED))


def count_retreats(retreats: Array, trial: Point) -> Array:
    return jnp.where(trial.is_finite, jnp.maximum(retreats - 1, 0), retreats + RETREAT)


def given_normaliser(options: Options, x: Array) -> Array | None:
    return options.normaliser(x) if isinstance(options.normaliser, Staged) else options.normaliser


def cautious_rate(gamma: Array, normaliser: Array, retreats: Array) -> Array:
    """γ/N, shortened after non-finite trials; 0 for an N that cannot be used."""
    caution = jnp.left_shift(1, jnp.minimum(retreats // 2, MOST_HALVINGS)).astype(gamma.dtype)
    return jnp.where(gains.is_positive(normaliser), gamma / (normaliser * caution), 0)


def chosen(options: Options) -> Tuner:
    return (paper_tuner if options.method == "high_order_tuner" else accelerated_tuner)(options)


def paper_tuner(options: Options) -> Tuner:
    """Algorithms 1 and 2. At a non-finite point it keeps θ, sets ν = θ and shortens the step."""
    gamma, beta, gain = options.gamma, options.beta, options.gain
    assert gamma is not None and beta is not None

    def start(point: Point, objective: Objective) -> PaperState:
        nu = algorithm.init(point, options.nu0, objective.box).nu
        ones, unknown = jnp.ones_like(nu), jnp.full_like(point.value, jnp.nan)
        upcoming, _ = normaliser_at(point.x, objective.loss)
        return PaperState(nu, unknown, kept_gains(options, ones, ones), jnp.int32(0), upcoming)

    def normaliser_at(x: Array, loss: Loss) -> tuple[Array, int]:
        given = given_normaliser(options, x)
        return curvature_normaliser(loss, x, options.curvature) if given is None else (given, 0)

    def step(run: Run, objective: Objective) -> Run:
        point, state, box = run.point, run.state.tuner, objective.box
        normaliser = state.upcoming
        rate = cautious_rate(gamma, normaliser, state.retreats)
        (trial, nu), a, b = algorithm.update(
            algorithm.State(point, state.nu), objective.evaluate, rate, beta, box, gain
        )
        theta = trial.x
        # Taken here, N shares its work with the gradient.
        upcoming, products = normaliser_at(theta, objective.loss)
        upcoming = jnp.where(trial.is_finite, upcoming, normaliser)

        is_still = jnp.all((theta == point.x) & (nu == state.nu))
        point, nu = trees.select(trial.is_finite, (trial, nu), (point, point.x))
        state = PaperState(
            nu,
            normaliser,
            kept_gains(options, a, b),
            count_retreats(state.retreats, trial),
            upcoming,
        )
        run = with_tuner(run._replace(point=point), state).charged(1, products)
        run = halting(run, (~gains.is_positive(normaliser), Status.INVALID_INPUT))
        return give_up_if_lost(run, state.retreats, trial, is_still)

    return Tuner(start, step)


def at_rest(options: Options, point: Point) -> AcceleratedState:
    """Before units are known."""
    ones, one = jnp.ones_like(point.x), jnp.ones_like(point.value)
    momentum = accelerated.Momentum(point.x, one, one, jnp.bool_(True))
    return AcceleratedState(momentum, kept_gains(options, ones, ones), jnp.int32(0))


def accelerated_tuner(options: Options) -> Tuner:
    def start(point: Point, objective: Objective, known: Array | float = 0.0) -> AcceleratedState:
        """With the `known` N, if that is positive."""
        box, relative_units = objective.box, objective.relative_units
        first = accelerated.first_normaliser(point, box, relative_units, objective.size)
        momentum = accelerated.restart(
            point, jnp.where(known > 0, known, first), box, True, relative_units
        )
        return at_rest(options, point)._replace(momentum=momentum)

    def step(run: Run, objective: Objective) -> Run:
        point, state, box = run.point, run.state.tuner, objective.box
        theta, a = accelerated.propose(point, state.momentum, box, objective.relative_units)
        trial = objective.evaluate(theta)
        point, momentum, b = accelerated.observe(
            point, state.momentum, trial, box, objective.eps, objective.relative_units
        )
        state = AcceleratedState(
            momentum, kept_gains(options, a, b), count_retreats(state.retreats, trial)
        )
        moves = jnp.abs(theta - run.point.x) + jnp.abs(momentum.nu - theta)
        is_still = (trees.total(moves) == 0) & ~momentum.is_probing
        return give_up_if_lost(
            with_tuner(run._replace(point=point), state).charged(1), state.retreats, trial, is_still
        )

    return Tuner(start, step)
