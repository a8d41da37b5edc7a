"""The paper's step. Every tuner in the package runs these three lines.

    θ̄  = θ − γβ·a·∇l(θ)/N
    θ' = θ̄ − β(θ̄ − ν)
    ν' = ν − γ·b·∇l(θ')/N

Algorithm 1 has no box and a = b = 1. Algorithm 2 shrinks a and b to keep θ̄ and ν' in the box.
"""

import jax
from jax import Array

from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box
from jaxht._tuner.gains import limited_descent


def next_theta(
    theta: PyTree,
    nu: PyTree,
    gradient: PyTree,
    rate: Array,
    beta: Array,
    box: Box | None,
    gain: str = "coordinate",
) -> tuple[PyTree, PyTree]:
    """The first two lines, with `rate` = γ/N. Returns θ' and a."""
    theta_bar, a = limited_descent(theta, gradient, rate * beta, box, gain)
    mixed = jax.tree.map(lambda bar, v: bar - beta * (bar - v), theta_bar, nu)
    # A mix of two points in the box can still round out of it.
    return (mixed if box is None else box.clip(mixed)), a


def next_nu(
    nu: PyTree, new_gradient: PyTree, rate: Array, box: Box | None, gain: str = "coordinate"
) -> tuple[PyTree, PyTree]:
    """The third line, with the same `rate`. Returns ν' and b."""
    return limited_descent(nu, new_gradient, rate, box, gain)
