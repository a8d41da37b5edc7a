"""Measuring a function's rounding errors, which no bound on its terms can see inside it.

Over steps of √eps a smooth function is a straight line to within rounding, so its second
differences there are the rounding errors themselves (Moré and Wild's observation).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._kkt.krylov import generic_vector
from jaxht._problem.problem import Problem

PLACES = np.array([0.0, 0.13, 0.37, 0.52, 0.79, 1.0])  # uneven, or errors could fall on a line too
_SHARES = (PLACES[1:-1] - PLACES[:-2]) / (PLACES[2:] - PLACES[:-2])


def sampled(
    function: Callable[[Array], Array],
    problem: Problem,
    x: Array,
    lengths: Array,
    count: Any = PLACES.size,
) -> Array:
    """`function` at x and then at places nearby, inside the box; zeros after the first `count`."""
    longest = problem.eps**0.5 * lengths * (1 + jnp.abs(generic_vector(x)))
    span = trees.finite_or_zero(jnp.clip(problem.box.toward_farther(x), -longest, longest))
    places, shape = jnp.asarray(PLACES, x.dtype), jax.eval_shape(function, x).shape

    def sample(index: Array, values: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            values, function(problem.box.clip(x + places[index] * span)), index, 0
        )

    blank = loops.varied_like(jnp.zeros((len(PLACES), *shape), x.dtype), x)
    return loops.fori_loop(0, count, sample, blank)


def noise_of(samples: Array) -> Array:
    """The rounding error of each entry."""
    shares = _SHARES.astype(samples.dtype)[:, None]
    off_line = samples[1:-1] - samples[:-2] - shares * (samples[2:] - samples[:-2])
    return jnp.max(jnp.abs(trees.finite_or_zero(off_line)), axis=0)
