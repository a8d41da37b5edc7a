"""An optax loop's `eq` and `ineq`, as a reduced problem that compiled steps run on.

They are traced at every update, like the functions of `minimize`, so a loop without `jit` compiles
once and still sees every change. The state keeps no factor, so a checkpoint suits any back end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._feasible.feasible_set import FeasibleSet, LinearFactor, Tolerances
from jaxht._inputs import checks
from jaxht._inputs.arguments import Inputs, Request, Settings, split_args
from jaxht._inputs.bounds import broadcast_box, read_bounds
from jaxht._inputs.pandas.labelled_arguments import read_loop_args
from jaxht._jax import jaxprs, precision, trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.modes import has_constant_jacobian
from jaxht._jax.shardings import gathered, on_mesh_of, sharded_like
from jaxht._jax.trees import Layout, Part, PyTree
from jaxht._optax.keywords import is_masked, keywords_of
from jaxht._optax.parameters import without_halves
from jaxht._problem import tuning
from jaxht._problem.box import Box
from jaxht._problem.options import default_tolerances
from jaxht._problem.problem import Problem
from jaxht._problem.staged import Staged
from jaxht._termination.errors import aim_for
from jaxht._tracing.find_sparsity import with_sparsity
from jaxht._tracing.flat_problem import flat_function
from jaxht._tracing.programs import Recipe, program_for, trace
from jaxht._tuner.reduced_problem import ReducedProblem


class Constraints(NamedTuple):
    """What the user gave."""

    eq: Callable[..., Any] | None
    ineq: Callable[..., Any] | None
    args: Any
    bounds: Any
    gain: str
    names: list[str]  # of the functions' arguments after the parameters

    @classmethod
    def read(cls, eq: Any, ineq: Any, args: Any, bounds: Any, gain: str) -> "Constraints | None":
        for name, function in (("eq", eq), ("ineq", ineq)):
            if isinstance(function, Array):  # what it returned, when it was taken for a schedule
                hint = "With optax.inject_hyperparams, name it in static_args."
                raise TypeError(f"{name} must be a function, not an array. {hint}")
        names = keywords_of(eq) + keywords_of(ineq)
        eq = None if eq is None else checks.named_constraint("eq", eq)
        ineq = None if ineq is None else checks.named_constraint("ineq", ineq)
        if eq or ineq:
            return cls(eq, ineq, args, bounds, gain, names)
        if not isinstance(args, tuple) or args:
            raise ValueError("constraint_args needs eq or ineq")
        return None

    @precision.exact_unless_set()
    def traced(self, params: PyTree, args: Any = None) -> "TracedConstraints":
        """With this update's `constraint_args`, or else the first ones."""
        args, dtype = self.args if args is None else args, trees.working_dtype(params)
        args = read_loop_args(args if isinstance(args, tuple) else (args,), self.bounds)
        data, fixed = split_args(args, dtype)
        # In half precision the constraints' own rounding would hide a violation.
        given, params = params, without_halves(params)
        settings = Settings(self.bounds is not None, "high_order_tuner", self.gain)
        request = Request(lambda *_: 0.0, settings, fixed, self.eq, self.ineq)
        part = Part.at(params, _touched(request, gathered(params), data) or [0])

        def of_part(function: Any) -> Any:
            def call(leaves: list[Array], *rest: Any) -> Any:
                whole = part.with_leaves(gathered(jax.tree.map(jnp.zeros_like, params)), leaves)
                return gathered(function(whole, *rest))

            return function and call

        box = Box(*map(part.leaves, read_bounds(self.bounds, given)))
        inputs = Inputs(gathered(part.leaves(params)), data, gathered(box))
        request = request._replace(eq=of_part(self.eq), ineq=of_part(self.ineq))
        recipe, traced = trace(request, inputs, inputs)
        if not recipe.constraint_count:  # one constraint that always holds
            return self._replace(eq=lambda *_: 0.0).traced(given, args)
        recipe = with_sparsity(recipe, traced, traced)
        whole = _GatheredPart.at(jax.eval_shape(lambda: trees.cast(params, dtype)), part.places)
        plan, traced = _Plan(whole, part.layout, Layout.of(given).eps), traced._replace(x0=None)
        constant = _constant(recipe, plan, traced) if jaxprs.is_staging() else None
        return TracedConstraints(recipe, plan, traced, constant)


def _touched(request: Request, params: PyTree, data: tuple[Any, ...]) -> list[int]:
    """The places of the leaves that the constraints depend on."""
    names = [name for name in ("eq", "ineq") if getattr(request, name)]
    try:
        closed = jax.make_jaxpr(lambda p: [request.call(name, p, data) for name in names])(params)
    except Exception as error:
        if is_masked(params):
            message = "Under optax.masked, eq and ineq get only the unmasked parameters."
            raise ValueError(message) from error
        if isinstance(error, TypeError) and "positional argument" in str(error):
            raise TypeError(
                "eq and ineq are called as (params, *constraint_args), with "
                f"{len(data)} constraint_args here. Pass constraint_args when you make the tuner."
            ) from error
        raise
    return np.flatnonzero(jaxprs.used_inputs(closed)).tolist()


class _GatheredPart(Part):
    """Its vector is whole on each device, while the other leaves stay sharded."""

    def of(self, tree: PyTree) -> Array:
        return self.layout.flatten(gathered(self.leaves(tree)))

    def into(self, tree: PyTree, vector: Array) -> PyTree:
        return sharded_like(super().into(tree, vector), tree)


class _Plan(NamedTuple):
    part: Part  # of parameters in the working dtype
    layout: Layout  # of those leaves as eq and ineq get them
    eps: float


class TracedConstraints(NamedTuple):
    recipe: Recipe
    plan: _Plan
    inputs: Inputs
    constant: LinearFactor | None
    shares: PyTree = None  # of the rate, which are the projections' inverse metric

    def run(self, step: Callable[..., Any], box: Box | None, *arrays: Any, **static: Any) -> Any:
        """`step(reduced, *arrays, **static)`, compiled."""
        program = program_for(_build, self.recipe, self.plan, step, tuple(static.items()))
        return program(self.inputs, self.constant, (box, self.shares), arrays)


def _build(recipe: Recipe, plan: _Plan, step: Callable[..., Any], static: Any) -> Any:
    @jax.custom_jvp
    @precision.exact()
    def run(inputs: Inputs, constant: LinearFactor | None, whole: Any, arrays: Any) -> Any:
        (box, shares), units = whole, None
        with on_mesh_of((inputs, arrays)):
            if shares is not None:
                own = zip(gathered(plan.part.leaves(shares)), plan.layout.shapes, strict=True)
                units = plan.part.layout.flatten([jnp.broadcast_to(*pair) for pair in own])
                units, constant = jnp.sqrt(units), None
            feasible = _feasible_set(recipe, plan, inputs, constant, units)
            due, gain = jnp.bool_(True), recipe.settings.gain
            reduced = ReducedProblem(feasible, plan.part, box, plan.eps, due, gain, False, shares)
            return step(reduced, *arrays, **dict(static))

    @run.defjvp
    def _(*_: Any) -> Any:
        raise TypeError(
            "An optax loop with eq or ineq cannot be differentiated. Differentiate "
            "jaxht.minimize, or a loop on jaxht.Reduction."
        )

    return jax.jit(run)


def _staged(recipe: Recipe, plan: _Plan, inputs: Inputs, name: str) -> Staged:
    function = flat_function(getattr(recipe, name), plan.layout, inputs.args, inputs.constants)
    like = jnp.zeros(plan.layout.size, plan.part.layout.dtype)
    return Staged.of(function, like, getattr(recipe.sparsity, name, None))


def _feasible_set(
    recipe: Recipe, plan: _Plan, inputs: Inputs, constant: Any = None, units: Array | None = None
) -> FeasibleSet:
    like = plan.layout.split(jnp.zeros(plan.layout.size))
    box = Box(*map(plan.part.layout.flatten, broadcast_box(inputs.box, like)))
    fun, eq, ineq = (_staged(recipe, plan, inputs, name) for name in ("fun", "eq", "ineq"))
    has_bounds = recipe.settings.has_bounds
    problem = Problem(fun, eq, ineq, box, has_bounds, plan.layout.eps, recipe.sparsity)

    def compact(given: list[Array], flat: Array) -> Array:
        return jnp.asarray(given[0], flat.dtype) if len(given) == 1 and not given[0].ndim else flat

    tolerances = functools.partial(_tolerances, problem.eps)
    return FeasibleSet(problem, tolerances, units, constant, Box(*map(compact, inputs.box, box)))


def _tolerances(eps: float, term_sizes: Array, norms: Array) -> Tolerances:
    """As for a solve. A loop has no units, so a size is that of the terms or of the slope."""
    rounding, tol = eps * term_sizes, default_tolerances(eps)[2]
    wanted = tol * jnp.minimum(jnp.maximum(term_sizes, norms), 1)
    most = jnp.maximum(wanted, tuning.FEW_ULPS * rounding)
    return Tolerances(rounding, jnp.minimum(aim_for(rounding, most), tol / 2), most)


@precision.exact()
def _constant(recipe: Recipe, plan: _Plan, inputs: Inputs) -> LinearFactor | None:
    """Factorise linear constraints while the user's step is being compiled, if their data allow."""

    def constraints(x: Array, args: Any) -> Array:
        given = inputs._replace(args=args)
        return concatenate([_staged(recipe, plan, given, name)(x) for name in ("eq", "ineq")])

    if trees.is_traced((inputs.constants, inputs.box)) or recipe.holds_tracers:
        return None
    like = jnp.zeros(plan.layout.size, plan.part.layout.dtype)
    if not has_constant_jacobian(constraints, like, inputs.args):
        return None
    known = inputs._replace(args=tuple(np.zeros(a.shape, a.dtype) for a in inputs.args))
    return program_for(_build_constant, recipe, plan).lower(known).compile()(known)


def _build_constant(recipe: Recipe, plan: _Plan) -> Any:
    def factorise(inputs: Inputs) -> LinearFactor | None:
        with on_mesh_of(inputs):
            return _feasible_set(recipe, plan, inputs).constant

    return jax.jit(factorise)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedLoss:
    """A `value_fn` that can be passed to a compiled step."""

    constants: Any
    recipe: Recipe = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, loss: Callable[[PyTree], Array], params: PyTree) -> "TracedLoss":
        inputs = Inputs(trees.cast_like(params, params), (), Box(None, None))
        recipe, inputs = trace(Request(loss, Settings()), inputs, inputs)
        return cls(inputs.constants, recipe)

    def __call__(self, params: PyTree) -> Array:
        template = self.recipe.fun.template
        pairs = zip(jax.tree.leaves(params), template.signature, strict=True)
        return template(self.constants, [leaf.astype(like.dtype) for leaf, like in pairs])[0]
