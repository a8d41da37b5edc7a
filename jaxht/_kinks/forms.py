"""The kinks, and the smooth form that stands for each, in a new variable t.

    abs(u)                  becomes t,              with t ≥ u and t ≥ −u
    max(u, v, …)            becomes t,              with t ≥ u, t ≥ v, …
    min(u, v, …)            becomes −t,             with t ≥ −u, t ≥ −v, …
    √q, a sum of squares    becomes (t + q/t)/2,    with t > 0

Each is least, and equal to the kink, at one t. The last is the norm's variational form (Bach and
others, 2012, section 5.2). Unlike a cone it has no edge for a step to fall over near the tip.
"""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._kinks.graph import Graph, Node

# 1 where the function is convex, and −1 where it is concave.
SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
ROOTS = frozenset(["sqrt", "pow", "hypot"])
# Sums and copies of their floats.
SUMS = frozenset([
    "add", "add_any", "reduce_sum", "cumsum", "select_n", "convert_element_type", "output", "pvary",
    "broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack", "dynamic_slice", "dynamic_update_slice", "gather",
    "scatter", "scatter-add", "reduce_window_sum",
])  # fmt: skip
PRODUCTS = frozenset(["mul", "dot_general", "bcoo_dot_general", "conv_general_dilated"])


def power_of(graph: Graph, node: Node) -> float | None:
    """Of its first operand, if that is what it computes."""
    if node.name == "mul" and node.operands[0] is node.operands[1]:
        return 2
    if node.name == "dot_general" and node.operands[0] is node.operands[1]:
        (summed, other), (batched, with_them) = node.equation.params["dimension_numbers"]
        is_inner = summed == other and batched == with_them and node.aval.ndim == len(batched)
        return 2 if is_inner else None
    if node.name == "pow":
        known = graph.known(node.operands[1])
        return None if known is None or np.ptp(known) else float(known.flat[0])
    if node.name == "integer_pow":
        return node.equation.params["y"]
    return {"square": 2, "sqrt": 1 / 2}.get(node.name)


def is_zero(graph: Graph, node: Node) -> bool:
    return (known := graph.known(node)) is not None and not known.any()


def find_kinks(graph: Graph) -> dict[Node, int]:
    """Each with its sense. A root of squares plus a constant is smooth, and so is none."""
    squares: set[Node] = set()
    kinks = {}
    for node in graph.nodes:
        if not node.varies or node.is_empty or not node.is_real:
            continue
        moving = [operand for operand in node.operands if operand.varies]
        if not all(operand.is_real for operand in moving):
            continue
        power = power_of(graph, node)
        if power == 2 or (squares.issuperset(moving) and _keeps_squares(graph, node)):
            squares.add(node)
        is_norm = power == 1 / 2 and moving[0] in squares
        is_norm |= node.name == "hypot" and len(moving) == 2
        if is_norm or node.name in SENSES:
            kinks[node] = SENSES.get(node.name, 1)
    return kinks


def _keeps_squares(graph: Graph, node: Node) -> bool:
    data = [operand for operand in node.operands if not operand.varies]
    if node.name == "add":
        return all(is_zero(graph, operand) for operand in data)
    is_scaled = node.name in PRODUCTS or (node.name == "div" and node.operands[0].varies)
    return node.name in SUMS or (is_scaled and bool(data))


class Piece(NamedTuple):
    """One array that t must stay above."""

    node: Node
    sign: int
    reduced: tuple[Any, ...]  # the axes that each reduction on the way has taken out


class Form:
    """Of one kink. A maximum takes the pieces of the `lifted` maxima in it, which need no t."""

    def __init__(self, node: Node, sense: int, lifted: dict[Node, int]) -> None:
        self.node, self.sense, self.is_norm = node, sense, node.name in ROOTS
        alike = {n for n, s in lifted.items() if s == sense and n.name not in ROOTS}
        pieces = [] if self.is_norm else list(self._pieces(alike))
        self.bounds = [p for p in pieces if not p.node.varies and not p.reduced]
        self.pieces = [p for p in pieces if p.node.varies or p.reduced]

    def _pieces(self, alike: Collection[Node]) -> Iterator[Piece]:
        waiting: list[tuple[Node, tuple[Any, ...]]] = [(self.node, ())]
        while waiting:
            node, reduced = waiting.pop()
            if node.name == "abs":
                yield from (Piece(node.operands[0], sign, reduced) for sign in (1, -1))
                continue
            axes = node.equation.params.get("axes")
            for operand in node.operands:
                way = (*reduced, axes) if axes else reduced
                if operand in alike and (axes or operand.aval.shape == node.aval.shape):
                    waiting.append((operand, way))
                else:
                    yield Piece(operand, self.sense, way)

    @property
    def operands(self) -> list[Node]:
        if self.is_norm:
            return [operand for operand in self.node.operands if operand.varies]
        return [piece.node for piece in self.pieces + self.bounds]

    @property
    def is_bounded(self) -> bool:
        return self.is_norm or bool(self.bounds)

    def lower(self, values: dict[Node, Any], like: Array) -> Array:
        lower = jnp.full_like(like, 0 if self.is_norm else -jnp.inf)
        for piece in self.bounds:
            lower = jnp.maximum(lower, piece.sign * jnp.asarray(values[piece.node], like.dtype))
        return lower

    def value(self, operands: Sequence[Any], t: Array) -> Array:
        """Only a norm needs its operands."""
        t = t.astype(self.node.aval.dtype)
        if not self.is_norm:
            return t if self.sense > 0 else -t
        squares = operands[0]
        if self.node.name == "hypot":
            squares = sum(jnp.broadcast_to(side, t.shape).astype(t.dtype) ** 2 for side in operands)
        return (t + squares / jnp.where(t > 0, t, 1)) / 2  # only a start can be on the bound

    def rows(self, values: dict[Node, Any], t: Array, is_used: Array | None) -> Iterator[Array]:
        for node, sign, reduced in self.pieces:
            above, piece = functools.reduce(jnp.expand_dims, reduced, t), values[node]
            piece = jnp.asarray(piece, t.dtype)
            row = above - piece if sign > 0 else above + piece
            if is_used is not None:
                row = jnp.where(functools.reduce(jnp.expand_dims, reduced, is_used), row, 1)
            yield row
