"""The paper's Algorithms 1 and 2. Every tuner in the package runs these three lines.

    θ̄  = θ − γβ·a·∇l(θ)/N
    θ' = θ̄ − β(θ̄ − ν)
    ν' = ν − γ·b·∇l(θ')/N

Algorithm 1 has no box and a = b = 1. Algorithm 2 shrinks a and b to keep θ̄ and ν' in the box.
Throughout, `rate` is γ/N, for one N or for each coordinate's. `gain="scalar"` is the paper's; by
default each coordinate has its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box
from jaxht._problem.problem import Point
from jaxht._tuner.gains import limited_descent, times


class State(NamedTuple):
    point: Point  # θ, with its loss and gradient
    nu: PyTree


def init(point: Point, nu0: PyTree, box: Box | None) -> State:
    """ν starts at θ, unless it is given."""
    nu = point.x if nu0 is None else nu0
    return State(point, nu if box is None else box.clip(nu))


def update(
    state: State,
    evaluate: Callable[[PyTree], Point],
    rate: Array,
    beta: Array,
    box: Box | None,
    gain: str = "coordinate",
) -> tuple[State, PyTree, PyTree]:
    """One step, and its gains a and b. It takes one gradient, at θ'."""
    (theta, _, gradient), nu = state
    theta, a = next_theta(theta, nu, gradient, rate, beta, box, gain)
    point = evaluate(theta)
    nu, b = next_nu(nu, point.gradient, rate, box, gain)
    return State(point, nu), a, b


def next_theta(
    theta: PyTree,
    nu: PyTree,
    gradient: PyTree,
    rate: PyTree,
    beta: Array,
    box: Box | None,
    gain: str = "coordinate",
) -> tuple[PyTree, PyTree]:
    """The first two lines. Returns θ' and a."""
    theta_bar, a = limited_descent(theta, gradient, times(beta, rate), box, gain)
    mixed = jax.tree.map(lambda bar, v: bar - beta * (bar - v), theta_bar, nu)
    # A mix of two points in the box can still round out of it.
    return (mixed if box is None else box.clip(mixed)), a


def next_nu(
    nu: PyTree, new_gradient: PyTree, rate: PyTree, box: Box | None, gain: str = "coordinate"
) -> tuple[PyTree, PyTree]:
    """The third line. Returns ν' and b."""
    return limited_descent(nu, new_gradient, rate, box, gain)
