"""The rule of signs: a convex kink may be lifted where raising it can do nothing but harm.

Harm is a higher objective, or a lower inequality. Its sign is followed back from the outputs
through sums, scalings and monotone functions, as in disciplined nonlinear programming (arXiv
2606.02896). An array has one sign for all of its entries.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from jaxht._kinks.forms import PRODUCTS, ROOTS, SUMS, find_kinks, is_zero, power_of
from jaxht._kinks.graph import Graph, Node

_RISING = frozenset([
    "exp", "exp2", "expm1", "log", "log1p", "cbrt", "tanh", "logistic", "erf", "sinh", "asinh",
    "atan", "logaddexp", "cumlogsumexp",
])  # fmt: skip
_NEVER_NEGATIVE = frozenset(["abs", "exp", "exp2", "logistic", "sqrt", "hypot"])
MOST_PATHS = 16  # with different weights; their number could double at each step


class Path(NamedTuple):
    """From an array to the harm, with the sign of this times the weights that are not known yet."""

    sign: int
    weights: tuple[Node, ...] = ()

    def times(self, other: "Path") -> "Path":
        return Path(self.sign * other.sign, self.weights + other.weights)


UP, DOWN = frozenset([Path(1)]), frozenset([Path(-1)])
BOTH = UP | DOWN


class Signs:
    """The kinks that may be `lifted`, with their senses; and their `paths`, which say when."""

    def __init__(self, graph: Graph, harm: int) -> None:
        self.graph, self.kinks = graph, find_kinks(graph)
        self._not_negative: dict[Node, bool] = {}
        self.kinks = {
            node: sense
            for node, sense in self.kinks.items()
            if node.name != "abs" or not self._is_not_negative(node.operands[0])
        }
        self.paths: dict[Node, frozenset[Path]] = defaultdict(frozenset)
        self.paths.update((node, frozenset([Path(harm)])) for node in graph.outputs)
        self.lifted: dict[Node, int] = {}
        self._smoothed: set[Node] = set()
        self._follow()
        self.has_rough_part = self._leave_rough_operands()

    @property
    def signed(self) -> set[Node]:
        """What reaches the outputs."""
        return {node for node, paths in self.paths.items() if paths}

    def _follow(self) -> None:
        # Only what lies between a kink and the outputs has a sign worth finding.
        after = set(self.kinks)
        for node in self.graph.nodes:
            if not after.isdisjoint(node.operands):
                after.add(node)
        for node in reversed(self.graph.nodes):
            if node not in after or node.is_empty or not (paths := self.paths[node]):
                continue
            if len(paths) > MOST_PATHS or any(p._replace(sign=-p.sign) in paths for p in paths):
                paths = BOTH
            if sense := self.kinks.get(node):
                if Path(-sense) in paths:
                    paths = BOTH
                else:
                    self.lifted[node] = sense
            for place, operand in enumerate(node.operands):
                if operand in after:
                    slopes = self._slopes(node, place) if node.is_real and operand.is_real else BOTH
                    self.paths[operand] |= {path.times(s) for path in paths for s in slopes}

    def _slopes(self, node: Node, place: int) -> frozenset[Path]:
        """The signs that its derivative in one operand can have."""
        name, operand = node.name, node.operands[place]
        if any(other.varies and not other.is_real for other in node.operands):
            return BOTH  # an index or a condition moves with x
        if (power := power_of(self.graph, node)) is not None:
            if power > 1 and self._vanishes_at_its_kink(operand):  # which is then smooth as it is
                self._smoothed.add(operand)
                return BOTH
            if (power > 0 and power % 2 == 1) or 0 < power < 1 or self._is_not_negative(operand):
                return UP if power > 0 else DOWN
            return BOTH
        if name in ("abs", "hypot"):
            return UP if self._is_not_negative(operand) else BOTH
        if name in SUMS or name in _RISING or node in self.kinks:
            return UP
        if name in ("neg", "sub"):
            return DOWN if place == len(node.operands) - 1 else UP
        if name in PRODUCTS or (name == "div" and place == 0):
            return self._signs_of(node.operands[-1 if place == 0 else 0])
        return BOTH

    def _signs_of(self, weight: Node) -> frozenset[Path]:
        if (known := self.graph.known(weight)) is not None:
            return frozenset(Path(sign) for sign in (1, -1) if (sign * known > 0).any())
        if self._is_not_negative(weight):
            return UP
        return BOTH if weight.varies else frozenset([Path(1, (weight,))])

    def _vanishes_at_its_kink(self, node: Node) -> bool:
        if node not in self.kinks or node.name.startswith("reduce"):
            return False
        return node.name not in ("max", "min") or any(is_zero(self.graph, o) for o in node.operands)

    def _is_not_negative(self, wanted: Node) -> bool:
        found = self._not_negative
        for node in self.graph.needed([wanted], lambda n: () if n in found else self._settling(n)):
            if node in found:
                continue
            if parts := [found[operand] for operand in self._settling(node)]:
                found[node] = any(parts) if node.name in ("max", "logaddexp") else all(parts)
            elif node.name in _NEVER_NEGATIVE or (power_of(self.graph, node) or 1) % 2 == 0:
                found[node] = True
            else:
                known = self.graph.known(node) if node.name in ("input", "constant") else None
                found[node] = known is not None and bool((known >= 0).all())
        return found[wanted]

    def _settling(self, node: Node) -> Iterator[Node]:
        """The operands whose signs settle its own."""
        keeps = node.name in SUMS | PRODUCTS or node.name in ("div", "logaddexp")
        # What stands for a minimum may lie any way below it.
        keeps |= node.name in ("max", "reduce_max") or (node.name == "min" and not node.varies)
        if keeps and power_of(self.graph, node) != 2:
            is_cast = node.name == "convert_element_type"
            yield from (operand for operand in node.operands if operand.is_real or is_cast)

    def _leave_rough_operands(self) -> bool:
        """Lifting the loss of a network would only move its kinks into constraints."""
        rough: set[Node] = set()
        left = self.kinks.keys() - self.lifted.keys() - self._smoothed
        for node in self.graph.nodes:
            if not rough.isdisjoint(node.operands):
                rough.add(node)
                self.lifted.pop(node, None)
            elif node in left and node.name not in ROOTS and self.paths[node]:
                rough.add(node)
        return bool(rough)
