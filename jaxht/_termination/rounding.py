"""What the precision can tell apart, and what it can hold."""

import jax.numpy as jnp
from jax import Array

from jaxht._problem import tuning
from jaxht._problem.problem import Problem


def huge(dtype: jnp.dtype) -> float:
    return float(jnp.finfo(dtype).max) ** tuning.OVERFLOW


def ulps_of(problem: Problem, x: Array) -> Array:
    return tuning.ULPS * problem.eps * jnp.abs(x)


def value_rounding(problem: Problem, value: Array, change: Array) -> Array:
    """Of the objective, whose curvature changes it by `change` over the size of x."""
    eps, value = problem.eps, jnp.abs(value)
    rounding = eps * (tuning.VALUE_ULPS * value + eps * change)
    if fit := problem.fit:  # the residuals' own rounding, times them
        typical = jnp.sqrt(value / fit.residuals.size)
        rounding += tuning.RESIDUAL_ULPS * eps * typical * jnp.sqrt(change)
    return rounding
