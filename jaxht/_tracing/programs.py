"""Tracing the user's functions at every call, and compiling once for each traced structure.

`jax.jit` alone would key on a function's identity: it would go on solving the old problem after
anything that the function reads had changed, and compile again for a new lambda.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxht._inputs import broadcasts, checks, rounding
from jaxht._inputs.arguments import Inputs, Request, Settings
from jaxht._jax import compiler, jaxprs, loops, platforms, precision
from jaxht._jax.jaxprs import is_staging, trace_each
from jaxht._jax.trees import Layout, PyTree, is_traced
from jaxht._sparsity.patterns import Sparsity
from jaxht._tracing import shared_work
from jaxht._tracing.fingerprints import LiveRule
from jaxht._tracing.lifted import with_kinks_lifted
from jaxht._tracing.python_loops import with_loops_vectorised
from jaxht._tracing.templates import Lifter, Template

KEPT_PROGRAMS = 32  # each holds megabytes of machine code
Program = TypeVar("Program")


class Traced(NamedTuple):
    """A function of the leaves of x, then the data in `args`."""

    template: Template
    output: Layout


class Lifted(NamedTuple):
    """What a recipe over x and the new variables t keeps of the user's own problem."""

    fun: Traced
    eq: Traced
    ineq: Traced
    start: Traced  # gives t, and its lower and upper bounds


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that selects a compiled program, apart from the shapes of its inputs."""

    fun: Traced
    eq: Traced
    ineq: Traced
    normaliser: Traced | None
    aux: Traced | None
    settings: Settings
    holds_tracers: bool
    live_rules: tuple[LiveRule, ...] = dataclasses.field(compare=False)
    joint: Traced | None = None  # of the `joined` functions, if they share work
    joined: tuple[str, ...] = ()
    sparsity: Sparsity | None = None
    lifted: Lifted | None = None

    @property
    def constraint_count(self) -> int:
        return self.eq.output.size + self.ineq.output.size

    @property
    def is_interior_point(self) -> bool:
        has_gaps = self.constraint_count > 0 or self.settings.is_smoothed
        return self.settings.method is None and has_gaps

    def compiler_options(
        self, is_small: bool = False, is_quasi_newton: bool = False
    ) -> compiler.Options:
        """The other methods compile soon enough, and gain from what XLA hoists out of loops."""
        usual = compiler.QUICK if self.is_interior_point or is_quasi_newton else {}
        if self.settings.method == "high_order_tuner":
            usual = compiler.WIDE_VECTORS
        return compiler.usable(compiler.QUICKEST if is_small else usual)


_NO_CONSTRAINTS = Traced(Template((), (), (), ()), Layout.of(None))
# Each with what stands in for it when it is not given.
_FUNCTIONS: dict[str, Any] = {
    "fun": None,
    "eq": _NO_CONSTRAINTS,
    "ineq": _NO_CONSTRAINTS,
    "normaliser": None,
    "aux": None,
}


@precision.exact_unless_set()
def trace(
    request: Request, inputs: Inputs, example: Inputs, lifts: bool = False
) -> tuple[Recipe, Inputs]:
    """The recipe, and the inputs that it takes. `example` has the shapes of a single problem."""
    names = [name for name in _FUNCTIONS if getattr(request, name) is not None]
    calls = [functools.partial(request.call, name) for name in names]
    sections = trace_each(calls, example.x0, example.args)
    # Inside `shard_map`, x must vary wherever the problem does, or its gradient would be summed.
    axes = loops.varying_axes(inputs._replace(args=())).union(
        *(
            loops.axes_of(aval)
            for name, (_, output) in zip(names, sections, strict=True)
            for aval in jax.tree.leaves(output)
            if name != "aux"
        )
    )
    if axes:
        sections = trace_each(calls, loops.varied(example.x0, axes), example.args)
        inputs = loops.varied(inputs._replace(args=()), axes)._replace(args=inputs.args)
    for name, call, (jaxpr, output) in zip(names, calls, sections, strict=True):
        label = "residuals" if name == "fun" and request.settings.loss else name
        _check_output(label, output)
        _check_closure(name, jaxpr)
        if name != "aux":
            again = functools.partial(trace_each, [call], example.x0, example.args)
            broadcasts.check_broadcasts(label, jaxpr, len(jax.tree.leaves(example.x0)), again)
            rounding.check_args(label, jaxpr, inputs.args, example.args)
    if not axes:  # a gather would change the types
        sections = with_loops_vectorised(sections, names, len(jax.tree.leaves(example.x0)))
    settings, named = request.settings, dict(zip(names, sections, strict=True))
    lifter = Lifter()
    traced = dict(_FUNCTIONS)
    traced |= {name: _traced(lifter, *section) for name, section in named.items()}
    if lifts and (new := with_kinks_lifted(named, settings, inputs, example)):
        own = traced["fun"], traced["eq"], traced["ineq"]
        traced["lifted"], named = Lifted(*own, _traced(lifter, *new.start)), new.sections
        traced |= {name: _traced(lifter, *section) for name, section in named.items()}
        settings = settings._replace(has_bounds=settings.has_bounds or new.has_bounds)
    if settings.method is None and settings.hessian != "exact":
        traced |= _joint(lifter, named)
    recipe = Recipe(
        **traced,
        settings=settings,
        holds_tracers=lifter.fingerprint.saw_tracer,
        live_rules=tuple(lifter.fingerprint.live_rules),
    )
    inputs = inputs._replace(args=tuple(jax.tree.leaves(inputs.args)), constants=lifter.constants())
    return recipe, jax.tree.map(_snapshot, inputs)


def _traced(lifter: Lifter, section: Any, output: PyTree) -> Traced:
    return Traced(lifter.template(section), Layout.of_shapes(output))


def _joint(lifter: Lifter, sections: dict[str, Any]) -> dict[str, Any]:
    found = shared_work.joined({n: sections[n][0] for n in ("fun", "eq", "ineq") if n in sections})
    if not found:
        return {}
    names, section = found
    output = Layout.of_shapes([sections[name][1] for name in names])
    return {"joint": Traced(lifter.template(section), output), "joined": names}


def _snapshot(leaf: Any) -> Any:
    """JAX may read a NumPy array after the call has returned, when its owner has changed it."""
    if not isinstance(leaf, np.ndarray) and (np.isscalar(leaf) or isinstance(leaf, jax.Array)):
        return leaf
    return np.array(leaf, jax.typeof(leaf).dtype)


def _check_output(name: str, output: PyTree) -> None:
    if name != "aux":
        checks.check_real(name, output)
    if name == "residuals" and not Layout.of_shapes(output).size:
        raise ValueError("residuals returns no numbers")
    if name == "fun" and not (jax.tree_util.all_leaves([output]) and output.size == 1):
        shapes = jax.tree.map(lambda leaf: leaf.shape, output)
        hint = ". To return more beside it, pass has_aux=True." if isinstance(output, tuple) else ""
        hint = hint or ". To fit residuals, use least_squares."
        raise ValueError(f"{name} must return one number, not {shapes}{hint}")


def _check_closure(name: str, jaxpr: Any) -> None:
    for value in jaxprs.closed_over(jaxpr):
        if jaxprs.is_ref(jax.typeof(value)):
            raise TypeError(
                f"{name} uses a Ref that it did not make, and so is no function of its inputs. "
                "Read the Ref first, and use that array: value = ref[...]."
            )
        if jaxprs.has_escaped(value):
            raise TypeError(
                f"{name} uses an array that was computed with JAX during an earlier trace and then "
                "kept, as by functools.cache. Compute it before the solve, or with NumPy."
            )


def is_enclosed(recipe: Recipe, inputs: Inputs) -> bool:
    """Whether a transformation is at work, so that the host cannot run a loop."""
    return recipe.holds_tracers or is_traced(inputs) or is_staging()


@precision.exact_unless_set()  # as when the rules were first traced
def program_for(build: Callable[..., Program], recipe: Recipe, *static: Hashable) -> Program:
    """The cached `build(recipe, *static)`. The oldest are dropped, with their memory.

    A program calls the rules of the function that it was built from whenever it is transformed.
    So it serves only while they do what they did, and never in a jaxpr that the user may keep.
    """
    if recipe.holds_tracers or (recipe.live_rules and is_staging()):
        return build(recipe, *static)
    kept = _cached(build, recipe, platforms.is_on_cpu(), *static)
    if not kept or not all(rule.is_unchanged() for rule in kept["rules"]):
        kept.update(program=build(recipe, *static), rules=recipe.live_rules)
    return kept["program"]


@functools.lru_cache(KEPT_PROGRAMS)
def _cached(*key: Hashable) -> dict[str, Any]:
    return {}
