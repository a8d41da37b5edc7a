"""Following a tangent through a jaxpr, to see which of its entries each result depends on.

The jaxpr is a derivative, so the tangent meets only linear primitives, and custom rules have been
applied. A primitive, a parameter or an effect that we do not know makes a dense block: slower,
never wrong.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Jaxpr
from jaxht._jax.trees import is_inexact, is_traced
from jaxht._sparsity import relations
from jaxht._sparsity.relations import Operand, Relation, check_size, numbered, picking


class Value(NamedTuple):
    """What we know of an array. All None is an array of data."""

    depends: csr_array | None = None  # a row for each entry, a column for each of the tangent's
    known: np.ndarray | None = None  # integers and booleans; of floats, where they may be nonzero
    sources: frozenset[int] = frozenset()  # the inputs whose contents these rest on


def is_mostly_empty(mask: np.ndarray) -> bool:
    return mask.ndim >= 2 and 2 * int(np.count_nonzero(mask)) <= mask.size


def known_of(array: Any) -> np.ndarray | None:
    """The structure in a concrete array: all of an integer one, and the zeros of another."""
    if not hasattr(array, "dtype"):
        array = np.asarray(array)
    if is_traced(array) or jnp.issubdtype(array.dtype, jax.dtypes.extended):
        return None
    return np.asarray(np.asarray(array) != 0 if is_inexact(array) else array)


def run(closed: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
    jaxpr, consts = jaxprs.opened(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, (Value(known=known_of(c)) for c in consts), strict=True))
    last_use = {id(atom): equation for equation in jaxpr.eqns for atom in equation.invars}
    last_use.update(dict.fromkeys(map(id, jaxpr.outvars)))

    def read(atom: Any) -> Value:
        if jaxprs.is_literal(atom):
            return Value(known=known_of(np.asarray(atom.val, atom.aval.dtype)))
        return values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        refs = [atom for atom in equation.invars if jaxprs.is_ref(atom.aval)]
        changed = [*equation.outvars, *refs]  # whatever takes a Ref may write to it
        if any(jaxprs.is_ref(var.aval) for var in changed):
            results = _dense(equation, operands, changed)
        else:
            results = _results(equation, operands)
        values.update(zip(changed, results, strict=True))
        for atom in equation.invars:
            if last_use[id(atom)] is equation and not jaxprs.is_literal(atom):
                values.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def _results(equation: Equation, inputs: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if name == "scan":
        body = jaxprs.mapped_scan_body(equation)
        return _scanned(equation, body, inputs) if body else _dense(equation, inputs)
    if name == "cond":
        branches = [run(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [_merged(results) for results in zip(*branches, strict=True)]
    if name in ("optimization_barrier", "device_put"):
        return inputs
    if called := jaxprs.callee(equation):
        return run(called[0], [inputs[index] for index in called[1]])
    sources = frozenset().union(*(value.sources for value in inputs))
    if any(value.depends is not None for value in inputs):
        return [Value(depends, None, sources) for depends in _dependences(equation, inputs)]
    # A matrix that is full now may have zeros next time, if it is made from known ones.
    pairs = zip(equation.invars, inputs, strict=True)
    may_be_known = any(is_inexact(atom.aval) and value.sources for atom, value in pairs)
    return [
        Value(None, known, sources) if may_be_known or known is not None else Value()
        for known in _knowns(equation, inputs)
    ]


def _dense(equation: Equation, inputs: Sequence[Value], changed: Any = None) -> list[Value]:
    """Every entry of every input reaches every entry of the results, or of what is `changed`."""

    def reaching(var: Any) -> Value:
        parts = [
            value._replace(depends=through(relations.blockwise(shape, var.aval.shape), depends))
            for value, shape in zip(inputs, (a.aval.shape for a in equation.invars), strict=True)
            if (depends := value.depends) is not None
        ]
        return _merged(parts)

    return list(map(reaching, changed or equation.outvars))


def _operands(equation: Equation, inputs: Sequence[Value]) -> list[Operand]:
    """Zeros in the user's data may come and go, so they count only in a mostly empty matrix."""
    operands = []
    for atom, (_, known, sources) in zip(equation.invars, inputs, strict=True):
        is_structure = known is not None and (not sources or is_mostly_empty(known))
        mask = np.asarray(known, bool) if is_structure else None
        operands.append(Operand(atom.aval.shape, None if is_inexact(atom.aval) else known, mask))
    return operands


def through(relation: Relation, depends: csr_array) -> csr_array:
    for factor in relation:
        check_size(np.diff(depends.indptr)[factor.indices].sum(dtype=float))
        depends = factor @ depends
    return depends


def _union(parts: Sequence[csr_array | None]) -> csr_array | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(csr_array.__add__, present) if present else None


def _merged(values: Sequence[Value]) -> Value:
    depends = _union([value.depends for value in values])
    sources = frozenset().union(*(value.sources for value in values))
    return Value() if depends is None else Value(depends, None, sources)


def _dependences(equation: Equation, inputs: Sequence[Value]) -> list[csr_array | None]:
    operands = _operands(equation, inputs)

    def part(source: int, target: int) -> csr_array | None:
        depends, result = inputs[source].depends, equation.outvars[target].aval
        if depends is None:
            return None
        relation = None
        if is_inexact(equation.invars[source].aval) and is_inexact(result):
            relation = relations.relation(equation, operands, source, target)
        if relation is None:
            relation = relations.blockwise(operands[source].shape, result.shape)
        return through(relation, depends)

    return [
        _union([part(source, target) for source in range(len(inputs))])
        for target in range(len(equation.outvars))
    ]


def _knowns(equation: Equation, inputs: Sequence[Value]) -> Sequence[np.ndarray | None]:
    name, avals = equation.primitive.name, [var.aval for var in equation.outvars]
    knowns = [value.known for value in inputs]
    floats = [index for index, atom in enumerate(equation.invars) if is_inexact(atom.aval)]
    is_exact = not floats and all(known is not None for known in knowns)
    is_plain = all(jnp.issubdtype(a.dtype, jnp.integer) or a.dtype == bool for a in avals)
    is_inert = not equation.effects and name != "while" and "callback" not in name
    if is_exact and is_plain and is_inert:
        return relations.evaluated(equation, knowns)
    if is_exact and name == "convert_element_type":
        return [np.asarray(knowns[0] != 0)]
    if not (avals and is_inexact(avals[0])) or all(knowns[index] is None for index in floats):
        return [None] * len(avals)
    masks = [
        np.broadcast_to(True, atom.aval.shape) if known is None else known
        for atom, known in zip(equation.invars, knowns, strict=True)
    ]
    if not relations.is_known(equation):
        return [None] * len(avals)
    if name in relations.MOVES.split():
        found = relations.evaluated(equation, masks)
    else:
        found = [_nonzeros(equation, inputs, masks)] * len(avals)
    return [None if mask is None or np.all(mask) else mask for mask in found]


def _nonzeros(equation: Equation, inputs: Sequence[Value], masks: Sequence[Any]) -> Any:
    """Where a result may be nonzero, for the primitives that users build matrices with."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if name in ("neg", "conj", "real", "imag", "convert_element_type", "copy", "div"):
        return np.broadcast_to(masks[0], shape)
    if name in ("add", "sub", "complex"):
        return np.broadcast_to(masks[0] | masks[1], shape)
    if name == "mul":  # a factor that is zero today is no structure
        matrices = [mask if is_mostly_empty(mask) else True for mask in masks]
        return np.broadcast_to(matrices[0] & matrices[1], shape)
    if name == "select_n" and len(masks) == 3 and inputs[0].known is not None:
        return np.where(masks[0], masks[2], masks[1])
    if name in ("scatter", "scatter-add"):
        written = relations.relation(equation, _operands(equation, inputs), 2, 0) or []
        return masks[0] | functools.reduce(lambda v, r: r @ v, written, masks[2].ravel()).reshape(
            shape
        )
    return None


def _scanned(equation: Equation, body: Jaxpr, inputs: list[Value]) -> list[Value]:
    """All steps at once, under `vmap`, with each step's carry as a tangent of its own.

    An integer carry is known if it advances evenly, which the mapped body then proves.
    """
    (shared, carried), length = jaxprs.scan_operands(equation), equation.params["length"]
    slots, firsts = range(shared, shared + carried), inputs[shared : shared + carried]
    avals = [equation.invars[index].aval for index in slots]
    order = np.arange(length)[:: -1 if equation.params["reverse"] else 1]
    widths = [value.depends.shape[1] for value in inputs if value.depends is not None]
    if not length:
        return [*firsts, *[Value()] * (len(equation.outvars) - carried)]
    width = max(widths, default=0)
    sources = frozenset().union(*(first.sources for first in firsts))
    moving = [k for k, first in enumerate(firsts) if first.depends is not None]
    strides: dict[int, Any] = {
        k: None
        for k, first in enumerate(firsts)
        if first.known is not None and not is_inexact(avals[k])
    }

    def counted(k: int, ahead: int = 0) -> np.ndarray:
        stride = np.zeros_like(firsts[k].known) if strides[k] is None else strides[k]
        return (firsts[k].known + np.multiply.outer(order + ahead, stride)).astype(avals[k].dtype)

    while True:
        starts = width + np.cumsum([0] + [length * avals[k].size for k in moving])
        carries = [Value()] * carried
        for k in strides:
            carries[k] = Value(None, counted(k), sources)
        for k, start in zip(moving, starts, strict=False):
            carries[k] = Value(picking(start + numbered([length * avals[k].size]), starts[-1]))
        outer = [_changed(value, functools.partial(_widened, width=starts[-1])) for value in inputs]
        results = run(body, [*outer[:shared], *carries, *outer[shared + carried :]])
        reached = [k for k in range(carried) if k in moving or results[k].depends is not None]
        is_settled = reached == moving
        for k, stride in list(strides.items()):
            known = results[k].known
            if known is None or not np.array_equal(known, counted(k, 1)):
                is_settled = False
                del strides[k]
                if known is not None and stride is None and known.dtype != bool:
                    strides[k] = known[0] - firsts[k].known
        if is_settled:
            break
        moving = reached

    sources = sources.union(*(result.sources for result in results))
    if moving:
        steps = [_carried(firsts[k], results[k], avals[k].size, order, starts[-1]) for k in moving]
        solved = _unrolled(scipy.sparse.vstack(steps, "csr"), width)
        results = [_changed(value, lambda d: through([d], solved)) for value in results]
    results = [
        r if r.depends is None and r.known is None else r._replace(sources=sources) for r in results
    ]
    finals = [_last(value, aval, order) for value, aval in zip(results, avals, strict=False)]
    return finals + results[carried:]


def _changed(value: Value, change: Callable[[csr_array], csr_array]) -> Value:
    return value if value.depends is None else value._replace(depends=change(value.depends))


def _widened(depends: csr_array, width: int) -> csr_array:
    return csr_array((depends.data, depends.indices, depends.indptr), (depends.shape[0], width))


def _carried(first: Value, result: Value, size: int, order: np.ndarray, width: int) -> csr_array:
    """What each step's carry depends on: the start, or the result of the step before."""
    own = numbered([order.size, size])
    before = np.full_like(own, -1)
    before[order[1:]] = own[order[:-1]]
    start = np.where((order == 0)[:, None], numbered([1, size]), -1)
    parts = [
        picking(sources, value.depends.shape[0]) @ _widened(value.depends, width)
        for sources, value in ((start, first), (before, result))
        if value.depends is not None
    ]
    return functools.reduce(csr_array.__add__, parts, csr_array((own.size, width), dtype=bool))


def _unrolled(steps: csr_array, width: int) -> csr_array:
    """The tangent and the carries in terms of the tangent alone. Each round doubles the reach."""
    direct, linked = steps[:, :width], steps[:, width:]
    while linked.nnz:
        direct, linked = direct + through([linked], direct), through([linked], linked)
    return scipy.sparse.vstack([picking(numbered([width]), width), direct], "csr")


def _last(value: Value, aval: Any, order: np.ndarray) -> Value:
    rows = order[-1] * math.prod(aval.shape) + np.arange(aval.size)
    known = None if value.known is None else np.asarray(value.known[order[-1]])
    return _changed(value, lambda depends: depends[rows])._replace(known=known)
