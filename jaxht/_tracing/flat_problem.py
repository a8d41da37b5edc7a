"""The user's problem over one flat vector, and the way back to their pytrees."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._inputs.arguments import Inputs, Settings
from jaxht._inputs.bounds import broadcast_box
from jaxht._jax import trees
from jaxht._jax.trees import Layout
from jaxht._problem import tuning
from jaxht._problem.box import Box
from jaxht._problem.fit import Fit
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Problem, Smoothing, static
from jaxht._problem.result import Multipliers, Result
from jaxht._problem.staged import Staged
from jaxht._solve import covariance
from jaxht._solve.failed_lanes import at_solution
from jaxht._solve.loop import Solution
from jaxht._tracing.own_problem import OwnProblem, lifted_inputs
from jaxht._tracing.programs import Recipe, Traced

COVARIANCE_COPIES = 8  # of its matrices, for the Jacobian, the basis and the decomposition
MEMORY_LIMIT = 8 * 2**30  # bytes of one result, which is held up to three times while it is made


def flat_function(
    function: Traced, layout: Layout, args: Any, constants: Any
) -> Callable[[Array], Array]:
    def call(x: Array) -> Array:
        leaves = [*jax.tree.leaves(layout.unflatten(x)), *args]
        return trees.flatten(function.template(constants, leaves), x.dtype)

    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    problem: Problem
    options: Options
    x0: Array
    own: OwnProblem | None  # if `problem` has its kinks lifted
    aux_data: Any  # its constants and args
    aux: Traced | None = static()
    layout: Layout = static()
    eq_layout: Layout = static()
    ineq_layout: Layout = static()
    fun_layout: Layout = static()
    has_covariance: bool = static()

    @classmethod
    def of(cls, recipe: Recipe, inputs: Inputs) -> "Flat":
        seen, layout, own = recipe, Layout.of(inputs.x0), None
        if lifted := recipe.lifted:
            functions = {name: getattr(lifted, name) for name in ("fun", "eq", "ineq")}
            seen = dataclasses.replace(recipe, **functions, joint=None, joined=(), sparsity=None)
            problem = _problem(seen, inputs)
            own = OwnProblem(problem, not (problem.is_constrained or recipe.settings.is_smoothed))
            inputs = lifted_inputs(lifted, inputs)
        problem, whole = _problem(recipe, inputs), Layout.of(inputs.x0)
        problem = dataclasses.replace(problem, auxiliaries=whole.size - layout.size)
        if inputs.smoothing is not None:  # the limits that stand for kinks get none
            sizes = (layout.size, whole.size), (seen.ineq.output.size, problem.ineq.size)
            parts = (jnp.where(np.arange(every) < own, inputs.smoothing, 0) for own, every in sizes)
            problem = dataclasses.replace(problem, smoothing=Smoothing(*parts))
        options = _options(recipe.settings, inputs, whole, problem.ineq.size)
        if recipe.normaliser is not None:
            options = dataclasses.replace(options, normaliser=_staged(recipe, inputs, "normaliser"))
        if has_covariance := recipe.settings.covariance:
            _check_covariance_fits(layout, recipe.constraint_count + recipe.fun.output.size)
        x0, aux_data = whole.flatten(inputs.x0), recipe.aux and (inputs.constants, inputs.args)
        layouts = layout, seen.eq.output, seen.ineq.output, seen.fun.output
        return cls(problem, options, x0, own, aux_data, recipe.aux, *layouts, has_covariance)

    def result_of(self, solution: Solution) -> Result:
        result = self.unflatten(solution.result)
        if not self.has_covariance:
            return result
        given = result.success, self.problem, solution
        matrix, errors = at_solution(covariance.covariance_of, *given)
        errors = self.layout.unflatten(errors)
        return dataclasses.replace(result, covariance=matrix, standard_errors=errors)

    def unflatten(self, result: Result) -> Result:
        """Give a result over flat vectors the user's structures and dtypes."""
        result = self.own.result_of(result, self.options) if self.own else result
        layout, flat, history = self.layout, result.multipliers, result.history
        if history is not None:
            fields = {name: getattr(history, name) for name in ("x", "nu", "a", "b")}
            shaped = {k: layout.unflatten(v) for k, v in fields.items() if v is not None}
            history = dataclasses.replace(history, **shaped)
        x, fit = layout.unflatten(result.x), (self.own or self).problem.fit
        residuals: Any = fit and at_solution(
            Staged.__call__, result.success, fit.residuals, result.x
        )
        return dataclasses.replace(
            result,
            x=x,
            aux=self._aux_at(x, result.success),
            residuals=fit and self.fun_layout.split(residuals),
            active_bounds=layout.split(result.active_bounds),
            multipliers=Multipliers(
                layout.unflatten(flat.bounds),
                self.eq_layout.split(flat.eq),
                self.ineq_layout.split(flat.ineq),
            ),
            history=history,
        )

    def _aux_at(self, x: Any, success: Array) -> Any:
        if self.aux is None:
            return None
        constants, args = self.aux_data
        leaves = at_solution(self.aux.template, success, constants, [*jax.tree.leaves(x), *args])
        return jax.tree.unflatten(self.aux.output.structure, leaves)


def _staged(
    recipe: Recipe, inputs: Inputs, name: str, pattern: Any = None, joint: Staged | None = None
) -> Staged:
    function, layout = getattr(recipe, name), Layout.of(inputs.x0)
    flat = flat_function(function, layout, inputs.args, inputs.constants)
    size = function.output.size
    shape = () if name in ("fun", "normaliser") and size == 1 else (size,)
    whole = joint if name in recipe.joined else None
    return Staged.of(lambda x: flat(x).reshape(shape), layout.flatten(inputs.x0), pattern, whole)


def _problem(recipe: Recipe, inputs: Inputs) -> Problem:
    layout, sparsity, fit = Layout.of(inputs.x0), recipe.sparsity, None
    x0, stage = layout.flatten(inputs.x0), functools.partial(_staged, recipe, inputs)
    box = Box(*map(layout.flatten, broadcast_box(inputs.box, inputs.x0)))
    joint = stage("joint") if recipe.joint and not sparsity else None
    eq, ineq = (stage(name, getattr(sparsity, name, None), joint) for name in ("eq", "ineq"))
    if loss := recipe.settings.loss:
        flat = flat_function(recipe.fun, layout, inputs.args, inputs.constants)
        whole = joint if "fun" in recipe.joined else None
        residuals = Staged.of(flat, x0, sparsity and sparsity.residuals, whole)
        fit = Fit(residuals, inputs.f_scale, loss)
        fun = Staged.of(lambda x: fit.value(flat(x)), x0, part_of=residuals)
    else:
        fun = stage("fun", None, joint)
    given = recipe.settings.has_bounds, layout.eps, sparsity, joint, recipe.joined if joint else ()
    problem = Problem(fun, eq, ineq, box, *given, fit)
    # Without forward mode, its Hessian is taken in reverse mode twice.
    return problem if problem.has_forward_mode else problem.transposable()


def _check_covariance_fits(layout: Layout, rows: int) -> None:
    needed = COVARIANCE_COPIES * layout.size * (layout.size + rows) * layout.dtype.itemsize
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"covariance of {layout.size:,} variables needs {needed / 2**30:.0f} GiB of dense "
            "matrices: leave it out"
        )


def _options(settings: Settings, inputs: Inputs, layout: Layout, ineq_count: int) -> Options:
    history_bytes = settings.history * (4 * layout.size + 4) * layout.dtype.itemsize
    if history_bytes > MEMORY_LIMIT:
        raise ValueError(
            f"history of {settings.history} rows needs {history_bytes / 2**30:.0f} GiB: "
            "lower max_steps, or pass history=<rows>"
        )
    nu0, warm = inputs.nu0, inputs.multipliers
    if nu0 is not None and Layout.of(nu0).shapes != layout.shapes:
        raise ValueError(f"nu0 has shapes {Layout.of(nu0).shapes}, but x0 has {layout.shapes}")
    if warm is not None:
        warm = Multipliers(*map(layout.flatten, (warm.bounds, warm.eq, warm.ineq)))
        if warm.ineq.size != ineq_count:  # a result for other constraints still gives a start
            warm = None
    aim, _, feasibility_tol = trees.cast(default_tolerances(layout.eps), layout.dtype)
    has_tol, has_feasibility_tol = inputs.tol is not None, inputs.feasibility_tol is not None
    tol = inputs.tol if has_tol else aim
    return Options(
        tol=tol,
        relative_tol=jnp.minimum(tol, jnp.maximum(aim, tuning.LOOSEST_TOL)),
        feasibility_tol=inputs.feasibility_tol if has_feasibility_tol else feasibility_tol,
        has_tol=has_tol,
        has_feasibility_tol=has_feasibility_tol,
        max_steps=inputs.max_steps,
        gamma=inputs.gamma,
        beta=inputs.beta,
        normaliser=inputs.normaliser,
        nu0=None if nu0 is None else layout.flatten(nu0),
        multipliers=warm,
        method=settings.method,
        gain=settings.gain,
        curvature=settings.curvature,
        history=settings.history,
        verbose=settings.verbose,
        hessian=settings.hessian,
    )
