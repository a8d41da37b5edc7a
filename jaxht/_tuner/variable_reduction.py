"""The paper's variable reduction, of its section II.

`Partition` splits x into independent variables θ and dependent ones z. `complete` solves
h(θ, z) = 0 for z = p(θ), which leaves the loss l(θ) = L(θ, p(θ)). `jaxht.Reduction` offers both,
and its `wrap` builds l.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._kkt.basis import RowBasis
from jaxht._linalg.lapack import pivoted_qr

NEWTON_STEPS = 60  # counting halvings, of which a dead end takes 20
SHORTEST_STEP = 1e-6
AIM = 1e-4  # of the tolerance, so that the residual does not show in the reduced loss


class Partition(NamedTuple):
    """The square block ∂h/∂z. Entries that are not `valid` pad it where rows are redundant."""

    rows: Array
    columns: Array
    valid: Array

    @classmethod
    def choose(cls, jacobian: Array) -> "Partition":
        """Pivot for a well-conditioned block."""
        basis = RowBasis.of(jacobian)
        kept = (jacobian * basis.scales[:, None])[basis.pivots]
        kept = jnp.where(basis.independent[:, None], kept, 0)
        columns = pivoted_qr(kept)[2]
        return cls(basis.pivots, columns[: len(kept)], basis.independent)

    def block(self, jacobian: Array) -> Array:
        block = jacobian[self.rows][:, self.columns]
        identity = jnp.eye(len(block), dtype=block.dtype)
        return jnp.where(self.valid[:, None] & self.valid[None, :], block, identity)

    def is_dependent(self, size: int) -> Array:
        return jnp.zeros(size, bool).at[self.columns].set(self.valid)


class _Newton(NamedTuple):
    z: Array
    error: Array
    length: Array
    steps: Array


def complete(
    h: Callable[[Array], Array], x: Array, guess: Array, partition: Partition, tol: Array | float
) -> Array:
    """Keep the independent entries of `x` and solve h = 0 for the rest, starting from `guess`.

    The result is NaN if |h| cannot be brought within `tol`. Its derivatives, of any order,
    come from the implicit function theorem and not from the iterations.
    """
    rows, columns, valid = partition
    guess = lax.stop_gradient(guess)

    def joined(x: Array, z: Array) -> Array:
        return x.at[columns].set(jnp.where(valid, z, x[columns]))

    def residual(x: Array, z: Array) -> Array:
        return jnp.where(valid, h(joined(x, z))[rows], z - guess[columns])

    def linear_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(rhs)), rhs)

    def newton(equations: Callable[[Array], Array], start: Array) -> Array:
        def iterate(carry: _Newton) -> _Newton:
            z, error, length, steps = carry
            value, linear = jax.linearize(equations, z)
            trial = z - length * trees.finite_or_zero(linear_solve(linear, value))
            trial_error = trees.max_abs(equations(trial))
            improves = trial_error < error
            # Within tolerance, a step that does not improve has reached rounding.
            length = jnp.where(improves, 1, jnp.where(error <= tol, 0, length / 2))
            z, error = trees.select(improves, (trial, trial_error), (z, error))
            return _Newton(z, error, length, steps + 1)

        error = trees.max_abs(equations(start))
        return loops.while_loop(
            lambda c: (c.error > AIM * tol) & (c.length > SHORTEST_STEP) & (c.steps < NEWTON_STEPS),
            iterate,
            _Newton(start, error, jnp.ones_like(error), jnp.int32(0)),
        ).z

    # The tangent at the guess predicts z, so that Newton's method starts on the same branch.
    z = guess[columns]
    value, linear = jax.linearize(residual, guess, z)
    drift = value + linear(x - guess, jnp.zeros_like(z))
    shift = linear_solve(lambda dz: linear(jnp.zeros_like(x), dz), drift)
    predicted = lax.stop_gradient(z - trees.finite_or_zero(shift))

    solved = joined(x, lax.custom_root(lambda z: residual(x, z), predicted, newton, linear_solve))
    return solved * jnp.where(trees.max_abs(h(solved)) <= tol, 1, jnp.nan).astype(x.dtype)
