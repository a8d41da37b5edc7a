"""What a result tells of its last point: the multipliers, and a remark for the message."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax.reductions import largest
from jaxht._problem import tuning
from jaxht._problem.problem import Problem
from jaxht._problem.result import NOT_FEASIBLE, REMARKS, Multipliers
from jaxht._problem.run import Ending
from jaxht._termination.rule import TerminationTest


def blank_ending(problem: Problem) -> Ending:
    x = jnp.zeros_like(problem.box.lower)
    eq, ineq = (jnp.zeros(part.size, x.dtype) for part in (problem.eq, problem.ineq))
    return Ending(Multipliers(x, eq, ineq), x.astype(jnp.int8), ineq > 0, jnp.int32(0))


def ending_at(
    test: TerminationTest, step: Array, is_minimum: Array, bounds: Array | None = None
) -> Ending:
    """Given Newton's step. By default an active bound takes what is left of the gradient."""
    at, side = test.at, test.errors.side
    bounds = jnp.where(side == 0, 0, at.lagrangian_gradient) if bounds is None else bounds
    multipliers = Multipliers(bounds, *jnp.split(at.multipliers, [test.problem.eq.size]))
    return Ending(multipliers, side, test.errors.is_active, _remark(test, step, is_minimum))


def _remark(test: TerminationTest, step: Array, is_minimum: Array) -> Array:
    """On the first variable that has the most telling of the `REMARKS`.

    At a minimum the objective can fall no further. If Newton's step would still take a variable
    toward infinity, that is where the infimum lies.
    """
    x, size = test.at.x, test.at.x.size
    goes_on = (step / x > tuning.LOOSEST_TOL) | test.errors.is_flat
    runs_off = is_minimum & goes_on & (test.problem.box.room(x, -x) == jnp.inf)
    runs_off &= jnp.abs(x) > tuning.STABLE * test.scaling.first_x
    diverges = ~is_minimum & (jnp.abs(x) > tuning.FAR * test.scaling.first_x)
    has_collapsed = ~is_minimum & test.has_collapsed(tuning.FAR**-2.0)
    kinds = jnp.where(has_collapsed, 2, test.errors.is_flat.astype(jnp.int32))
    kinds = jnp.where(runs_off | diverges, 3, kinds).astype(jnp.int32)
    places = jnp.arange(size, dtype=jnp.int32)
    kind, rest = jnp.divmod(largest(kinds * size + places[::-1], 0), size)
    place = size - 1 - rest
    code = kind + len(REMARKS) * place
    code = jnp.where(is_minimum & (kind == 3), NOT_FEASIBLE - 1 - place, code)
    return jnp.where(test.is_feasible, code, NOT_FEASIBLE)
