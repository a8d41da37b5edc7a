"""The forms in which a method holds a Hessian. Any model of curvature may stand in for one."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._jax.indexing import concatenate
from jaxht._linalg.krylov import Operator, generic_vector
from jaxht._linalg.lapack import cho_solve, cholesky, eigh
from jaxht._sparsity.colouring import Star

SWEEPS, PROBES = 6, 3  # of Ruiz's scaling, each of which halves the decades that are left
EVEN = 64  # probed curvatures within this factor of their mean differ by chance, for all we know


class Hessian(Protocol):
    """Entries that are not finite count as zero."""

    @property
    def products(self) -> int:
        """How many it took to make."""

    def __call__(self, step: Array) -> Array: ...

    def diagonal(self) -> Array:
        """Or, if only products are known, the size of each row."""

    def term_sizes(self, x: Array) -> Array:
        """About |H|·|x|."""


@dataclasses.dataclass(frozen=True)
class DenseHessian:
    matrix: Array
    products: int = 0

    @classmethod
    def of(cls, product: Operator, like: Array) -> "DenseHessian":
        columns = jax.vmap(product)(jnp.eye(like.size, dtype=like.dtype))
        return cls(trees.finite_or_zero(columns), like.size)

    def __call__(self, step: Array) -> Array:
        return self.matrix @ step

    def diagonal(self) -> Array:
        return self.matrix.ravel()[:: len(self.matrix) + 1]

    def term_sizes(self, x: Array) -> Array:
        return jnp.abs(self.matrix) @ jnp.abs(x)

    def shifted(self, diagonal: Array) -> "DenseHessian":
        return DenseHessian(self.matrix + jnp.diag(diagonal))

    def scaled(self, factor: Array) -> "DenseHessian":
        return dataclasses.replace(self, matrix=factor * self.matrix)

    def solve_on_face(self, held: Array, rhs: Array) -> Array:
        """Zero where `held`. NaN unless the matrix is positive definite in the other variables."""
        return cho_solve(cholesky(on_face(self.matrix, held)), jnp.where(held, 0, rhs))


@dataclasses.dataclass(frozen=True)
class ScaledHessian:
    """A multiple that is kept apart, so that lanes with their own can still share the matrix."""

    whole: DenseHessian
    factor: Array

    @property
    def products(self) -> int:
        return self.whole.products

    def __call__(self, step: Array) -> Array:
        return self.factor * self.whole(step)

    def diagonal(self) -> Array:
        return self.factor * self.whole.diagonal()

    def term_sizes(self, x: Array) -> Array:
        return self.factor * self.whole.term_sizes(x)


@dataclasses.dataclass(frozen=True)
class MeasuredHessian(DenseHessian):
    """From differences. Noise may have inflated a row, so only a share of its size counts."""

    shares: Array | float = 1.0

    def diagonal(self) -> Array:
        return self.shares * super().diagonal()

    def term_sizes(self, x: Array) -> Array:
        return self.shares * super().term_sizes(x)


@dataclasses.dataclass(frozen=True)
class RootHessian:
    """RᵀR for a triangular `root`, which has digits that the product would lose; or a full one."""

    root: Array
    full: DenseHessian
    is_full: Array

    @property
    def products(self) -> Any:
        return jnp.where(self.is_full, self.full.products, 0).astype(jnp.int32)

    def __call__(self, step: Array) -> Array:
        return jnp.where(self.is_full, self.full(step), (self.root @ step) @ self.root)

    def diagonal(self) -> Array:
        return self._whole().diagonal()

    def term_sizes(self, x: Array) -> Array:
        return self._whole().term_sizes(x)

    def _whole(self) -> DenseHessian:
        return DenseHessian(jnp.where(self.is_full, self.full.matrix, self.root.T @ self.root))


def on_face(matrix: Array, held: Array) -> Array:
    return jnp.where(held[:, None] | held[None, :], jnp.eye(held.size, dtype=matrix.dtype), matrix)


@dataclasses.dataclass(frozen=True)
class LowRankHessian:
    """diag(base) + Σ uuᵀ over the `added` rows − Σ uuᵀ over the `taken` ones."""

    base: Array
    added: Array
    taken: Array
    sizes: Array  # of its rows
    products: int = 0

    def __call__(self, step: Array) -> Array:
        added, taken = ((rows @ step) @ rows for rows in (self.added, self.taken))
        return self.base * step + added - taken

    def diagonal(self) -> Array:
        return self.sizes

    def term_sizes(self, x: Array) -> Array:
        return self.sizes * jnp.abs(x)

    def shifted(self, diagonal: Array) -> "LowRankHessian":
        return dataclasses.replace(self, base=self.base + diagonal)

    def scaled(self, factor: Array) -> "LowRankHessian":
        added, taken = (jnp.sqrt(factor) * rows for rows in (self.added, self.taken))
        return LowRankHessian(factor * self.base, added, taken, factor * self.sizes)

    @property
    def rows(self) -> Array:
        return concatenate([self.added, self.taken])

    def woodbury(self, images: Array) -> Operator:
        """The multiples of `images` to take off K⁻¹r. K has only the base; they are K⁻¹`rows`."""
        signs = np.repeat([1, -1], [len(self.added), len(self.taken)]).astype(images.dtype)
        values, vectors = eigh(jnp.diag(signs) + self.rows @ images.T)
        return lambda solved: vectors @ ((self.rows @ solved) @ vectors / values)

    def solve_on_face(self, held: Array, rhs: Array) -> Array:
        inverse = jnp.where(held, 0, 1 / self.base)
        images = self.rows * inverse[None, :]
        return inverse * rhs - self.woodbury(images)(inverse * rhs) @ images


@dataclasses.dataclass(frozen=True)
class SparseHessian:
    entries: Array
    star: Star

    @classmethod
    def of(cls, product: Operator, like: Array, star: Star) -> "SparseHessian":
        return cls(trees.finite_or_zero(star.entries(product, like)), star)

    @property
    def products(self) -> int:
        return self.star.products

    def __call__(self, step: Array) -> Array:
        return self.star.times(self.entries, step)

    def diagonal(self) -> Array:
        return self.entries[: self.star.colours.size]

    def term_sizes(self, x: Array) -> Array:
        return self.star.times(jnp.abs(self.entries), jnp.abs(x))

    def scaled(self, factor: Array) -> "SparseHessian":
        return SparseHessian(factor * self.entries, self.star)


class Probing(NamedTuple):
    """Rows of a badly scaled H follow its largest column, so the scaling is undone in sweeps."""

    scales: Array
    response: Array

    @classmethod
    def at(cls, scale: Array) -> "Probing":
        return cls(scale, 0 * scale)

    def prepared(self, index: Array) -> tuple["Probing", Array]:
        """For this probe, and its direction."""
        scales, response = self
        starts_sweep = (index % PROBES == 0) & (response > 0)
        scales = jnp.where(starts_sweep, jnp.sqrt(scales) * lax.rsqrt(response), scales)
        noise = generic_vector(scales, index)
        direction = scales * (jnp.sign(noise) + noise) / 2
        return Probing(scales, jnp.where(starts_sweep, 0, response)), direction

    def after(self, image: Array) -> "Probing":
        response = jnp.maximum(self.response, jnp.abs(trees.finite_or_zero(image)))
        return Probing(self.scales, response)

    def sizes(self) -> Array:
        return evened(self.response / self.scales, EVEN)


def evened(sizes: Array, factor: float) -> Array:
    """Those within this factor of their mean become the mean."""
    mean = trees.geometric_mean(sizes)
    return jnp.where((sizes > mean / factor) & (sizes < mean * factor), mean, sizes)


@dataclasses.dataclass(frozen=True)
class ProbedHessian:
    """Known by its products, and by the sizes of its rows, which random ones estimate."""

    product: Operator
    sizes: Array
    products: int = SWEEPS * PROBES

    @classmethod
    def of(cls, product: Operator, scale: Array) -> "ProbedHessian":
        def probe(index: Array, last: Probing) -> Probing:
            probing, direction = last.prepared(index)
            return probing.after(product(direction))

        return cls(product, loops.fori_loop(0, cls.products, probe, Probing.at(scale)).sizes())

    def __call__(self, step: Array) -> Array:
        return trees.finite_or_zero(self.product(step))

    def diagonal(self) -> Array:
        return self.sizes

    def term_sizes(self, x: Array) -> Array:
        return self.sizes * jnp.abs(x)
