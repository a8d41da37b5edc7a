"""The termination test for a solve that ends on the central path, where s·z = μ > 0."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax.reductions import largest, sum_of
from jaxht._newton.standard_form import StandardForm
from jaxht._problem import tuning
from jaxht._termination.errors import measure
from jaxht._termination.rule import TerminationTest


def on_central_path(
    form: StandardForm, test: TerminationTest, gaps: Array, z: Array, rounding: Array
) -> TerminationTest:
    """The bounds' multipliers count as terms of the gradient, and the inequalities as active.

    In place of complementarity, each s·z must be μ, to the tolerance or the gap's rounding.
    """
    problem, at, targets = form.problem, test.at, form.smoothing(False)
    is_smoothed = targets > 0
    lower, upper, of_rows = form.split(jnp.where(is_smoothed, z, 0))
    is_active = jnp.pad(of_rows > 0, (problem.eq.size, 0))
    at = at._replace(
        value=at.value - sum_of(jnp.where(is_smoothed, targets * jnp.log(gaps), 0)),
        lagrangian_gradient=at.lagrangian_gradient - lower + upper,
        constraints=jnp.where(is_active, jnp.minimum(at.constraints, 0), at.constraints),
    )
    found, _ = measure(problem, test.options, test.scaling, at)
    off = (jnp.abs(gaps * z - targets) - tuning.ULPS * rounding * z) / targets
    off = largest(jnp.where(is_smoothed, off, 0), 0)
    errors = test.errors._replace(
        stationarity=jnp.maximum(found.stationarity, off),
        overall=jnp.maximum(found.overall, off),
        side=jnp.where(lower + upper > 0, 0, test.errors.side),
        is_active=test.errors.is_active | (of_rows > 0),
    )
    return test._replace(at=at, errors=errors)
