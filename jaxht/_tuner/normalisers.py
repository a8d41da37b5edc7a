"""The normaliser N = 1 + λmax of the Hessian, dense or matrix-free."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.loops import varied_like
from jaxht._jax.modes import has_forward_mode, linearize_gradient
from jaxht._jax.shardings import gathered, sharded_like
from jaxht._jax.trees import Layout, PyTree
from jaxht._linalg.lapack import eigvalsh

DENSE_BY_DEFAULT = 256  # beyond it, an eigendecomposition costs more than Lanczos's products
DENSE_AT_MOST = 10_000  # a Hessian of 800 MB
LANCZOS_STEPS = 40  # within a percent of λmax, whatever the spectrum
Along = Callable[[PyTree], PyTree]  # an orthogonal projection


def curvature_normaliser(
    loss: Callable[[PyTree], Array], theta: PyTree, kind: str | None, along: Along | None = None
) -> tuple[Array, int]:
    """The paper's N with λmax floored at 0, and the Hessian-vector products it took.

    It is taken `along` a subspace, if given. Non-finite curvature, as on the edge of the loss's
    domain, counts as none.
    """
    size = Layout.of(theta).size
    if kind == "hessian" and size > DENSE_AT_MOST:
        raise ValueError(
            f"normaliser='hessian' would form a {size} x {size} matrix; use normaliser='lanczos'"
        )
    dense = kind == "hessian" or (kind is None and size <= DENSE_BY_DEFAULT)
    forward = has_forward_mode(loss, theta)
    largest = (_dense_largest if dense else _lanczos_largest)(loss, theta, forward, along)
    return 1 + jnp.maximum(largest, 0), size if dense else min(size, LANCZOS_STEPS)


def _dense_largest(
    loss: Callable[[PyTree], Array], theta: PyTree, forward: bool, along: Along | None
) -> Array:
    layout = Layout.of(theta)

    def flat_loss(vector: Array) -> Array:
        return loss(sharded_like(layout.unflatten(vector), theta))

    hessian_fn = jax.hessian(flat_loss) if forward else jax.jacrev(jax.grad(flat_loss))
    hessian = trees.finite_or_zero(hessian_fn(layout.flatten(gathered(theta))))
    if along is not None:
        axes = jnp.eye(layout.size, dtype=hessian.dtype)
        projector = jax.vmap(lambda axis: layout.flatten(gathered(along(layout.split(axis)))))(axes)
        hessian = projector @ hessian @ projector.T
    return hessian[0, 0] if layout.size == 1 else eigvalsh(hessian)[-1]


class _Lanczos(NamedTuple):
    previous: PyTree
    current: PyTree
    coupling: Array


def _lanczos_largest(
    loss: Callable[[PyTree], Array], theta: PyTree, forward: bool, along: Along | None
) -> Array:
    """The largest Ritz value. It stays accurate without reorthogonalising, so memory is O(n)."""
    layout = Layout.of(theta)
    product = linearize_gradient(jax.grad(loss), theta, forward)
    project = along or (lambda vector: vector)

    def normalise(vector: PyTree, negligible: Array | float) -> tuple[PyTree, Array]:
        square = trees.dot(vector, vector)
        alive = square > negligible
        norm = jnp.sqrt(jnp.where(alive, square, 1))
        unit = jax.tree.map(lambda v: jnp.where(alive, v / norm, 0), vector)
        return unit, jnp.where(alive, norm, 0)

    def extend(carry: _Lanczos, _: None) -> tuple[_Lanczos, tuple[Array, Array]]:
        previous, current, coupling = carry
        image = trees.cast(product(trees.cast_like(current, theta)), layout.dtype)
        image = project(trees.finite_or_zero(image))
        diagonal = trees.dot(image, current)
        rest = jax.tree.map(
            lambda w, v, u: w - diagonal * v - coupling * u, image, current, previous
        )
        following, coupling = normalise(rest, layout.eps**2 * trees.dot(image, image))
        return _Lanczos(current, following, coupling), (diagonal, coupling)

    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, layout.dtype), theta)
    noise = layout.split(jax.random.normal(jax.random.key(0), (layout.size,), layout.dtype))
    start, _ = normalise(project(jax.tree.map(jnp.add, zeros, noise)), 0.0)
    carry = varied_like(_Lanczos(zeros, start, jnp.zeros((), layout.dtype)), theta)
    _, (diagonal, coupling) = lax.scan(extend, carry, length=min(layout.size, LANCZOS_STEPS))
    band = jnp.diag(coupling[:-1], 1)
    return eigvalsh(jnp.diag(diagonal) + band + band.T)[-1]
