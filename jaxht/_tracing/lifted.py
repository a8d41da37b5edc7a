"""Tracing a problem again with its kinks lifted: over x and the new variables t."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxht._inputs.arguments import Inputs, Settings
from jaxht._jax import jaxprs, trees
from jaxht._jax.jaxprs import Section, trace_each
from jaxht._kinks.lifting import Lifting, may_have_kinks

Sections = dict[str, tuple[Section, Any]]  # each with the shapes of its outputs


class Retraced(NamedTuple):
    sections: Sections  # of fun, eq and ineq, whose new rows follow the user's
    start: tuple[Section, Any]  # from x to t, its lower bounds and its upper bounds
    has_bounds: bool


def with_kinks_lifted(
    sections: Sections, settings: Settings, inputs: Inputs, example: Inputs
) -> Retraced | None:
    """None if nothing can be lifted. A tuner takes the functions as they are."""
    harms = {"ineq": -1} if settings.loss else {"fun": 1, "ineq": -1}
    names = [name for name in harms if name in sections and may_have_kinks(sections[name][0])]
    if not names or settings.method or settings.covariance:
        return None
    pairs = zip(*map(jax.tree.leaves, (inputs.args, example.args)), strict=True)
    shared = [leaf if np.ndim(leaf) == np.ndim(one) else None for leaf, one in pairs]
    liftings = {name: Lifting(sections[name][0], shared, harms[name]) for name in names}
    if not (liftings := {name: each for name, each in liftings.items() if each.forms}):
        return None
    dtype, count = trees.working_dtype(example.x0), len(jax.tree.leaves(example.x0))

    def start(x: Any, args: Any) -> Any:
        leaves = jax.tree.leaves((x, args))
        found = [part for each in liftings.values() for part in each.start(leaves, dtype)]
        return tuple(map(list, zip(*found, strict=True)))

    def call(name: str, x: Any, ts: list[Any], args: Any) -> Any:
        leaves, left = jax.tree.leaves((x, args)), iter(ts)
        own = {key: [next(left) for _ in each.forms] for key, each in liftings.items()}
        if name == "rows":
            rows = [row for key, each in liftings.items() for row in each.rows(leaves, own[key])]
            # Any row calls for the interior method, which keeps a norm's t off its bound.
            return rows or [np.ones((), dtype)]
        return liftings[name].outputs(leaves, own[name])

    given = next(iter(sections.values()))[0].invars
    shapes = [jaxprs.shaped(var.aval) for var in given]
    x, args = shapes[:count], shapes[count:]
    (begun,) = trace_each([start], x, args)
    ts = [jaxprs.shaped(aval) for aval in begun[1][0]]

    def ineq(*inputs: Any) -> Any:
        if "ineq" in liftings:
            return call("ineq", *inputs), call("rows", *inputs)
        leaves = jax.tree.leaves(inputs[::2])
        own = jaxprs.replayed(sections["ineq"][0], leaves) if "ineq" in sections else []
        return own, call("rows", *inputs)

    calls = {"ineq": ineq} | ({"fun": functools.partial(call, "fun")} if "fun" in liftings else {})
    traced = dict(zip(calls, trace_each(list(calls.values()), x, ts, args), strict=True))
    unused = traced["ineq"][0].invars[count:][: len(ts)]
    for name in {"fun", "eq"} & sections.keys():
        section, output = sections[name]
        invars = [*section.invars[:count], *unused, *section.invars[count:]]
        traced[name] = traced[name][0] if name in calls else section._replace(invars=invars), output
    ordered: Sections = {name: traced[name] for name in ("fun", "eq", "ineq") if name in traced}
    return Retraced(ordered, begun, any(each.has_bounds for each in liftings.values()))
