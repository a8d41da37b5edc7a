"""The user's own problem behind a lifted one: from their start to ours, and back to a result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._inputs.arguments import Inputs
from jaxht._inputs.bounds import broadcast_box
from jaxht._jax import loops, trees
from jaxht._jax.tangents import with_exact_rules
from jaxht._problem import tuning
from jaxht._problem.box import Box
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Problem, static, violation
from jaxht._problem.result import NOT_FEASIBLE, REMARKS, Multipliers, Result, Status
from jaxht._tracing.programs import Lifted


def lifted_inputs(lifted: Lifted, inputs: Inputs) -> Inputs:
    """A warm start gives x, and t follows from it. The new rows have no multipliers to give."""
    box = Box(*broadcast_box(inputs.box, inputs.x0))
    x0 = jax.tree.map(jnp.clip, inputs.x0, *trees.cast_like(box, Box(inputs.x0, inputs.x0)))
    found = with_exact_rules(
        lifted.start.template, inputs.constants, [*jax.tree.leaves(x0), *inputs.args]
    )
    found = loops.varied_like(found, jax.tree.leaves(x0)[0])
    t, lower, upper = jax.tree.unflatten(lifted.start.output.structure, found)
    box = Box((box.lower, lower), (box.upper, upper))
    return inputs._replace(x0=(inputs.x0, t), box=box, multipliers=None)


def lifted_example(lifted: Lifted, example: Inputs) -> Inputs:
    """With any t inside its bounds."""
    output = lifted.start.output
    t = [np.ones(shape, output.dtype) for shape in output.shapes[: len(output.shapes) // 3]]
    return example._replace(x0=(example.x0, t), box=Box(*((side, t) for side in example.box)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnProblem:
    problem: Problem
    is_on_a_box: bool = static()  # whose history has the tuner's fields

    def result_of(self, lifted: Result, options: Options) -> Result:
        """Over flat vectors. A success must hold for the user's functions too."""
        size, given = self.problem.box.lower.size, lifted.multipliers
        value, worst = self._measured(lifted.x)
        rounding = tuning.ULPS * self.problem.eps * trees.total(jnp.abs(lifted.x[size:]))
        allowed = options.feasibility_tol
        if not options.has_feasibility_tol:
            allowed = jnp.maximum(allowed, lifted.violation + rounding)
        loose = jnp.maximum(default_tolerances(self.problem.eps)[1], options.tol)
        is_no_higher = value - lifted.fun <= loose * jnp.maximum(jnp.abs(value), 1) + rounding
        success = lifted.success & (worst <= allowed) & is_no_higher
        return dataclasses.replace(
            lifted,
            x=lifted.x[:size],
            # Only the lifted value has the right derivatives on a kink.
            fun=value + trees.finite_or_zero(lifted.fun - lax.stop_gradient(lifted.fun)),
            success=success,
            status=jnp.where(lifted.success & ~success, Status.STALLED.value, lifted.status),
            violation=worst,
            active_bounds=lifted.active_bounds[:size],
            multipliers=Multipliers(
                given.bounds[:size], given.eq, given.ineq[: self.problem.ineq.size]
            ),
            history=lifted.history and self._history(lifted.history),
            _remark=_on_own_variables(lifted._remark, size),
        )

    def _measured(self, x: Array) -> tuple[Array, Array]:
        def measure(problem: Problem, x: Array) -> tuple[Array, Array]:
            return problem.fun(x), violation(problem, problem.constraints(x))

        return measure(*lax.stop_gradient((self.problem, x[: self.problem.box.lower.size])))

    def _history(self, lifted: Any) -> Any:
        value, worst = lax.map(self._measured, lifted.x)
        x = lifted.x[:, : self.problem.box.lower.size]
        own = dataclasses.replace(lifted, x=x, fun=value, violation=worst)
        if not self.is_on_a_box:
            return own
        none = jnp.full_like(x, jnp.nan)
        return dataclasses.replace(own, nu=none, normaliser=none[:, 0], a=none, b=none)


def _on_own_variables(remark: Any, size: int) -> Array:
    place = jnp.where(remark < 0, NOT_FEASIBLE - 1 - remark, remark // len(REMARKS))
    return jnp.where(place < size, remark, 0)
