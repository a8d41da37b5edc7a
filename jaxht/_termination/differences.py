"""What can be learnt from gradients near x: their curvature, and their noise.

Over steps of √eps a smooth function is a straight line to within rounding, so its second
differences there are the rounding errors themselves (Moré and Wild's observation).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._kkt.hessians import PROBES, SWEEPS, DenseHessian, Hessian, ProbedHessian
from jaxht._linalg.krylov import generic_vector
from jaxht._problem.problem import Problem

Gradient = Callable[[Array], Array]

DIFFERENCE_STEP = 4  # in √eps of each length, which balances truncation and rounding
PARABOLA_STEP = 1 / 3  # as a power of eps, which does the same for a second-order formula
LEAST_SIZE = 1e-3  # of a variable's unit
PLACES = np.array([0.0, 0.13, 0.37, 0.52, 0.79, 1.0])  # uneven, or errors could fall on a line too
_SHARES = (PLACES[1:-1] - PLACES[:-2]) / (PLACES[2:] - PLACES[:-2])


def hessian_by_differences(
    problem: Problem, gradient: Gradient, x: Array, here: Array, lengths: Array
) -> Hessian:
    """Up to the signs of its entries, since each variable moves toward its room."""
    signs = jnp.where(problem.box.toward_farther(x) >= 0, 1, -1).astype(x.dtype)

    def product(move: Array) -> Array:
        step = DIFFERENCE_STEP * problem.eps**0.5 / trees.max_abs(move / lengths)
        return signs * (gradient(problem.box.clip(x + step * signs * move)) - here) / step

    if x.size > SWEEPS * PROBES:
        return ProbedHessian.of(product, lengths)
    # One at a time, since a gradient that calls back may not be mappable.
    columns = lax.map(product, jnp.eye(x.size, dtype=x.dtype))
    return DenseHessian(trees.finite_or_zero(columns), x.size)


def derivative_by_parabolas(
    problem: Problem, function: Callable[[Array], Array], x: Array, units: Array
) -> Array:
    """A row for each variable, from the parabola through x and two more points in the box."""
    step = problem.eps**PARABOLA_STEP * jnp.maximum(jnp.abs(x), LEAST_SIZE * units)
    near = jnp.clip(problem.box.toward_farther(x) / 2, -step, step)
    other = jnp.where(problem.box.clip(x - near) == x - near, -near, 2 * near)
    weights = trees.finite_or_zero(
        jnp.stack([other / near, -near / other]) / (other - near)[None, :]
    )
    moves = jnp.stack([near, other])[:, :, None] * jnp.eye(x.size, dtype=x.dtype)[None]
    values = lax.map(
        lambda move: function(x + move), jnp.pad(moves.reshape(-1, x.size), ((0, 1), (0, 0)))
    )
    changes = (values[:-1] - values[-1:]).reshape(2, x.size, *values.shape[1:])
    return jnp.einsum("kn,kn...->n...", weights, changes)


def noise_in(problem: Problem, gradient: Gradient, x: Array, lengths: Array) -> Array:
    """The rounding error of each entry, from one gradient at each of PLACES."""
    longest = problem.eps**0.5 * lengths * (1 + jnp.abs(generic_vector(x)))
    span = trees.finite_or_zero(jnp.clip(problem.box.toward_farther(x), -longest, longest))
    places = jnp.asarray(PLACES, x.dtype)

    def sample(index: Array, samples: Array) -> Array:
        value = gradient(problem.box.clip(x + places[index] * span))
        return lax.dynamic_update_index_in_dim(samples, value, index, 0)

    blank = loops.varied_like(jnp.zeros((PLACES.size, x.size), x.dtype), x)
    samples, shares = (
        loops.fori_loop(0, PLACES.size, sample, blank),
        _SHARES.astype(x.dtype)[:, None],
    )
    off_line = samples[1:-1] - samples[:-2] - shares * (samples[2:] - samples[:-2])
    return jnp.max(jnp.abs(trees.finite_or_zero(off_line)), axis=0)
