"""One function, with a new variable t in place of each kink that may be lifted."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import jaxprs, trees
from jaxht._jax.costs import cost_of_equations
from jaxht._jax.jaxprs import Section
from jaxht._kinks.forms import ROOTS, SENSES, Form
from jaxht._kinks.graph import Graph, Node
from jaxht._kinks.reading import Reading
from jaxht._kinks.signs import Signs

Leaves = Sequence[Any]


def may_have_kinks(section: Section) -> bool:
    """A quick look, which spares smooth functions the rest."""
    return not ROOTS.union(SENSES).isdisjoint(jaxprs.primitive_names(section))


class Lifting:
    """Its methods take the leaves of x and of `args`, and a t for each of its `forms`.

    `harm` is 1 for an objective and −1 for inequalities. An entry of t is fixed if nothing reads
    it, and all are if a weight that is only known at run time has the wrong sign.
    """

    def __init__(self, section: Section, args: Leaves, harm: int) -> None:
        self.graph = graph = Graph(section, args)
        signs, self._harm = Signs(graph, harm), harm
        self._printing = [node for node in graph.nodes if node.equation and node.equation.effects]
        size = sum(node.aval.size for node in graph.inputs if node.varies)
        is_network = signs.has_rough_part and cost_of_equations(section.eqns).is_high(size)
        is_pure = all(jaxprs.only_prints(node.equation) for node in self._printing)
        lifted = signs.lifted if is_pure and not is_network else {}
        form = functools.cache(lambda node: Form(node, lifted[node], lifted))
        read = graph.needed(
            graph.outputs, lambda n: form(n).operands if n in lifted else n.operands
        )
        self.forms = [form(node) for node in read if node in lifted]
        self._reading = Reading(graph, [form.node for form in self.forms], signs.signed)
        # A path that is surely harmful needs no test.
        self._doubts = [
            (s, path) for n, s in lifted.items() for path in signs.paths[n] if path.weights
        ]
        self._may_fix = self._reading.may_skip or bool(self._doubts)

    @property
    def has_bounds(self) -> bool:
        return self._may_fix or any(form.is_bounded for form in self.forms)

    def outputs(self, inputs: Leaves, ts: Leaves) -> list[Any]:
        given = self._given(inputs)
        values = self._lifted([*self.graph.outputs, *self._printing], given, ts, self._used(given))
        return [values[node] for node in self.graph.outputs]

    def rows(self, inputs: Leaves, ts: Leaves) -> list[Array]:
        given = self._given(inputs)
        pieces, used = [p.node for form in self.forms for p in form.pieces], self._used(given)
        values, each = self._lifted(pieces, given, ts, used), zip(self.forms, ts, used, strict=True)
        return [row for form, t, is_used in each for row in form.rows(values, t, is_used)]

    def start(self, inputs: Leaves, dtype: Any) -> list[tuple[Array, Array, Array]]:
        """Each t, and its bounds. In an inequality it is tight, so a feasible x stays feasible."""
        senses, given = {form.node: form.sense for form in self.forms}, self._given(inputs)

        def with_room(node: Node, operands: Leaves) -> Any:
            value = node.applied(operands)
            if node not in senses:
                return value
            typical = jnp.mean(jnp.abs(trees.finite_or_zero(value)))
            return value + senses[node] * jnp.where(typical > 0, typical, 1)

        wanted = [node for form in self.forms for node in (form.node, *form.operands)]
        values, found = self.graph.evaluate(wanted, given), []
        if self._harm > 0:  # well inside the new rows, unless that leaves the objective's domain
            inside = self.graph.evaluate([*wanted, *self.graph.outputs], given, with_room)
            is_finite = jnp.all(jnp.isfinite(inside[self.graph.outputs[0]]))
            values |= {node: jnp.where(is_finite, inside[node], values[node]) for node in senses}
        for form, is_used in zip(self.forms, self._used(given), strict=True):
            t = lax.stop_gradient(form.sense * values[form.node]).astype(dtype)
            t = trees.finite_or_zero(t)  # the engine then finds the NaN in the user's own functions
            sides = t, form.lower(values, t), jnp.full_like(t, jnp.inf)
            found.append(sides if is_used is None else trees.select(is_used, sides, (1, 1, 1)))
        return found

    def _given(self, inputs: Leaves) -> dict[Node, Any]:
        return dict(zip(self.graph.inputs, inputs, strict=True))

    def _lifted(
        self, wanted: list[Node], given: dict[Node, Any], ts: Leaves, used: Leaves
    ) -> dict[Node, Any]:
        each = {parts[0].node: parts for parts in zip(self.forms, ts, used, strict=True)}

        def apply(node: Node, operands: Leaves) -> Any:
            if node not in each:
                return node.applied(operands)
            form, t, is_used = each[node]
            if not self._doubts:
                return form.value(operands, t)
            # The kink itself, which also gives the derivative in a weight that is zero. Where it is
            # not used, the tip of a norm must not leak a NaN.
            safe = [jnp.where(is_used, 1, o) for o in operands] if form.is_norm else operands
            own = node.applied([safe[0], *operands[1:]] if node.name == "pow" else safe)
            return jnp.where(is_used, form.value(operands, t), own)

        plain = [] if self._doubts else [node for node in each if not each[node][0].is_norm]
        return self.graph.evaluate(wanted, given | {node: apply(node, ()) for node in plain}, apply)

    def _used(self, given: dict[Node, Any]) -> Sequence[Any]:
        """For each t, the entries that stand for their kinks; None if all surely do."""
        if not self._may_fix:
            return [None] * len(self.forms)
        values = self.graph.evaluate([w for _, path in self._doubts for w in path.weights], given)
        is_exact = jnp.bool_(True)
        for sense, (sign, weights) in self._doubts:
            harms, helps = jnp.bool_(sign == sense), jnp.bool_(sign != sense)
            for weight in weights:
                up, down = jnp.any(values[weight] > 0), jnp.any(values[weight] < 0)
                harms, helps = (harms & up) | (helps & down), (harms & down) | (helps & up)
            is_exact &= ~helps
        return [is_exact & is_read for is_read in self._reading.masks(given)]
