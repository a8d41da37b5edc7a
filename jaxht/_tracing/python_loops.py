"""Vectorising what a Python loop has unrolled, since XLA compiles each of its passes again.

Two operations are *alike* if they do the same to operands that are alike, down to the inputs and
the constants. Neither can then depend on the other, so one `vmap` does them all. A running total is
first made one sum of its terms. The passes of a true recurrence are not alike, and stay apart.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxht._jax import jaxprs
from jaxht._jax.costs import cost_of, cost_of_equations
from jaxht._jax.indexing import concatenate
from jaxht._jax.jaxprs import Equation, Section
from jaxht._jax.trees import is_key, is_traced
from jaxht._tracing.fingerprints import Fingerprinter

LONG = 300  # operations; a shorter function compiles as soon as it stands
LONGEST = 25_000  # operations that are left, whose gradient alone takes minutes and gigabytes
MANY = 8  # alike operations or terms, which repay the gathers that bring them together


@dataclasses.dataclass(eq=False)
class _Node:
    key: Hashable  # of what it does
    run: Callable[..., Sequence[Any]] | None = None  # None for an input or a constant
    operands: Sequence[Any] = ()  # each a `_Value`, or a list of them that `run` gets stacked
    given: Any = None
    equation: Equation = None
    has_derivative: bool = False
    kind: int = -1  # the same for those that are alike
    place: int = -1  # among those


class _Value(NamedTuple):
    node: _Node
    output: int = 0


def with_loops_vectorised(sections: Sequence[Any], names: Sequence[str], count: int) -> list[Any]:
    """Each comes with the shapes of its outputs. x is the first `count` of their inputs."""
    lengths = [cost_of_equations(section.eqns).operations for section, _ in sections]
    if max(lengths) < LONG:
        return list(sections)
    calls = [
        functools.partial(_vectorised, section, count)
        if length >= LONG and not any(equation.effects for equation in section.eqns)
        else functools.partial(jaxprs.replayed, section)
        for (section, _), length in zip(sections, lengths, strict=True)
    ]
    inputs = [jaxprs.shaped(var.aval) for var in sections[0][0].invars]
    shorter = [section for section, _ in jaxprs.trace_each(calls, inputs)]
    left = [cost_of_equations(section.eqns).operations for section in shorter]
    for name, length in zip(names, left, strict=True):
        if length > LONGEST and name != "aux":
            raise ValueError(
                f"{name} has {length:,} operations, and more than {LONGEST:,} would take too long "
                "to compile. JAX unrolls a Python loop: write it with jax.vmap, or with "
                "jax.lax.scan if each pass needs the last one's result."
            )
    if 4 * sum(left) > 3 * sum(lengths):  # too little to pay for the gathers
        return list(sections)
    return [(new, output) for new, (_, output) in zip(shorter, sections, strict=True)]


def _vectorised(section: Section, count: int, inputs: Sequence[Any]) -> list[Any]:
    graph = _Graph()
    leaves = [graph.leaf(value, "x" if i < count else "args") for i, value in enumerate(inputs)]
    outputs = jaxprs.propagate(section, leaves, graph.add, graph.leaf, _long_call)
    _join_running_totals(_needed(graph.nodes, outputs), outputs)
    results = _Results()
    for members in _kinds(_needed(graph.nodes, outputs), outputs):
        results.compute(members)
    return list(map(results.one, outputs))


def _long_call(equation: Equation) -> Any:
    """A loop may be inside the user's own `jit`."""
    body = jaxprs.is_jit(equation) and equation.params["jaxpr"]
    return body if body and cost_of(body).operations >= LONG else None


class _Graph:
    """The nodes in their order. An operation that is repeated on the same operands is one."""

    def __init__(self) -> None:
        self.nodes: list[_Node] = []
        self._known: dict[Hashable, _Node] = {}
        self._keys: dict[Hashable, int] = {}
        self._fingerprint = Fingerprinter()

    def leaf(self, value: Any, role: str = "constant") -> _Value:
        aval = jax.typeof(value)
        # Floats are kept apart, or the program would depend on which of the data are equal.
        is_index = isinstance(value, int | np.integer)
        name = (aval.dtype, int(value)) if is_index else object()
        # So are data that may be differentiated, or one's infinite slope would meet another's zero.
        is_apart = is_key(value) or (is_traced(value) and role != "x")
        key = name if is_apart else (role, aval.shape, aval.dtype)
        return _Value(self._node(name, _Node(key, given=value)))

    def add(self, equation: Equation, operands: list[_Value]) -> list[_Value]:
        name, params, avals = equation.primitive.name, equation.params, _avals(equation.invars)
        if name == "slice" and set(params["strides"] or ()) <= {1}:
            return [self._slice(operands[0], params["start_indices"], equation.outvars[0].aval)]
        if name == "unstack":
            axis, rank = params["axis"], len(avals[0][0])
            starts = np.arange(len(equation.outvars))[:, None] * (np.arange(rank) == axis)
            aval = equation.outvars[0].aval
            return [self._slice(operands[0], start, aval, axis) for start in starts.tolist()]
        run, slots = lambda *given: jaxprs.bind(equation, given), list[Any](operands)
        if name in ("concatenate", "stack") and len(avals) >= MANY and len(set(avals)) == 1:
            axis = params["axis" if name == "stack" else "dimension"]
            run, slots = (
                functools.partial(_joined, axis, equation.outvars[0].aval.shape),
                [operands],
            )
        is_mappable = jaxprs.is_mappable(equation)
        key = self._fingerprint.equation(equation, in_jit=False) if is_mappable else object()
        number = self._keys.setdefault((key, avals), len(self._keys))
        node = self._node((number, *operands), _Node(number, run, slots, equation=equation))
        return [_Value(node, output) for output in range(len(equation.outvars))]

    def _slice(self, whole: _Value, starts: Any, aval: Any, dropped: int | None = None) -> _Value:
        """Its place is an operand, so that slices at different places are alike."""
        sizes = aval.shape if dropped is None else (*aval.shape[:dropped], 1, *aval.shape[dropped:])

        def run(array: Any, *starts: Any) -> list[Any]:
            if is_traced(starts):
                part = lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)
            else:
                part = lax.slice(array, list(map(int, starts)), np.add(starts, sizes).tolist())
            return [part.reshape(aval.shape)]

        key, operands = ("slice", sizes, dropped), [whole, *map(self.leaf, map(np.int32, starts))]
        return _Value(self._node((key, *operands), _Node(key, run, operands)))

    def _node(self, name: Hashable, new: _Node) -> _Node:
        if self._known.setdefault(name, new) is new:
            self.nodes.append(new)
        return self._known[name]


def _avals(atoms: Sequence[Any]) -> tuple[Any, ...]:
    return tuple((atom.aval.shape, atom.aval.dtype) for atom in atoms)


def _joined(axis: int, shape: tuple[int, ...], stacked: Any) -> list[Any]:
    return [jnp.moveaxis(stacked, 0, axis).reshape(shape)]


def _values(node: _Node) -> list[_Value]:
    return [each for slot in node.operands for each in (slot if isinstance(slot, list) else [slot])]


def _needed(nodes: list[_Node], outputs: list[_Value]) -> list[_Node]:
    needed = {value.node for value in outputs}
    for node in reversed(nodes):
        needed.update(value.node for value in _values(node) if node in needed)
    return [node for node in nodes if node in needed]


def _join_running_totals(nodes: list[_Node], outputs: list[_Value]) -> None:
    """Terms keep their own brackets, in which large numbers may cancel."""
    uses = Counter(value.node for values in (outputs, *map(_values, nodes)) for value in values)
    totals: dict[_Node, list[tuple[_Value, bool]]] = {}  # their terms, and whether each is added
    for node in nodes:
        name = node.equation and node.equation.primitive.name
        if name not in ("add", "sub") or len(set(_avals(node.equation.invars))) > 1:
            continue
        lengths = [len(totals.get(v.node, ())) * (uses[v.node] == 1) for v in node.operands]
        side = int(name == "add" and lengths[1] > lengths[0])
        first, other = node.operands[side], node.operands[1 - side]
        terms = totals.pop(first.node) if lengths[side] else [(first, True)]
        terms.append((other, name == "add"))
        totals[node] = terms
    for node, terms in totals.items():
        if len(terms) >= MANY:
            signs = tuple(dict.fromkeys(is_added for _, is_added in terms))
            node.operands = [[term for term, own in terms if own == sign] for sign in signs]
            order = np.argsort(np.argsort([not is_added for _, is_added in terms], kind="stable"))
            node.key, node.run = ("total", order.tobytes()), functools.partial(_total, order)


def _total(order: np.ndarray, added: Any, taken: Any = None) -> list[Any]:
    """By pairs of neighbours in the loop's own order, so that what cancelled there still does."""
    terms = added if taken is None else concatenate([added, -taken])[order]
    padding = (1 << (order.size - 1).bit_length()) - order.size
    terms = jnp.pad(terms, [(0, padding)] + [(0, 0)] * (terms.ndim - 1))
    while len(terms) > 1:
        terms = lax.add(*(lax.slice_in_dim(terms, first, None, 2) for first in (0, 1)))
    return [terms[0]]


def _kinds(nodes: list[_Node], outputs: list[_Value]) -> list[list[_Node]]:
    """Lists of nodes that are alike, each after those that it reads.

    One that no derivative passes through is kept apart, as its own may be infinite.
    """
    for value in outputs:
        value.node.has_derivative = True
    for node in reversed(nodes):
        made = node.equation.outvars if node.equation else []
        passes = not made or any(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in made)
        passes &= not made or node.equation.primitive.name != "stop_gradient"
        for value in _values(node):
            value.node.has_derivative |= node.has_derivative and passes
    numbers: dict[Hashable, int] = {}
    kinds: list[list[_Node]] = []
    for node in nodes:
        shapes = tuple(isinstance(slot, list) and len(slot) for slot in node.operands)
        reads = tuple((value.node.kind, value.output) for value in _values(node))
        key = node.key, shapes, reads, node.has_derivative and bool(node.run)
        node.kind = numbers.setdefault(key, len(numbers))
        if node.kind == len(kinds):
            kinds.append([])
        node.place = len(kinds[node.kind])
        kinds[node.kind].append(node)
    return kinds


class _Results:
    def __init__(self) -> None:
        self._stacks: dict[int, Sequence[Any]] = {}  # by kind, with a row for each of its nodes
        self._singles: dict[_Node, Sequence[Any]] = {}

    def compute(self, members: list[_Node]) -> None:
        run = members[0].run
        if run is None:
            self._singles.update((node, [node.given]) for node in members)
        elif len(members) < MANY:
            for node in members:
                assert node.run
                self._singles[node] = node.run(*map(self.one, node.operands))
        else:
            slots = map(self._for_all, zip(*(node.operands for node in members), strict=True))
            operands, axes = zip(*slots, strict=True)
            mapped = jax.vmap(run, axes, axis_size=len(members))
            self._stacks[members[0].kind] = mapped(*operands)

    def one(self, slot: Any) -> Any:
        if isinstance(slot, list):
            return self._stacked(slot)
        node, output = slot
        if node in self._singles:
            return self._singles[node][output]
        return lax.index_in_dim(self._stacks[node.kind][output], node.place, keepdims=False)

    def _for_all(self, slots: Sequence[Any]) -> tuple[Any, int | None]:
        """One operand of all the nodes of a kind, and its axis for `vmap`."""
        if isinstance(slots[0], list):
            stacked = self._stacked([value for slot in slots for value in slot])
            return stacked.reshape(len(slots), len(slots[0]), *stacked.shape[1:]), 0
        if len(set(slots)) == 1:
            return self.one(slots[0]), None
        stacked = self._stacked(slots)
        is_same = isinstance(stacked, np.ndarray) and (stacked == stacked[0]).all()
        return (self.one(slots[0]), None) if is_same else (stacked, 0)

    def _stacked(self, values: Sequence[_Value]) -> Any:
        """By one gather, from the stacks that have them and from a stack of the others."""
        others = list(dict.fromkeys(value for value in values if value.node in self._singles))
        arrays = list(map(self.one, others))
        places, parts, starts = {value: i for i, value in enumerate(others)}, list[Any](), {}
        if arrays and is_traced(arrays):
            parts.append(jnp.stack(arrays))
        elif arrays:
            parts.append(np.array(arrays, jax.typeof(arrays[0]).dtype))
        for value in values:
            if value not in places:
                if (source := (value.node.kind, value.output)) not in starts:
                    starts[source] = sum(map(len, parts))
                    parts.append(self._stacks[value.node.kind][value.output])
                places[value] = starts[source] + value.node.place
        whole = concatenate(parts) if parts[1:] else parts[0]
        rows = np.array([places[value] for value in values], np.int32)
        if isinstance(whole, np.ndarray):
            return whole[rows]
        if np.array_equal(rows, np.arange(rows[0], rows[0] + rows.size)):
            return lax.slice_in_dim(whole, int(rows[0]), int(rows[-1]) + 1)
        return whole.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
