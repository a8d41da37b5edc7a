"""A Hessian from differences of gradients, which a method takes where it takes its others.

Noise in the gradient looks like a huge curvature, beside which any point would seem stationary. So
one difference is taken again over a longer step, and a row that responds less there counts less.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import largest
from jaxht._kkt.hessians import Probing
from jaxht._linalg.krylov import generic_vector
from jaxht._problem import tuning
from jaxht._problem.problem import Problem
from jaxht._termination.differences import nearby


class Samples(NamedTuple):
    """The short and the long difference come first, then one along each axis or `Probing`'s."""

    steps: Array
    found: Array | Probing
    short: Array
    long: Array
    taken: Array

    @classmethod
    def none(cls, steps: Array, is_dense: bool) -> "Samples":
        zeros = jnp.zeros_like(steps)
        found = jnp.diag(zeros) if is_dense else Probing.at(steps)
        return cls(steps, found, zeros, zeros, jnp.int32(0))

    def place(self, problem: Problem, x: Array) -> Array:
        """Where the next gradient is to be taken."""
        inward = jnp.where(problem.box.toward_farther(x) >= 0, self.steps, -self.steps)
        if isinstance(self.found, Probing):
            direction = self.found.prepared(self.taken - 2)[1]
        else:
            direction = jnp.where(jnp.arange(x.size, dtype=jnp.int32) == self.taken - 2, inward, 0)
        direction = jnp.where(self.taken < 2, inward * (2 + generic_vector(x)), direction)
        steps = jnp.where(self.taken == 1, tuning.LONGER * self.steps, self.steps)
        return nearby(problem, x, direction, steps)[0]

    def after(self, problem: Problem, x: Array, change: Array) -> "Samples":
        """With the change in the gradient from x to that place."""
        found: Array | Probing
        if isinstance(self.found, Probing):
            probing, direction = self.found.prepared(self.taken - 2)
            found = probing.after(change / nearby(problem, x, direction, self.steps)[1])
        else:
            row = change / trees.total(self.place(problem, x) - x)
            found = self.found.at[self.taken - 2].set(trees.finite_or_zero(row), mode="drop")
        short, long = (jnp.where(self.taken == k, change, old) for k, old in enumerate(self[2:4]))
        found = trees.select(self.taken < 2, self.found, found)
        return Samples(self.steps, found, short, long, self.taken + 1)

    def result(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """The Hessian or its rows' sizes, and their shares that are not noise."""
        short, long = jnp.abs(self.short), tuning.AGREEMENT * jnp.abs(self.long) / tuning.LONGER
        if isinstance(self.found, Probing):
            found = self.found.sizes()
        else:  # its prediction is a second sample of the noise, since one may be small by chance
            found, first = (self.found + self.found.T) / 2, self._replace(taken=jnp.int32(0))
            short = jnp.maximum(short, jnp.abs(found @ (first.place(problem, x) - x)))
        ratios = jnp.fmin(long / short, largest(long * self.steps) / largest(short * self.steps))
        return found, jnp.where(ratios < 1, jnp.maximum(ratios, 1 / tuning.LONGER), 1)
