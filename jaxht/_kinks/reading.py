"""Which entries of a kink reach the outputs. The rest are masked, dropped or weighted by zero.

They must get no inequalities, which would keep x in the domain of what nothing reads.
"""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._kinks.forms import PRODUCTS, SUMS
from jaxht._kinks.graph import Graph, Node

_SELECTING = frozenset([
    "select_n", "slice", "split", "unstack", "pad", "dynamic_slice", "dynamic_update_slice",
    "gather", "scatter", "scatter-add", "reduce_window_sum", "bcoo_dot_general",
    "conv_general_dilated",
])  # fmt: skip


class Reading:
    """Through the nodes that are `signed`, which are sums, scalings and monotone functions."""

    def __init__(self, graph: Graph, kinks: Sequence[Node], signed: Collection[Node]) -> None:
        self._graph, self._kinks = graph, kinks
        self._after: dict[Node, None] = {}  # a set in order
        for node in filter(signed.__contains__, graph.nodes):
            if node in kinks or any(operand in self._after for operand in node.operands):
                self._after[node] = None
        self.may_skip = any(map(self._may_skip, self._after))

    def _may_skip(self, node: Node) -> bool:
        if (weight := self._weight(node)) is not None:
            known = self._graph.known(weight)
            if known is None or not known.all():
                return True
        return node.name in _SELECTING

    def _weight(self, node: Node) -> Node | None:
        ends = node.operands[0], node.operands[-1]
        return (
            next((end for end in ends if not end.varies), None) if node.name in PRODUCTS else None
        )

    def masks(self, given: dict[Node, Any]) -> list[Array]:
        """From the gradient of a linear function with the same dependences, and no signs."""
        data = [o for node in self._after for o in node.operands if not o.varies]
        values = self._graph.evaluate(data, given)

        def total(seeds: Sequence[Array]) -> Array:
            seeded = dict(zip(self._kinks, seeds, strict=True))
            flows: dict[Node, Any] = {}
            for node in self._after:
                flow = self._flow(node, flows, values)
                flows[node] = flow + seeded[node] if node in seeded else flow
            ends = [flows[node] for node in self._graph.outputs if node in flows]
            return sum((jnp.sum(end).astype(jnp.float32) for end in ends), jnp.float32(0))

        return [slope != 0 for slope in jax.grad(total)(list(map(_zeros, self._kinks)))]

    def _flow(self, node: Node, flows: dict[Node, Any], values: dict[Node, Any]) -> Any:
        weight, moving = self._weight(node), [flows[o] for o in node.operands if o in flows]

        def stand_in(operand: Node) -> Any:
            if operand is weight:
                return jnp.asarray(values[operand] != 0, operand.aval.dtype)
            if operand in flows:
                return flows[operand]
            return _zeros(operand) if operand.is_real else values[operand]

        if node.name in SUMS or weight:
            return node.applied(list(map(stand_in, node.operands)))
        if node.name in ("reduce_max", "reduce_min") and moving:
            return jnp.sum(moving[0], node.equation.params["axes"])
        is_by_entry = node.name not in ("cumlogsumexp", "dot_general")
        own = _zeros(node)
        for flow in moving:
            is_alike = is_by_entry and jnp.shape(flow) == own.shape
            own += (flow if is_alike else jnp.sum(flow)).astype(own.dtype)
        return own


def _zeros(node: Node) -> Array:
    return jnp.zeros(node.aval.shape, node.aval.dtype)
