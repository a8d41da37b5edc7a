"""A tuner's way to a first feasible point: a retraction onto constraints that are tightened.

The objective may be singular on their edge, as x log x is. The margin shrinks with each try, so a
feasible set with a thin interior, or none, is still found.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.feasible_set import FeasibleSet, Tolerances
from jaxht._feasible.retraction import retract
from jaxht._problem.box import inset
from jaxht._problem.problem import Problem
from jaxht._termination.scaling import Scaling

MARGINS = 1e-2, 1e-5, 0  # in units; the first is the push off the bounds that IPOPT gives its start


def scale_of(problem: Problem, scaling: Scaling) -> Array:
    """A variable with little room is moved little, or it would only be pinned to a bound."""
    return jnp.where(problem.box.width > 0, jnp.minimum(scaling.x, problem.box.width), scaling.x)


def restored(
    problem: Problem,
    tolerances: Callable[[Array, Array], Tolerances],
    scaling: Scaling,
    x: Array,
    tries: Array,
    due: Array,
) -> Array:
    """A feasible point, or where the search for one ended."""
    margin = jnp.asarray(MARGINS, x.dtype)[jnp.minimum(tries, len(MARGINS) - 1)]
    box, scale = inset(problem.box, scaling.x, margin, scaling.origin), scale_of(problem, scaling)
    margins = jnp.where(problem.is_equality, 0, margin * scaling.constraints)
    feasible, x = FeasibleSet(problem, tolerances, scale, box=box, margins=margins), box.clip(x)
    at = feasible.linearised_at(x, feasible.constraints(x))
    return retract(feasible, at, x, jnp.zeros_like(feasible.is_eq), due).x
