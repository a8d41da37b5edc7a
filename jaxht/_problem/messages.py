"""What a result's message adds to its status: what happened to which variable, and what to try."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxht._jax.trees import is_inexact
from jaxht._problem.result import KINKS, NOT_FEASIBLE, REMARKS, Result, Status

MOST_NAMED = 8  # constraints and bounds in a conflict, or residuals
MOST_ESTIMATES = 50  # lines, which fill a screen

_FAILURES = Status.STALLED, Status.MAX_STEPS, Status.UNBOUNDED
_SENTENCES = {
    "flat": "The objective is flat in {}, so it is unsettled; if that is wrong, try another start.",
    "runs off": "{} runs off: the objective levels out that way, with no minimum; give it a bound.",
    "collapsed": "{} runs into its bound, where the objective falls forever; move the bound in.",
    "diverging": "{} diverges; give it a bound, or try another start.",
}


def details(result: Result, status: Status) -> Iterator[str]:
    """A batch gets only what holds for all of its problems."""
    is_single = np.ndim(result.status) == 0
    if is_single and status == Status.INFEASIBLE:
        yield from _conflict(result)
    if is_single and status == Status.NON_FINITE:
        yield from _non_finite_residuals(result)
    code = int(result._remark) if is_single and result._remark is not None else 0
    place, kind = divmod(max(code, 0), len(REMARKS))
    remark = REMARKS[kind]
    if code == NOT_FEASIBLE and status in (Status.STALLED, Status.MAX_STEPS):
        yield "No feasible point was found, though there may be one; x has the least violation."
    if code < NOT_FEASIBLE:
        yield _SENTENCES["runs off"].format(
            _name_at("x", result.active_bounds, NOT_FEASIBLE - 1 - code)
        )
    if remark and (status in _FAILURES or (status, remark) == (Status.SUCCESS, "flat")):
        yield _SENTENCES[remark].format(_name_at("x", result.active_bounds, place))
    elif status in (Status.STALLED, Status.MAX_STEPS):
        yield from _likely_causes(result, status)


def estimates(result: Result) -> list[str]:
    """A line for each parameter, with its standard error."""
    floats = [leaf for leaf in jax.tree.leaves(result.x) if is_inexact(leaf)]
    errors = _flat(result.standard_errors)
    values, shown = _flat(floats), range(min(errors.size, MOST_ESTIMATES))
    names = [_name_at("x", result.standard_errors, place, result._labels) for place in shown]
    width = max(map(len, names))
    lines = [f"{names[i]:{width}} = {values[i]: .8g} ± {errors[i]:.3g}" for i in shown]
    return lines + [f"and {errors.size - len(shown)} more"] * (errors.size > len(shown))


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def _non_finite_residuals(result: Result) -> Iterator[str]:
    if (places := np.flatnonzero(~np.isfinite(_flat(result.residuals)))).size:
        names = [_name_at("residuals", result.residuals, int(i)) for i in places[:MOST_NAMED]]
        names += [f"{places.size - MOST_NAMED} more"] * (places.size > MOST_NAMED)
        yield f"Not finite at x: {', '.join(names)}. Check their data, and the model there."


def _likely_causes(result: Result, status: Status) -> Iterator[str]:
    bits = 0 if result._kinks is None else int(np.max(np.asarray(result._kinks)))
    if names := ", ".join(f"`{name}`" for index, name in enumerate(KINKS) if bits >> index & 1):
        yield (
            f"The problem uses {names}, and may have a kink at x: "
            'see "Kinks" in docs/choosing.md for those that are solved.'
        )
    elif status == Status.STALLED:
        given = result.multipliers
        if any(
            np.size(leaf) for leaf in jax.tree.leaves((given.eq, given.ineq, given.constraints))
        ):
            yield "The active constraints may be dependent."
        if "quasi" in result.method:
            yield "If an inner solver's error is the cause, tighten its tolerance."
        is_double = all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(given.bounds))
        yield f"If rounding is the cause, try {'' if is_double else 'float64, or '}a larger tol."


def _conflict(result: Result) -> Iterator[str]:
    given = result.multipliers
    parts = [("eq", given.eq), ("ineq", given.ineq), ("constraints", given.constraints)]
    parts.append(("x", given.bounds))
    found = []
    for name, tree in parts:
        values = _flat(tree)
        found += [
            (name, tree, place, values[place]) for place in np.flatnonzero(np.abs(values) > 0)
        ]
    names = [
        f"the {'lower' if value > 0 else 'upper'} bound of " * (name == "x")
        + _name_at(name, tree, int(place))
        for name, tree, place, value in found[:MOST_NAMED]
    ]
    if len(found) > MOST_NAMED:
        names.append(f"{len(found) - MOST_NAMED} more, whose multipliers are not zero")
    if names:
        yield f"Near x, these cannot all be met: {', '.join(names)}."


def _name_at(name: str, tree: Any, place: int, labels: Any = ()) -> str:
    """Of an entry of the flattened tree, as the user would index it."""
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        if place < np.size(leaf):
            entry: Any = map(int, np.unravel_index(place, np.shape(leaf)))
            axes = dict(labels).get(jax.tree_util.keystr(path), ())
            if axes and tuple(map(len, axes)) == np.shape(leaf):
                entry = (axis[i] for axis, i in zip(axes, entry, strict=True))
            index = ", ".join(map(repr, entry))
            return name + jax.tree_util.keystr(path) + (f"[{index}]" if index else "")
        place -= np.size(leaf)
    return name
