"""BFGS models of a Hessian. Both stay positive definite, by Powell's damping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import sum_each
from jaxht._kkt.hessians import DenseHessian, LowRankHessian
from jaxht._linalg.lapack import cholesky, eigh, solve_transposed

PAIRS = 12  # that the limited-memory model keeps
LEAST_CURVATURE = 0.2  # Powell's: of the model's along a move, which an update leaves at least
LEAST_SCALE = 0.5  # of the dense model in one update, since one move may be far from typical
RESOLVED = 2 / 3  # as a power of eps: the weakest curvature that differences of gradients resolve


def _damped(move: Array, change: Array, predicted: Array) -> tuple[Array, Array, Array]:
    """The change to learn, and the curvatures along the move that it and the model give."""
    seen, expected = sum_each(move * change, move * predicted)
    least = LEAST_CURVATURE * expected
    share = jnp.where(seen < least, (expected - least) / (expected - seen), 1)
    return share * change + (1 - share) * predicted, jnp.maximum(seen, least), expected


def _fitting_scale(diagonal: Array, move: Array, change: Array) -> Array:
    """Shanno and Phua's factor for a diagonal model; 1 without positive curvature."""
    square, seen = sum_each(change * change / diagonal, move * change)
    return jnp.where((seen > 0) & (square / seen < jnp.inf), square / seen, 1)


class DenseModel(NamedTuple):
    matrix: Array
    is_guess: Array  # no move has shown its scale yet

    @classmethod
    def of(cls, diagonal: Array) -> "DenseModel":
        return cls(jnp.diag(diagonal), jnp.bool_(True))

    def hessian(self) -> DenseHessian:
        return DenseHessian(self.matrix)

    def updated(self, move: Array, change: Array) -> "DenseModel":
        """BFGS is slow to unlearn too much curvature, so that first scales the whole model down."""
        predicted = self.matrix @ move
        seen, expected = sum_each(move * change, move * predicted)
        scale = jnp.where(seen > 0, jnp.clip(seen / expected, LEAST_SCALE, 1), 1)
        first = _fitting_scale(self.hessian().diagonal(), move, change)
        scale = jnp.where(self.is_guess, first, scale)
        change, seen, expected = _damped(move, change, scale * predicted)
        added, taken = change / jnp.sqrt(seen), scale * predicted / jnp.sqrt(expected)
        matrix = scale * self.matrix + jnp.outer(added, added) - jnp.outer(taken, taken)
        return DenseModel(matrix, jnp.bool_(False))

    def measured(self, hessian: Array, is_held: Array, typical: Array) -> "DenseModel":
        """The Hessian with the magnitudes of its eigenvalues, and held variables uncoupled."""
        floor = float(jnp.finfo(hessian.dtype).eps) ** RESOLVED
        diagonal = jnp.abs(jnp.diagonal(hessian))
        roots = jnp.sqrt(jnp.where(diagonal > floor * typical, diagonal, typical))
        is_cut = (is_held[:, None] | is_held[None, :]) & ~jnp.eye(roots.size, dtype=bool)
        values, vectors = eigh(jnp.where(is_cut, 0, hessian / roots[:, None] / roots[None, :]))
        half = roots[:, None] * vectors * jnp.sqrt(jnp.maximum(jnp.abs(values), floor))[None, :]
        return DenseModel(half @ half.T, jnp.bool_(False))


class LimitedModel(NamedTuple):
    """A diagonal, updated by the last `PAIRS` moves s and changes y. Each has sᵀy = 1, or is 0."""

    diagonal: Array
    moves: Array
    changes: Array
    taken: Array  # the rows a of the compact form, diagonal + Σyyᵀ − Σaaᵀ

    @classmethod
    def of(cls, diagonal: Array) -> "LimitedModel":
        none = jnp.zeros_like(diagonal, shape=(PAIRS, diagonal.size))
        return cls(diagonal, none, none, none)

    @classmethod
    def _of_pairs(cls, diagonal: Array, moves: Array, changes: Array) -> "LimitedModel":
        """Byrd, Nocedal and Schnabel's form. Pairs that rounding has made dependent are dropped."""
        earlier = jnp.tril(moves @ changes.T, -1)
        images = moves * diagonal[None, :]
        gram = images @ moves.T + earlier @ earlier.T
        factor = cholesky(gram + jnp.diag((jnp.diagonal(gram) == 0).astype(gram.dtype)))
        model = cls(
            diagonal, moves, changes, solve_transposed(factor.T, images + earlier @ changes)
        )
        return trees.select(factor[-1, -1] > 0, model, cls.of(diagonal))

    def hessian(self) -> LowRankHessian:
        return LowRankHessian(self.diagonal, self.changes, self.taken, self.diagonal)

    def updated(self, move: Array, change: Array) -> "LimitedModel":
        is_guess = trees.max_abs(self.moves[-1]) == 0
        scale = jnp.where(is_guess, _fitting_scale(self.diagonal, move, change), 1)
        change, seen, _ = _damped(move, change, scale * self.hessian()(move))
        return self.with_pair(move, change, seen, self._next_diagonal(move, change, seen))

    def _next_diagonal(self, move: Array, change: Array, seen: Array) -> Array:
        """Gilbert and Lemaréchal's: the diagonal of a BFGS update of the scaled diagonal."""
        diagonal = _fitting_scale(self.diagonal, move, change) * self.diagonal
        terms = diagonal * move * move
        return diagonal * jnp.maximum(1 - terms / trees.total(terms), 0) + change * change / seen

    def with_pair(self, move: Array, change: Array, seen: Array, diagonal: Array) -> "LimitedModel":
        moves, changes = (
            concatenate([old[1:], (new / jnp.sqrt(seen))[None]])
            for old, new in ((self.moves, move), (self.changes, change))
        )
        return self._of_pairs(diagonal, moves, changes)

    def measured(self, sizes: Array, is_held: Array, typical: Array) -> "LimitedModel":
        """With the measured sizes of the Hessian's rows as its diagonal."""
        floor = float(jnp.finfo(sizes.dtype).eps) ** RESOLVED
        return self._of_pairs(jnp.maximum(sizes, floor * typical), self.moves, self.changes)
