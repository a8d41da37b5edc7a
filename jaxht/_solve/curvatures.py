"""The sizes of the Lagrangian's second derivatives, as cheaply as the method allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.interface import Hessian
from jaxht._kkt.krylov import Operator, generic_vector
from jaxht._problem.problem import Point, Problem

DIFFERENCE_STEP = 4  # in √eps of each length, which balances truncation and rounding
SWEEPS, SWEEP_PROBES = 5, 2  # of Ruiz's scaling; each halves the decades that are left
PROBES = 4
PROBE_PRODUCTS = SWEEPS * SWEEP_PROBES + 2 * PROBES
EVEN = 64  # probed curvatures within this factor of their mean differ by chance, for all we know


class Curvature(NamedTuple):
    product: Operator  # a `Hessian` where that was formed
    diagonal: Array  # magnitudes
    stiffness: Callable[[Array], Array]  # lengths -> about |H|·lengths
    products: int


def measure(
    problem: Problem, point: Point, multipliers: Array, lengths: Array, has_hessian: bool
) -> Curvature:
    """A first-order method gets differences of gradients, over a fraction of `lengths`."""
    x, y = point.x, jnp.split(multipliers, [problem.eq.size])
    product = problem.curvature(x, *y) if has_hessian else _differences(problem, point, y, lengths)
    # The second-order check on a box factorises this very matrix.
    is_reused = has_hessian and not problem.is_constrained
    is_reused = is_reused and choose_backend(problem, for_face_steps=True).is_direct
    if is_reused or x.size <= PROBE_PRODUCTS:
        # Differences go one at a time, since a gradient that calls back may not be mappable.
        axes = jnp.eye(x.size, dtype=x.dtype)
        hessian = (
            Hessian.of(product, x)
            if has_hessian
            else Hessian(trees.finite_or_zero(lax.map(product, axes)))
        )
        sizes = jnp.abs(hessian.matrix)
        return Curvature(
            hessian, jnp.diagonal(sizes), lambda v: jnp.sum(sizes * v[:, None], 0), x.size
        )
    products = None
    if has_hessian:
        product, products = choose_backend(problem).formed(product, x)
    diagonal = _probed_diagonal(product, lengths)
    return Curvature(
        product, diagonal, lambda v: _response(product, v, PROBES), products or PROBE_PRODUCTS
    )


def _differences(problem: Problem, point: Point, y: list[Array], lengths: Array) -> Operator:
    """The product with H, up to the signs of its entries: each variable moves toward its room."""
    x = point.x
    gradient = jax.grad(lambda at: problem.lagrangian(at, *y))
    here = gradient(x) if problem.is_constrained else point.gradient
    signs = jnp.where(problem.box.toward_farther(x) >= 0, 1, -1).astype(x.dtype)

    def product(move: Array) -> Array:
        step = DIFFERENCE_STEP * problem.eps**0.5 / trees.max_abs(move / lengths)
        return (gradient(problem.box.clip(x + step * signs * move)) - here) / step

    return product


def _response(product: Operator, lengths: Array, count: int, first: Array | int = 0) -> Array:
    """The largest |H·v| of a few v with these sizes and random signs."""

    def probe(index: Array, largest: Array) -> Array:
        noise = generic_vector(lengths, first + index)
        image = product(lengths * (jnp.sign(noise) + noise) / 2)
        return jnp.maximum(largest, jnp.abs(trees.finite_or_zero(image)))

    return loops.fori_loop(0, count, probe, jnp.zeros_like(lengths))


def _probed_diagonal(product: Operator, lengths: Array) -> Array:
    """Rows of a badly scaled H follow its largest column, so the scaling is undone first."""

    def sweep(index: Array, scales: Array) -> Array:
        response = _response(product, scales, SWEEP_PROBES, PROBES + SWEEP_PROBES * index)
        return jnp.where(response > 0, jnp.sqrt(scales) * lax.rsqrt(response), scales)

    scales = loops.fori_loop(0, SWEEPS, sweep, lengths)
    diagonal = _response(product, scales, PROBES) / scales
    mean = trees.geometric_mean(diagonal)
    return jnp.where((diagonal > mean / EVEN) & (diagonal < mean * EVEN), mean, diagonal)
