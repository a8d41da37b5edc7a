"""What can be learnt from a function's values near x: its derivative, and its noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._linalg.krylov import Operator, generic_vector
from jaxht._problem import tuning
from jaxht._problem.problem import Problem

PLACES = np.array([0.0, 0.13, 0.37, 0.52, 0.79, 1.0])  # uneven, or errors could fall on a line too


def difference_steps(problem: Problem, x: Array, scale: Array) -> Array:
    """Far from zero a step must span enough floats to have digits of its own. Nor may a zoom make
    it so short that any noise would pass for curvature."""
    size = jnp.abs(x)
    steps = problem.eps**tuning.DIFFERENCE_STEP * jnp.maximum(scale, jnp.minimum(size, 1))
    return jnp.maximum(steps, tuning.CURVATURE_ULPS * problem.eps * size)


def nearby(problem: Problem, x: Array, direction: Array, steps: Array) -> tuple[Array, Array]:
    """A point for a difference along the direction, and the multiple of it that leads there."""
    length = 1 / trees.max_abs(direction / steps)
    return problem.box.clip(x + trees.finite_or_zero(length * direction)), length


def product_by_differences(
    problem: Problem, gradient: Operator, x: Array, here: Array, scale: Array
) -> Operator:
    """With the Hessian, given the gradient `here`. A bound may cut off an entry of the vector."""

    def product(direction: Array) -> Array:
        place, length = nearby(problem, x, direction, difference_steps(problem, x, scale))
        return trees.finite_or_zero((gradient(place) - here) / length)

    return product


def derivative_by_parabolas(problem: Problem, function: Operator, x: Array, scale: Array) -> Array:
    """A row for each variable, from the parabola through x and two more points in the box."""
    step = difference_steps(problem, x, jnp.clip(jnp.abs(x), tuning.LEAST_SCALE * scale, scale))
    near = jnp.clip(problem.box.toward_farther(x) / 2, -step, step)
    other = jnp.where(problem.box.clip(x - near) == x - near, -near, 2 * near)
    weights = jnp.stack([other / near, -near / other]) / (other - near)[None, :]
    steps = jnp.stack([near, other])[:, :, None] * jnp.eye(x.size, dtype=x.dtype)[None]
    steps = jnp.pad(steps.reshape(-1, x.size), ((0, 1), (0, 0)))
    values = lax.map(lambda step: function(x + step), steps)
    changes = (values[:-1] - values[-1:]).reshape(2, x.size, *values.shape[1:])
    return jnp.einsum("kn,kn...->n...", trees.finite_or_zero(weights), changes)


def noise_in(problem: Problem, function: Operator, x: Array, steps: Array, size: int) -> Array:
    """The rounding error in each of `size` outputs, from one evaluation at each of PLACES.

    Over short steps a smooth function is a straight line, so its second differences are the
    rounding errors themselves (Moré and Wild, 2011).
    """
    longest = steps * (1 + jnp.abs(generic_vector(x)))
    span = trees.finite_or_zero(jnp.clip(problem.box.toward_farther(x), -longest, longest))
    places = jnp.asarray(PLACES, x.dtype)

    def sample(index: Array, samples: Array) -> Array:
        value = function(problem.box.clip(x + places[index] * span))
        return lax.dynamic_update_index_in_dim(samples, value, index, 0)

    blank = loops.varied_like(jnp.zeros((PLACES.size, size), x.dtype), x)
    samples = loops.fori_loop(0, PLACES.size, sample, blank)
    shares = ((PLACES[1:-1] - PLACES[:-2]) / (PLACES[2:] - PLACES[:-2])).astype(x.dtype)
    off_line = samples[1:-1] - samples[:-2] - shares[:, None] * (samples[2:] - samples[:-2])
    return jnp.max(jnp.abs(trees.finite_or_zero(off_line)), axis=0)
