"""Measuring a function's rounding errors, which no bound on its terms can see inside it.

Over steps of √eps a smooth function is a straight line to within rounding, so its second
differences there are the rounding errors themselves (Moré and Wild's observation).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import trees
from jaxht._kkt.krylov import generic_vector
from jaxht._problem.problem import Problem

PLACES = np.array([0.0, 0.13, 0.37, 0.52, 0.79, 1.0])  # uneven, or errors could fall on a line too
_SHARES = (PLACES[1:-1] - PLACES[:-2]) / (PLACES[2:] - PLACES[:-2])


def noise_of(
    function: Callable[[Array], Array], problem: Problem, x: Array, lengths: Array
) -> Array:
    """The rounding error of each entry of `function` near x. It evaluates inside the box."""
    longest = problem.eps**0.5 * lengths * (1 + jnp.abs(generic_vector(x)))
    span = jnp.clip(problem.box.toward_farther(x), -longest, longest)
    values = lax.map(lambda t: function(problem.box.clip(x + t * span)), PLACES.astype(x.dtype))
    shares = _SHARES.astype(x.dtype)[:, None]
    off_line = values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2])
    return jnp.max(jnp.abs(trees.finite_or_zero(off_line)), axis=0)
