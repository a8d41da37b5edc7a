"""The accelerated tuner: the paper's step with γ = 1/β, restarts, and N from secants."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._problem import tuning
from jaxht._problem.box import Box, is_blocked
from jaxht._problem.problem import Point
from jaxht._tuner.algorithm import next_nu, next_theta

FIRST_MOVE = 1e-2  # of the size of x: short enough to be safe, and N is probed from there
MOST_CHANGE = 16  # of N in one step, since one secant may be far from typical
ODDS = 8  # times the most that a convex loss could leave unexplained
NON_FINITE_RISE = 4  # of N, after a trial that gave no secant


# The solver's x is one vector, whose entries may have units of their own. The step is then the
# same one in those units.
Stretch = Array | None


def _over(move: PyTree, relative_units: Stretch) -> PyTree:
    return move if relative_units is None else move / relative_units


def _times(gradient: PyTree, relative_units: Stretch) -> PyTree:
    return gradient if relative_units is None else gradient * relative_units


def _rates(rate: Array, relative_units: Stretch) -> Array:
    return rate if relative_units is None else rate * relative_units * relative_units


class Momentum(NamedTuple):
    nu: PyTree
    beta: Array
    normaliser: Array
    is_probing: Array  # N is still falling from its first, cautious, guess


def next_beta(beta: Array) -> Array:
    return beta * (jnp.sqrt(beta**2 + 4) - beta) / 2


BETA_AFTER_RESTART, _BETA_A_STEP_LATER = (5**0.5 - 1) / 2, 0.456


def first_normaliser(
    point: Point, box: Box | None, relative_units: Stretch = None, least: Array | float = 1.0
) -> Array:
    """An N for which the first step moves x by a hundredth of its size, or of `least`."""
    gradient = point.gradient
    if box is not None:
        gradient = jax.tree.map(
            lambda x, g, *sides: jnp.where(is_blocked(x, g, *sides), 0, g), point.x, gradient, *box
        )
    size = jnp.maximum(trees.max_abs(_over(point.x, relative_units)), least)
    guess = trees.max_abs(_times(gradient, relative_units)) / (FIRST_MOVE * size)
    return jnp.where((guess > 0) & (guess < jnp.inf), guess, 1)


def at_rest(
    point: Point, box: Box | None, relative_units: Stretch = None, least: Array | float = 1.0
) -> Momentum:
    """What `adapted` turns into a first step, if it is told of no move."""
    normaliser = MOST_CHANGE * first_normaliser(point, box, relative_units, least)
    return Momentum(point.x, jnp.ones_like(normaliser), normaliser, jnp.bool_(True))


def restart(
    point: Point,
    normaliser: Array,
    box: Box | None,
    is_probing: bool,
    relative_units: Stretch = None,
) -> Momentum:
    """Set ν = θ and β = 1. That step leaves θ where it is, so it is taken here, for free."""
    nu, _ = next_nu(point.x, point.gradient, _rates(1 / normaliser, relative_units), box)
    beta = jnp.full_like(normaliser, BETA_AFTER_RESTART)
    return Momentum(nu, beta, normaliser, jnp.bool_(is_probing))


def propose(
    point: Point, momentum: Momentum, box: Box | None, relative_units: Stretch = None
) -> tuple[PyTree, PyTree]:
    rate = _rates(1 / (momentum.beta * momentum.normaliser), relative_units)
    return next_theta(point.x, momentum.nu, point.gradient, rate, momentum.beta, box)


def rise(old: Point, new: Point, eps: float, noise: Array | float = 0.0) -> Array:
    """`new.value - old.value`; from the gradients where the values are mostly rounding or absent.

    The trapezoid rule is exact for a quadratic, and any smooth loss is one over so short a step.
    """
    move = jax.tree.map(jnp.subtract, new.x, old.x)
    estimate = trees.dot(jax.tree.map(jnp.add, new.gradient, old.gradient), move) / 2
    measured = new.value - old.value
    excess = jax.tree.map(
        lambda m, x: jnp.maximum(jnp.abs(m) - eps**0.5 * jnp.abs(x), 0), move, old.x
    )
    noise += tuning.VALUE_ULPS * eps * jnp.abs(old.value)
    is_rounding = (jnp.abs(measured) <= noise) | (trees.total(excess) == 0)
    return jnp.where(is_rounding, estimate, measured)


def differences(old: Point, new: Point) -> tuple[PyTree, PyTree]:
    """The move, and the change in the gradient of the variables that moved."""
    move = jax.tree.map(jnp.subtract, new.x, old.x)
    change = jax.tree.map(
        lambda m, b, a: jnp.where(m == 0, 0, b - a), move, new.gradient, old.gradient
    )
    return move, change


def is_at_odds(old: Point, new: Point) -> Array:
    """Whether the values differ by far more than these gradients can explain."""
    move, change = differences(old, new)
    unexplained = new.value - old.value - trees.dot(new.gradient, move)
    return jnp.abs(unexplained) > ODDS * jnp.sqrt(trees.dot(move, move) * trees.dot(change, change))


def secant(move: PyTree, change: PyTree, relative_units: Stretch) -> Array:
    move, change = _over(move, relative_units), _times(change, relative_units)
    distance = trees.dot(move, move)
    return jnp.sqrt(trees.dot(change, change) / jnp.where(distance > 0, distance, 1))


def adapted(
    point: Point,
    momentum: Momentum,
    curvature: Array,
    descends: Array,
    is_finite: Array,
    is_shifted: Array | bool = False,
) -> Momentum:
    """The N, β and ν for the third line at `point`, after a trial with this secant.

    If the trial `is_shifted` by moving constraints, its secant may understate N, so N falls slower.
    """
    old = momentum.normaliser
    had_momentum = momentum.beta < (BETA_AFTER_RESTART + _BETA_A_STEP_LATER) / 2
    is_probing = momentum.is_probing & (descends | (is_shifted & is_finite)) & (curvature < old / 2)
    # N falls only when momentum is dropped; falling under way destabilises it.
    least = jnp.where(descends, old, jnp.where(had_momentum, old / 2, 2 * old))
    least = jnp.where(is_probing, jnp.where(is_shifted, old / 2, old / MOST_CHANGE), least)
    normaliser = jnp.clip(
        jnp.where(is_finite, curvature, NON_FINITE_RISE * old), least, MOST_CHANGE * old
    )
    limit = float(jnp.finfo(old.dtype).max) ** 0.75  # leaves room for products with N
    goes_on = descends & ~is_probing
    nu, beta = trees.select(goes_on, momentum.nu, point.x), jnp.where(goes_on, momentum.beta, 1)
    return Momentum(nu, beta, jnp.clip(normaliser, 1 / limit, limit), is_probing)


def observe(
    point: Point,
    momentum: Momentum,
    trial: Point,
    box: Box | None,
    eps: float,
    relative_units: Stretch = None,
    noise: Array | float = 0.0,
) -> tuple[Point, Momentum, PyTree]:
    """Accept the proposed point, or restart from the last one if the loss rose or is not finite.

    Returns the point to go on from, the new momentum and the gain b.
    """
    curvature, is_finite = secant(*differences(point, trial), relative_units), trial.is_finite
    descends = is_finite & (rise(point, trial, eps, noise) <= 0)
    point = trees.select(descends, trial, point)
    nu, beta, normaliser, is_probing = adapted(point, momentum, curvature, descends, is_finite)
    nu, b = next_nu(nu, point.gradient, _rates(1 / (beta * normaliser), relative_units), box)
    return point, Momentum(nu, next_beta(beta), normaliser, is_probing), b
