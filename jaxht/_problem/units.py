"""The sizes by which a solve measures everything. `_solve/survey` chooses them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax.reductions import largest
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem, violation

ROW_ROUNDING = 4  # rounding errors that a row may be off by, so that a method has room to aim


class Units(NamedTuple):
    """Each scales with what it measures, so a ratio to it does not depend on the user's units."""

    x: Array  # a move that changes the objective, or some row, by about its own unit
    fun: Array
    stretch: Array  # `x` up to a common factor, and all ones unless it is very uneven
    # The verdict's, which are finer: a weak variable has a large unit, yet must be accurate.
    lengths: Array  # what each variable's error is compared with
    stiffness: Array  # |H|·lengths: how much its gradient changes over those lengths
    rows: Array  # the same for each row's value
    row_noise: Array  # measured rounding errors
    reach: Array  # the largest size that each variable has had

    @classmethod
    def unknown(cls, problem: Problem) -> "Units":
        ones = jnp.ones_like(problem.box.lower)
        rows = jnp.ones(problem.eq.size + problem.ineq.size, ones.dtype)
        return cls(ones, ones[0], ones, ones, 0 * ones, rows, 0 * rows, 0 * ones)

    def size_of(self, x: Array) -> Array:
        """The size of x as one number: its largest entry in units, and at least 1."""
        return jnp.maximum(largest(jnp.abs(x) / self.x), 1)

    def rounding(self, term_sizes: Array, eps: float) -> Array:
        """The rounding error of rows whose terms have these sizes."""
        return jnp.maximum(eps * jnp.maximum(term_sizes, self.rows), self.row_noise)

    def tolerances(self, rounding: Array, options: Options) -> Array:
        """How far each row may be violated: `feasibility_tol`, and that share of a small row."""
        wanted = options.feasibility_tol * jnp.minimum(self.rows, 1)
        reachable = jnp.maximum(wanted, ROW_ROUNDING * rounding)
        if options.has_feasibility_tol:
            return jnp.minimum(reachable, options.feasibility_tol)
        return reachable

    def violation_share(self, eq: Array, ineq: Array, rounding: Array, options: Options) -> Array:
        """The worst violation of a row over its tolerance. Feasible is at most 1."""
        shares = jnp.concatenate([eq, ineq]) / self.tolerances(rounding, options)
        return violation(shares[: eq.size], shares[eq.size :])
