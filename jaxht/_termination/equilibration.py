"""Sizes for the variables of a planning model that start at zero, from its matrix.

Each row's own value would give them too, but in real models many of those are only rounding.
"""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import any_of, largest
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem import tuning
from jaxht._problem.options import default_tolerances
from jaxht._problem.problem import Problem, unmet


def planning_sizes(
    problem: Problem, jacobian: Jacobian, start: Array, values: Array, known: Array
) -> Array:
    """Where none is `known`: sizes under which the rows and the columns are alike (Ruiz, 2001), and
    which reach the farthest violated constraint, or else a typical limit.

    The Jacobian of curved constraints at zero says less, so it counts only beside linear ones, or
    if some value is plainly rounding.
    """
    width, noise = problem.box.width, 0.0
    if problem.is_linear:  # its sizes need no start, whose zeros may be an earlier solve's rounding
        values = problem.constraints(problem.box.clip(jnp.zeros_like(start)))
        values, noise = trees.finite_or_zero(values), tuning.NOISE
    violations = unmet(problem, values)

    def sweep(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        x, rows = last[:2]
        of_x, of_rows = x * jacobian.column_norms(rows), rows * jacobian.row_norms(x)
        roots = [jnp.sqrt(jnp.where(norms > 0, norms, 1)) for norms in (of_x, of_rows)]
        return x / roots[0], rows / roots[1], of_x, of_rows

    ones: tuple[Array, ...] = (jnp.ones_like(known), jnp.ones_like(values)) * 2
    x, rows, of_x, of_rows = loops.fori_loop(0, tuning.RUIZ_SWEEPS, sweep, ones)
    rows = jnp.where(of_rows > 0, rows, 0)
    widths = jnp.where(width < tuning.INFINITY**0.5, width, 0) / x
    # A capacity far beyond all that the rows demand stands for none, unless that is rounding.
    demand, is_real = largest(violations * rows), largest(violations) > tuning.NOISE
    widths = jnp.where(is_real & (widths > tuning.FAR**3 * demand), 0, widths)
    # A curved inequality that is met may be flat, and would then seem to be very far off.
    lacks = jnp.abs(values) if problem.ineq.program.degree <= 1 else violations
    distances = concatenate([lacks * rows, widths])
    is_clear = distances > problem.eps**tuning.NEGLIGIBLE * largest(distances)
    typical = trees.geometric_mean(jnp.where(is_clear, distances, 0))
    sizes = jnp.minimum(x * jnp.maximum(typical, demand), width)
    has_linear_rows = any(c.size and c.program.degree <= 1 for c in (problem.eq, problem.ineq))
    counts = any_of(is_clear) & (has_linear_rows or any_of((distances > 0) & ~is_clear))
    is_unknown = known <= noise * sizes
    if not problem.is_quadratic_program:  # its objective may bend over a start that is only small
        is_unknown &= known <= default_tolerances(problem.eps)[1]
    return jnp.where(is_unknown & (of_x > 0) & counts, sizes, known)
