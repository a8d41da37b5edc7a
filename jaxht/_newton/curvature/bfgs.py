"""BFGS models of a Hessian. Both stay positive definite, by Powell's damping.

Each learns from a step s and the change y in the gradient (Nocedal and Wright, Procedure 18.2).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import sum_each
from jaxht._kkt.hessians import DenseHessian, LowRankHessian
from jaxht._linalg.lapack import cholesky, eigh, solve_transposed
from jaxht._problem import tuning


def _damped(s: Array, y: Array, predicted: Array) -> tuple[Array, Array, Array]:
    """The change to learn, and the curvatures along s that it and the model give."""
    seen, expected = sum_each(s * y, s * predicted)
    least = tuning.POWELL * expected
    share = jnp.where(seen < least, (expected - least) / (expected - seen), 1)
    return share * y + (1 - share) * predicted, jnp.maximum(seen, least), expected


def _fitting_scale(diagonal: Array, s: Array, y: Array) -> Array:
    """Shanno and Phua's factor for a diagonal model; 1 without positive curvature."""
    square, seen = sum_each(y * y / diagonal, s * y)
    return jnp.where((seen > 0) & (square / seen < jnp.inf), square / seen, 1)


class DenseModel(NamedTuple):
    matrix: Array
    is_guess: Array  # no step has shown its scale yet

    @classmethod
    def of(cls, diagonal: Array) -> "DenseModel":
        return cls(jnp.diag(diagonal), jnp.bool_(True))

    def hessian(self) -> DenseHessian:
        return DenseHessian(self.matrix)

    def updated(self, s: Array, y: Array) -> "DenseModel":
        """BFGS is slow to unlearn too much curvature, so that first scales the whole model down."""
        predicted = self.matrix @ s
        seen, expected = sum_each(s * y, s * predicted)
        scale = jnp.where(seen > 0, jnp.clip(seen / expected, 1 / tuning.AGREEMENT, 1), 1)
        first = _fitting_scale(self.hessian().diagonal(), s, y)
        scale = jnp.where(self.is_guess, first, scale)
        y, seen, expected = _damped(s, y, scale * predicted)
        added, taken = y / jnp.sqrt(seen), scale * predicted / jnp.sqrt(expected)
        matrix = scale * self.matrix + jnp.outer(added, added) - jnp.outer(taken, taken)
        return DenseModel(matrix, jnp.bool_(False))

    def measured(self, hessian: Array, is_held: Array, typical: Array) -> "DenseModel":
        """The Hessian with the magnitudes of its eigenvalues, and held variables uncoupled."""
        floor = float(jnp.finfo(hessian.dtype).eps) ** (1 - tuning.DIFFERENCE_STEP)
        diagonal = jnp.abs(jnp.diagonal(hessian))
        roots = jnp.sqrt(jnp.where(diagonal > floor * typical, diagonal, typical))
        is_cut = (is_held[:, None] | is_held[None, :]) & ~jnp.eye(roots.size, dtype=bool)
        values, vectors = eigh(jnp.where(is_cut, 0, hessian / roots[:, None] / roots[None, :]))
        half = roots[:, None] * vectors * jnp.sqrt(jnp.maximum(jnp.abs(values), floor))[None, :]
        return DenseModel(half @ half.T, jnp.bool_(False))


class LimitedModel(NamedTuple):
    """A diagonal, updated by the last `PAIRS` steps s and changes y. Each has sᵀy = 1, or is 0."""

    diagonal: Array
    steps: Array
    changes: Array
    taken: Array  # the rows a of the compact form, diagonal + Σyyᵀ − Σaaᵀ

    @classmethod
    def of(cls, diagonal: Array) -> "LimitedModel":
        none = jnp.zeros_like(diagonal, shape=(tuning.PAIRS, diagonal.size))
        return cls(diagonal, none, none, none)

    @classmethod
    def _of_pairs(cls, diagonal: Array, steps: Array, changes: Array) -> "LimitedModel":
        """Byrd, Nocedal and Schnabel's form. Pairs that rounding has made dependent are dropped."""
        earlier = jnp.tril(steps @ changes.T, -1)
        images = steps * diagonal[None, :]
        gram = images @ steps.T + earlier @ earlier.T
        factor = cholesky(gram + jnp.diag((jnp.diagonal(gram) == 0).astype(gram.dtype)))
        model = cls(
            diagonal, steps, changes, solve_transposed(factor.T, images + earlier @ changes)
        )
        return trees.select(factor[-1, -1] > 0, model, cls.of(diagonal))

    def hessian(self) -> LowRankHessian:
        return LowRankHessian(self.diagonal, self.changes, self.taken, self.diagonal)

    def updated(self, s: Array, y: Array) -> "LimitedModel":
        is_guess = trees.max_abs(self.steps[-1]) == 0
        scale = jnp.where(is_guess, _fitting_scale(self.diagonal, s, y), 1)
        y, seen, _ = _damped(s, y, scale * self.hessian()(s))
        return self.with_pair(s, y, seen, self._next_diagonal(s, y, seen))

    def _next_diagonal(self, s: Array, y: Array, seen: Array) -> Array:
        """Gilbert and Lemaréchal's: the diagonal of a BFGS update of the scaled diagonal."""
        diagonal = _fitting_scale(self.diagonal, s, y) * self.diagonal
        terms = diagonal * s * s
        return diagonal * jnp.maximum(1 - terms / trees.total(terms), 0) + y * y / seen

    def with_pair(self, s: Array, y: Array, seen: Array, diagonal: Array) -> "LimitedModel":
        steps, changes = (
            concatenate([old[1:], (new / jnp.sqrt(seen))[None]])
            for old, new in ((self.steps, s), (self.changes, y))
        )
        return self._of_pairs(diagonal, steps, changes)

    def measured(self, sizes: Array, is_held: Array, typical: Array) -> "LimitedModel":
        """With the measured sizes of the Hessian's rows as its diagonal."""
        floor = float(jnp.finfo(sizes.dtype).eps) ** (1 - tuning.DIFFERENCE_STEP)
        return self._of_pairs(jnp.maximum(sizes, floor * typical), self.steps, self.changes)
