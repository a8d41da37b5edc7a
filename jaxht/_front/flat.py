"""The user's problem over one flat vector, and the way back to their pytrees."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._front.arguments import Inputs, Recipe
from jaxht._parts import trees
from jaxht._parts.box import Box, broadcast_box
from jaxht._parts.problem import Options, Problem, default_tolerances, static
from jaxht._parts.result import Multipliers, Result
from jaxht._parts.staged import Staged
from jaxht._parts.trees import Layout, PyTree


def memory_limit() -> int:
    """The most that a result may take: a third of this machine's memory, since it is copied."""
    if not hasattr(os, "sysconf"):
        return 8 * 2**30
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    problem: Problem
    options: Options
    x0: Array
    layout: Layout = static()
    eq_layout: Layout = static()
    ineq_layout: Layout = static()

    @classmethod
    def of(cls, recipe: Recipe, inputs: Inputs) -> "Flat":
        """Trace each of the user's functions, once."""
        layout = Layout.of(inputs.x0)
        x0 = layout.flatten(inputs.x0)
        constants = iter(recipe.constants)
        args = jax.tree.map(
            lambda leaf: next(constants)[1] if leaf is None else leaf,
            inputs.args,
            is_leaf=lambda leaf: leaf is None,
        )
        outputs: dict[str, Layout] = {}

        def stage(name: str, function: Callable[..., Any] | None, is_scalar: bool) -> Staged:
            def flat_function(x: Array) -> Array:
                output = None if function is None else function(layout.unflatten(x), *args)
                _check_output(name, output, is_scalar)
                outputs[name] = Layout.of(output)
                rows = trees.flatten(output, x.dtype)
                return rows.reshape(()) if is_scalar else rows

            return Staged.of(flat_function, x0)

        box = Box(*map(layout.flatten, broadcast_box(inputs.box, inputs.x0)))
        fun = stage("fun", recipe.fun, True)
        eq, ineq = stage("eq", recipe.eq, False), stage("ineq", recipe.ineq, False)
        problem = Problem(fun, eq, ineq, box, recipe.has_bounds, layout.eps)
        options = _options(recipe, inputs, layout, ineq.size)
        if callable(recipe.normaliser):
            normaliser = stage("normaliser", recipe.normaliser, True)
            options = dataclasses.replace(options, normaliser=normaliser)
        return cls(problem, options, x0, layout, outputs["eq"], outputs["ineq"])

    def restore(self, result: Result) -> Result:
        """Give a result over flat vectors the user's structures and dtypes."""
        layout, flat, history = self.layout, result.multipliers, result.history
        if history is not None:
            fields = {name: getattr(history, name) for name in ("x", "nu", "a", "b")}
            shaped = {k: layout.unflatten(v) for k, v in fields.items() if v is not None}
            history = dataclasses.replace(history, **shaped)
        return dataclasses.replace(
            result,
            x=layout.unflatten(result.x),
            active_bounds=layout.split(result.active_bounds),
            multipliers=Multipliers(
                layout.unflatten(flat.bounds),
                self.eq_layout.split(flat.eq),
                self.ineq_layout.split(flat.ineq),
            ),
            history=history,
        )


def _check_output(name: str, output: PyTree, is_scalar: bool) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(output)):
        raise TypeError(f"{name} returns complex numbers; it must be real")
    if is_scalar and not (jax.tree_util.all_leaves([output]) and np.size(output) == 1):
        raise ValueError(f"{name} must return one number, not {jax.tree.map(np.shape, output)}")


def _options(recipe: Recipe, inputs: Inputs, layout: Layout, ineq_count: int) -> Options:
    history_bytes = recipe.history * (4 * layout.size + 4) * layout.dtype.itemsize
    if history_bytes > memory_limit():
        raise ValueError(
            f"history of {recipe.history} rows needs {history_bytes / 2**30:.0f} GiB: "
            "lower max_steps, or pass history=<rows>"
        )
    nu0, warm = inputs.nu0, inputs.multipliers
    if nu0 is not None and Layout.of(nu0).shapes != layout.shapes:
        raise ValueError(f"nu0 has shapes {Layout.of(nu0).shapes}, but x0 has {layout.shapes}")
    if warm is not None:
        warm = Multipliers(*map(layout.flatten, (warm.bounds, warm.eq, warm.ineq)))
        if warm.ineq.size != ineq_count:  # a result for other constraints still gives a start
            warm = None
    aim, tol, feasibility_tol = trees.cast(default_tolerances(layout.eps), layout.dtype)
    if inputs.tol is not None:
        aim = tol = inputs.tol
    return Options(
        aim=aim,
        tol=tol,
        feasibility_tol=feasibility_tol
        if inputs.feasibility_tol is None
        else inputs.feasibility_tol,
        max_steps=inputs.max_steps,
        gamma=inputs.gamma,
        beta=inputs.beta,
        normaliser=inputs.normaliser,
        nu0=None if nu0 is None else layout.flatten(nu0),
        multipliers=warm,
        method=recipe.method,
        gain=recipe.gain,
        curvature=recipe.normaliser if isinstance(recipe.normaliser, str) else None,
        history=recipe.history,
    )
