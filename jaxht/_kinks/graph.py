"""A traced function as a flat list of operations, any part of which can be evaluated again."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxht._jax import jaxprs, trees
from jaxht._jax.jaxprs import Equation, Jaxpr, Section

_WHOLE = "hypot", "logaddexp"  # JAX computes these with kinks that they do not have
_OPENED = "relu", "relu6"  # whose own rules only choose a slope at the kink


@dataclasses.dataclass(eq=False)
class Node:
    name: str  # a primitive's or a function's; or "input", "constant", or "output" of several
    aval: Any
    operands: tuple["Node", ...] = ()
    equation: Equation = None
    varies: bool = False  # with x; the rest is data
    value: Any = None  # of an input or a constant; the place of an output

    @property
    def is_real(self) -> bool:
        return self.aval is None or jnp.issubdtype(self.aval.dtype, jnp.floating)

    @property
    def is_empty(self) -> bool:
        return self.aval is not None and math.prod(self.aval.shape) == 0

    def applied(self, operands: Sequence[Any], bind: Any = jaxprs.bind) -> Any:
        if self.name == "output":
            return operands[0][self.value]
        if self.equation is None:
            return self.value
        results = bind(self.equation, operands)
        return results if self.aval is None else results[0]


class Graph:
    """Its inputs are the leaves of x, and then `args`, which are None where they are not known."""

    def __init__(self, section: Section, args: Sequence[Any]) -> None:
        count = len(section.invars) - len(args)
        self.inputs = [
            Node("input", var.aval, varies=index < count, value=value)
            for index, (var, value) in enumerate(
                zip(section.invars, [*[None] * count, *args], strict=True)
            )
        ]
        self.nodes = list(self.inputs)
        self.outputs = self._inlined(section, self.inputs)
        self._known: dict[Node, Any] = {}

    def _inlined(self, closed: Jaxpr, inputs: Sequence[Node]) -> list[Node]:
        jaxpr, consts = jaxprs.opened(closed)
        closed_over = dict(zip(jaxpr.constvars, consts, strict=True))
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Node:
            if jaxprs.is_literal(atom):
                return self._added(Node("constant", atom.aval, value=atom.val))
            if atom not in nodes:
                nodes[atom] = self._added(Node("constant", atom.aval, value=closed_over[atom]))
            return nodes[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, tuple(map(read, equation.invars)))
            nodes.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Equation, operands: tuple[Node, ...]) -> list[Node]:
        function = jaxprs.library_name(equation)
        is_plain = jaxprs.is_jit(equation) and not jaxprs.is_our_call(equation)
        if function in _OPENED or (is_plain and function not in _WHOLE):
            return self._inlined(jaxprs.inner_jaxprs(equation)[0], operands)
        name = function if function in _WHOLE else equation.primitive.name
        avals, varies = [var.aval for var in equation.outvars], any(o.varies for o in operands)
        if len(avals) == 1:
            return [self._added(Node(name, avals[0], operands, equation, varies))]
        whole = self._added(Node(name, None, operands, equation, varies))
        parts = (Node("output", aval, (whole,), None, varies, i) for i, aval in enumerate(avals))
        return list(map(self._added, parts))

    def _added(self, node: Node) -> Node:
        self.nodes.append(node)
        return node

    def needed(
        self, wanted: Iterable[Node], operands: Callable[[Node], Iterable[Node]]
    ) -> list[Node]:
        """In order, the nodes that these rest on, if each rests on those `operands`."""
        found, waiting = set(), list(wanted)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += operands(node)
        return [node for node in self.nodes if node in found]

    def evaluate(
        self,
        wanted: Iterable[Node],
        given: dict[Node, Any],
        apply: Callable[[Node, Sequence[Any]], Any] = Node.applied,
    ) -> dict[Node, Any]:
        values = dict(given)
        for node in self.needed(wanted, lambda node: () if node in given else node.operands):
            if node not in given:
                values[node] = apply(node, [values[operand] for operand in node.operands])
        return values

    def known(self, wanted: Node) -> Any:
        """Its value, if that can be computed now; else None."""
        known = self._known
        if wanted.varies:
            return None
        for node in self.needed([wanted], lambda node: () if node in known else node.operands):
            if node not in known:
                known[node] = _computed(node, [known[operand] for operand in node.operands])
        return known[wanted]


def _computed(node: Node, operands: list[Any]) -> Any:
    if node.name in ("input", "constant"):
        is_unknown = node.value is None or trees.is_traced(node.value) or trees.is_key(node.value)
        return None if is_unknown else np.asarray(node.value)
    is_safe = node.equation is None or jaxprs.is_arithmetic(node.equation)
    if (
        not is_safe
        or any(operand is None for operand in operands)
        or node.name.startswith("random")
    ):
        return None
    return node.applied(operands, lambda equation, given: jaxprs.computed(equation, given, {}))
