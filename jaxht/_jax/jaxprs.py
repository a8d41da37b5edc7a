"""Reading jaxprs and binding their equations, in every JAX version that we support."""

import itertools
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core, linear_util
from jax.interpreters import partial_eval

from jaxht._jax.loops import axes_of
from jaxht._jax.primitives import enable_x64

Equation = Any
Jaxpr = Any

_boundary_p = core.Primitive("jaxht_next_function")
_boundary_p.multiple_results = True
_boundary_p.def_abstract_eval(lambda *_: [])
_TRACED_FOR = jax.api_util.debug_info("jaxht", lambda: None, (), {})._replace(
    func_src_info="fun, eq or ineq", arg_names=None, result_paths=None
)
_UNMAPPED = frozenset([
    "cond", "while", "pure_callback", "ffi_call", "custom_vmap_call",
    "random_bits", "random_split", "random_fold_in", "rng_bit_generator",  # `rbg` keys draw anew
])  # fmt: skip
_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def once_for_each(function: Callable[[Jaxpr], Any]) -> Callable[[Jaxpr], Any]:
    """Keep the function's result for as long as the jaxpr lives."""
    kept: Any = weakref.WeakKeyDictionary()

    def recalled(jaxpr: Jaxpr) -> Any:
        if jaxpr not in kept:
            kept[jaxpr] = function(jaxpr)
        return kept[jaxpr]

    return recalled


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _JAXPRS)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def is_ref(aval: Any) -> bool:
    return hasattr(aval, "inner_aval")


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    return list(filter(is_jaxpr, jax.tree.leaves(equation.params, is_leaf=is_jaxpr)))


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """The equations and the constants, which JAX keeps in one object or two by version."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


class Section(NamedTuple):
    """One function's share of a jaxpr, with the attributes of a jaxpr that we read."""

    constvars: Sequence[Any]
    consts: Sequence[Any]
    invars: Sequence[Any]
    eqns: Sequence[Equation]
    outvars: Sequence[Any]


def trace_each(functions: Sequence[Callable[..., Any]], *example: Any) -> list[tuple[Section, Any]]:
    """Each function's jaxpr, and the shapes of its outputs.

    This runs at every call of a solver, and `jax.make_jaxpr` takes longer to start than a small
    function takes to trace. So there is one trace, by the tracer beneath it.
    """
    leaves, structure = jax.tree.flatten(example)
    shapes: list[Any] = []

    def call_each(*copies: Any) -> list[Any]:
        outputs = []
        for index, function in enumerate(functions):
            inputs = copies[index * len(leaves) :][: len(leaves)]
            if index:
                _boundary_p.bind(inputs[0])
            output = function(*jax.tree.unflatten(structure, inputs))
            shapes.append(jax.tree.map(jax.typeof, output))
            outputs += jax.tree.leaves(output)
        return outputs

    jaxpr, _, consts = partial_eval.trace_to_jaxpr_dynamic(
        linear_util.wrap_init(call_each, debug_info=_TRACED_FOR),
        [jax.typeof(leaf) for leaf in leaves] * len(functions),
    )
    groups: list[list[Equation]] = [[]]
    for equation in jaxpr.eqns:
        if equation.primitive is _boundary_p:
            groups.append([])
        else:
            groups[-1].append(equation)
    # Newer versions count constants among the inputs until their values are attached.
    invars, outvars, sections = iter([*jaxpr.constvars, *jaxpr.invars]), iter(jaxpr.outvars), []
    constvars = list(itertools.islice(invars, len(consts)))
    for equations, shape in zip(groups, shapes, strict=True):
        inputs = list(itertools.islice(invars, len(leaves)))
        outputs = [next(outvars) for _ in jax.tree.leaves(shape)]
        sections.append((Section(constvars, consts, inputs, equations, outputs), shape))
    return sections


def evaluate(jaxpr: Jaxpr, consts: Sequence[Any], *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, consts, *inputs)


def with_constants_as_inputs(jaxpr: Jaxpr) -> Jaxpr:
    """Newer versions attach their values, and a jaxpr that is kept would then keep tracers."""
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def used_inputs(closed: Jaxpr, outputs: float = np.inf) -> list[bool]:
    """Which inputs the first so many outputs depend on."""
    jaxpr = opened(closed)[0]
    are_wanted = [place < outputs for place in range(len(jaxpr.outvars))]
    used = partial_eval.dce_jaxpr_consts(jaxpr, are_wanted)[-1]
    return list(used)


def bind(equation: Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply one equation to new inputs."""
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*functions, *inputs, **params)
    return outputs if equation.primitive.multiple_results else [outputs]


def replayed(section: Section, inputs: Sequence[Any]) -> list[Any]:
    """Its outputs for new inputs."""
    return propagate(section, inputs, bind, lambda value: value, lambda _: None)


def primitive_names(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in opened(jaxpr)[0].eqns:
        yield equation.primitive.name
        for inner in inner_jaxprs(equation):
            yield from primitive_names(inner)


def propagate(
    closed: Jaxpr,
    inputs: Sequence[Any],
    rule: Callable[[Equation, list[Any]], Sequence[Any]],
    of_constant: Callable[[Any], Any],
    called: Callable[[Equation], Jaxpr | None] | None = None,
) -> list[Any]:
    """What `rule` says of the outputs, given this of the inputs. It sees inside plain calls."""
    jaxpr, consts = opened(closed)
    known = dict(zip(jaxpr.constvars, map(of_constant, consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [of_constant(atom.val) if is_literal(atom) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if body := (called or _called)(equation):
            outputs: Sequence[Any] = propagate(body, operands, rule, of_constant)
        else:
            outputs = rule(equation, operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _called(equation: Equation) -> Jaxpr | None:
    return equation.params["jaxpr"] if is_jit(equation) else equation.params.get("call_jaxpr")


def has_shape(jaxpr: Jaxpr, holds: Callable[[tuple[int, ...]], bool]) -> bool:
    """Whether it computes such an array, itself or in a plain call."""
    return any(
        has_shape(body, holds)
        if (body := _called(equation))
        else any(holds(getattr(var.aval, "shape", ())) for var in equation.outvars)
        for equation in opened(jaxpr)[0].eqns
    )


def is_arithmetic(equation: Equation) -> bool:
    """Whether it has no body, and runs no code of the user's."""
    is_call = equation.primitive.name in ("pure_callback", "ffi_call") or inner_jaxprs(equation)
    return not equation.effects and not is_call


def computed(equation: Equation, inputs: Sequence[Any], dtypes: dict[Any, Any]) -> list[np.ndarray]:
    """Its results now, even inside a trace, with each dtype replaced as `dtypes` says."""

    def replaced(value: Any) -> Any:
        return dtypes.get(value, value) if isinstance(value, np.dtype) else value

    pairs = zip(inputs, equation.invars, strict=True)
    arrays = [np.asarray(value, replaced(atom.aval.dtype)) for value, atom in pairs]
    equation = equation.replace(params={k: replaced(v) for k, v in equation.params.items()})
    with jax.ensure_compile_time_eval(), enable_x64(), jax.debug_nans(False), jax.debug_infs(False):
        return list(map(np.asarray, bind(equation, arrays)))


def is_harmless(jaxpr: Jaxpr) -> bool:
    """Whether it ends on any inputs, and nothing outside it can tell that it has run."""
    names = set(primitive_names(jaxpr))
    return not jaxpr.effects and names.isdisjoint(("while", "pure_callback", "ffi_call"))


def is_mappable(equation: Equation) -> bool:
    """Whether under `vmap` each lane would run just what it runs alone."""
    names = {equation.primitive.name}.union(*map(primitive_names, inner_jaxprs(equation)))
    return not equation.effects and names.isdisjoint(_UNMAPPED)


def largest_array(jaxpr: Jaxpr) -> int:
    """The most entries that any equation reads or writes, times the passes of scans around it."""

    def of(equation: Equation) -> int:
        inner = inner_jaxprs(equation)
        passes = equation.params["length"] if equation.primitive.name == "scan" else 1
        own = [getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars)]
        return max([*own, *(passes * largest_array(body) for body in inner)], default=0)

    return max(map(of, opened(jaxpr)[0].eqns), default=0)


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, even if no argument shows it."""
    return isinstance(checkpoint_name(np.int32(0), "jaxht: a probe"), jax.core.Tracer)


def closed_over(section: Section) -> list[Any]:
    """What it uses that is not a plain array: tracers and Refs."""
    pairs = zip(section.constvars, section.consts, strict=True)
    odd = {id(v): c for v, c in pairs if is_ref(v.aval) or isinstance(c, jax.core.Tracer)}
    atoms = itertools.chain(section.outvars, *(e.invars for e in section.eqns)) if odd else ()
    return [odd.pop(id(atom)) for atom in atoms if id(atom) in odd]


def has_escaped(tracer: Any) -> bool:
    """Whether the trace that made it has ended. Under `jit`, JAX notices that only later."""
    try:
        checkpoint_name(tracer, "jaxht: a probe")
    except jax.errors.UnexpectedTracerError:
        return True
    return False


def is_jit(equation: Equation) -> bool:
    return equation.primitive is core.primitives.jit_p


def _file_of(jaxpr: Jaxpr) -> str:
    return (opened(jaxpr)[0].debug_info.func_src_info or "").partition(" at ")[2]


def is_written_in_jax(jaxpr: Jaxpr) -> bool:
    return _file_of(jaxpr).startswith(_JAX_FOLDER)


def library_name(equation: Equation) -> str | None:
    """Of the function that it calls, if that is JAX's own."""
    body = _called(equation)
    return opened(body)[0].debug_info.func_name if body and is_written_in_jax(body) else None


def only_prints(equation: Equation) -> bool:
    return all("Debug" in type(effect).__name__ for effect in equation.effects)


def is_our_call(equation: Equation) -> bool:
    """Whether this is a `jit` inside jaxht, whose jaxpr is the same object at each call."""
    return is_jit(equation) and _file_of(equation.params["jaxpr"]).startswith(_OUR_FOLDER)


def is_library_call(equation: Equation) -> bool:
    """Whether this is a `jit` inside JAX with no body of the user's, nor inlined ones."""
    if not is_jit(equation) or equation.params["name"] == "_piecewise":
        return False
    return is_written_in_jax(equation.params["jaxpr"]) and _is_from_jax(equation.params["jaxpr"])


@once_for_each
def _is_from_jax(jaxpr: Jaxpr) -> bool:
    inner = (body for equation in opened(jaxpr)[0].eqns for body in inner_jaxprs(equation))
    return (is_written_in_jax(jaxpr) or not _file_of(jaxpr)) and all(map(_is_from_jax, inner))


def scan_operands(equation: Equation) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried."""
    if "ft_in" in equation.params:
        constants, carried, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]


def mapped_scan_body(equation: Equation) -> Jaxpr | None:
    """The body for all steps at once, with a leading axis on its carries and rows, or None."""
    body, consts = opened(equation.params["jaxpr"])
    if not only_prints(equation):
        return None
    shared, length = scan_operands(equation)[0], equation.params["length"]
    axes = [None if index < shared else 0 for index in range(len(body.invars))]
    shapes = [
        shaped(var.aval, (length,) * (axis == 0) + var.aval.shape)
        for var, axis in zip(body.invars, axes, strict=True)
    ]
    mapped = jax.vmap(lambda *inputs: evaluate(body, consts, *inputs), axes, axis_size=length)
    try:
        return jax.make_jaxpr(mapped)(*shapes)
    except NotImplementedError:  # a primitive or a callback without a rule for `vmap`
        return None


def shaped(aval: Any, shape: tuple[int, ...] | None = None) -> jax.ShapeDtypeStruct:
    """A stand-in for an array. Inside `shard_map`, it varies over the same axes."""
    name = "manual_axis_type" if hasattr(aval, "manual_axis_type") else "vma"
    varying = {name: getattr(aval, name)} if axes_of(aval) else {}
    if varying:
        varying["sharding"] = aval.sharding.update(spec=jax.sharding.PartitionSpec())
    return jax.ShapeDtypeStruct(aval.shape if shape is None else shape, aval.dtype, **varying)


def checkpointed(equation: Equation) -> tuple[Jaxpr, Any] | None:
    """The body and the policy of a plain `jax.checkpoint`, with or without `jax_remat3`."""
    params = equation.params
    if type(params.get("_prim")).__name__ == "RematTraced":
        params = params["_prim"].params
    elif equation.primitive.name != "remat2" or params["differentiated"]:
        return None
    return (params["jaxpr"], params["policy"]) if params.get("prevent_cse", True) is True else None


def callee(equation: Equation) -> tuple[Jaxpr, Sequence[int]] | None:
    """A jaxpr that computes what this equation does, and the operands that it takes."""
    name, params, everything = equation.primitive.name, equation.params, range(len(equation.invars))
    if is_jit(equation) or name in ("remat2", "checkpoint"):
        return params["jaxpr"], everything
    if checkpoint := checkpointed(equation):
        return checkpoint[0], everything
    if name in ("closed_call", "custom_jvp_call", "custom_vjp_call"):
        return params["call_jaxpr"], everything
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        first = counts.matvec + counts.vecmat
        solved = [*everything[first : first + counts.solve], *everything[sum(counts) :]]
        return params["jaxprs"].solve, solved
    if name == "bcoo_dot_general" and equation.invars[1].aval.shape[1:] == (2,):
        (contracted, other), batched = params["dimension_numbers"]
        if len(contracted) == 1 and not batched[0] and equation.invars[0].aval.ndim == 1:
            return _bcoo_product(equation, contracted[0], other[0]), everything
    return None


def _bcoo_product(equation: Equation, axis: int, other_axis: int) -> Jaxpr:
    """It has the dependences of a sparse matrix's product, though not its values."""
    result = equation.outvars[0].aval

    def product(entries: Any, indices: Any, other: Any) -> list[Any]:
        rows = jnp.moveaxis(other, other_axis, 0).at[indices[:, axis]].get(mode="clip")
        weights = jnp.expand_dims(entries, range(1, other.ndim))
        terms = weights.astype(result.dtype) + rows.astype(result.dtype)
        return [jnp.zeros(result.shape, result.dtype).at[indices[:, 1 - axis]].add(terms)]

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return jax.make_jaxpr(product)(*shapes)
