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
from jaxht._kinks.signs import Signs

Leaves = Sequence[Any]


def may_have_kinks(section: Section) -> bool:
    """A quick look, which spares smooth functions the rest."""
    return not ROOTS.union(SENSES).isdisjoint(jaxprs.primitive_names(section))


class Lifting:
    """Its methods take the leaves of x and of `args`, and a t for each of its `forms`.

    `harm` is 1 for an objective and −1 for inequalities. If a weight that is only known at run time
    has the wrong sign, each t is fixed, and the function is the user's own.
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
        self._paths = {node: signs.paths[node] for node in lifted}
        self._senses = lifted
        self._weights = [w for paths in self._paths.values() for p in paths for w in p.weights]

    @property
    def has_bounds(self) -> bool:
        return bool(self._weights) or any(form.is_bounded for form in self.forms)

    def outputs(self, inputs: Leaves, ts: Leaves) -> list[Any]:
        graph, given = self.graph, self._given(inputs)
        values = self._lifted([*graph.outputs, *self._printing], given, ts)
        if not self._weights:
            return [values[node] for node in graph.outputs]
        is_exact, _ = self._choice(given)
        # Unless it is used, its derivatives must not leak a NaN from the tip of a norm.
        guarded = [trees.select(is_exact, lax.stop_gradient(leaf), leaf) for leaf in inputs]
        own = graph.evaluate(graph.outputs, self._given(guarded))
        return [jnp.where(is_exact, values[node], own[node]) for node in graph.outputs]

    def rows(self, inputs: Leaves, ts: Leaves) -> list[Array]:
        given = self._given(inputs)
        values = self._lifted([p.node for form in self.forms for p in form.pieces], given, ts)
        return [
            row if is_used is None else jnp.where(is_used, row, 1)
            for form, t, is_used in zip(self.forms, ts, self._choice(given)[1], strict=True)
            for row in form.rows(values, t)
        ]

    def start(self, inputs: Leaves, dtype: Any) -> list[tuple[Array, Array, Array]]:
        """Each t, and its bounds. In an inequality it is tight, so a feasible x stays feasible."""
        senses, given = {form.node: form.sense for form in self.forms}, self._given(inputs)

        def with_room(node: Node, operands: Leaves) -> Any:
            value = node.applied(operands)
            if node not in senses or self._harm < 0:
                return value
            typical = jnp.mean(jnp.abs(value))  # so that the start is well inside the new rows
            return value + senses[node] * jnp.where(typical > 0, typical, 1)

        wanted = [node for form in self.forms for node in (form.node, *form.operands)]
        values, found = self.graph.evaluate(wanted, given, with_room), []
        for form, is_used in zip(self.forms, self._choice(given)[1], strict=True):
            t = lax.stop_gradient(form.sense * values[form.node]).astype(dtype)
            t = trees.finite_or_zero(t)  # the engine then finds the NaN in the user's own functions
            sides = t, form.lower(values, t), jnp.full_like(t, jnp.inf)
            found.append(sides if is_used is None else trees.select(is_used, sides, (1, 1, 1)))
        return found

    def _given(self, inputs: Leaves) -> dict[Node, Any]:
        return dict(zip(self.graph.inputs, inputs, strict=True))

    def _lifted(self, wanted: list[Node], given: dict[Node, Any], ts: Leaves) -> dict[Node, Any]:
        forms = {form.node: (form, t) for form, t in zip(self.forms, ts, strict=True)}
        plain = {node: form.value((), t) for node, (form, t) in forms.items() if not form.is_norm}

        def apply(node: Node, operands: Leaves) -> Any:
            if node not in forms:
                return node.applied(operands)
            form, t = forms[node]
            return form.value(operands, t)

        return self.graph.evaluate(wanted, given | plain, apply)

    def _choice(self, given: dict[Node, Any]) -> tuple[Any, list[Any]]:
        """Whether the lifting is exact, and for each t whether it is used; None if that is sure."""
        if not self._weights:
            return None, [None] * len(self.forms)
        values = self.graph.evaluate(self._weights, given)

        def has_sign(sign: int, weights: Sequence[Node]) -> Any:
            """Whether the product of these can have it."""
            same, other = jnp.bool_(sign > 0), jnp.bool_(sign < 0)
            for weight in weights:
                up, down = jnp.any(values[weight] > 0), jnp.any(values[weight] < 0)
                same, other = (same & up) | (other & down), (same & down) | (other & up)
            return same

        def can_harm(node: Node, by: int) -> Array:
            way = by * self._senses[node]
            found = [has_sign(way * path.sign, path.weights) for path in self._paths[node]]
            return functools.reduce(jnp.logical_or, found, jnp.bool_(False))

        is_exact = ~functools.reduce(jnp.logical_or, (can_harm(n, -1) for n in self._paths))
        return is_exact, [is_exact & can_harm(form.node, 1) for form in self.forms]
