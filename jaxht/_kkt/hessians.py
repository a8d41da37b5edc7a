"""The forms in which a method holds a Hessian. Any model of curvature may stand in for one."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._linalg.krylov import Operator, generic_vector
from jaxht._sparsity.colouring import Star

SWEEPS, PROBES = 6, 3  # of Ruiz's scaling, each of which halves the decades that are left
EVEN = 64  # probed curvatures within this factor of their mean differ by chance, for all we know


class Hessian(Protocol):
    """Entries that are not finite count as zero."""

    @property
    def products(self) -> int:
        """How many it took to make."""

    def __call__(self, move: Array) -> Array: ...

    def diagonal(self) -> Array:
        """Or, if only products are known, the size of each row."""

    def term_sizes(self, x: Array) -> Array:
        """About |H|·|x|."""


@dataclasses.dataclass(frozen=True)
class DenseHessian:
    matrix: Array

    @classmethod
    def of(cls, product: Operator, like: Array) -> "DenseHessian":
        return cls(trees.finite_or_zero(jax.vmap(product)(jnp.eye(like.size, dtype=like.dtype))))

    @property
    def products(self) -> int:
        return len(self.matrix)

    def __call__(self, move: Array) -> Array:
        return self.matrix @ move

    def diagonal(self) -> Array:
        return self.matrix.ravel()[:: len(self.matrix) + 1]

    def term_sizes(self, x: Array) -> Array:
        return jnp.abs(self.matrix) @ jnp.abs(x)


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

    def __call__(self, move: Array) -> Array:
        return self.star.times(self.entries, move)

    def diagonal(self) -> Array:
        return self.entries[: self.star.colours.size]

    def term_sizes(self, x: Array) -> Array:
        return self.star.times(jnp.abs(self.entries), jnp.abs(x))


@dataclasses.dataclass(frozen=True)
class ProbedHessian:
    """Known by its products, and by the sizes of its rows, which random ones estimate."""

    product: Operator
    sizes: Array
    products: int = SWEEPS * PROBES

    @classmethod
    def of(cls, product: Operator, lengths: Array) -> "ProbedHessian":
        """Rows of a badly scaled H follow its largest column, so the scaling is undone first."""

        def probe(index: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            scales, response = last
            starts_sweep = (index % PROBES == 0) & (response > 0)
            scales = jnp.where(starts_sweep, jnp.sqrt(scales) * lax.rsqrt(response), scales)
            noise = generic_vector(lengths, index)
            image = trees.finite_or_zero(product(scales * (jnp.sign(noise) + noise) / 2))
            return scales, jnp.maximum(jnp.where(starts_sweep, 0, response), jnp.abs(image))

        scales, response = loops.fori_loop(0, cls.products, probe, (lengths, 0 * lengths))
        sizes = response / scales
        mean = trees.geometric_mean(sizes)
        return cls(product, jnp.where((sizes > mean / EVEN) & (sizes < mean * EVEN), mean, sizes))

    def __call__(self, move: Array) -> Array:
        return trees.finite_or_zero(self.product(move))

    def diagonal(self) -> Array:
        return self.sizes

    def term_sizes(self, x: Array) -> Array:
        return self.sizes * jnp.abs(x)
