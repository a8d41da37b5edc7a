"""What a result's message adds to its status: what happened to which variable, and what to try."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxht._problem.result import KINKS, REMARKS, Result, Status

MOST_NAMED = 8  # constraints and bounds in a conflict

_FAILURES = Status.STALLED, Status.MAX_STEPS, Status.UNBOUNDED
_SENTENCES = {
    "flat": "The objective is flat in {}, so it is unsettled; if that is wrong, try another start.",
    "collapsed": "{} runs into its bound, where the objective falls forever; move the bound in.",
    "diverging": "{} diverges; give it a bound, or try another start.",
}


def details(result: Result, status: Status) -> Iterator[str]:
    """A batch gets only what holds for all of its problems."""
    is_single = np.ndim(result.status) == 0
    if is_single and status == Status.INFEASIBLE:
        yield from _conflict(result)
    place, kind = divmod(
        int(result._remark) if is_single and result._remark is not None else 0, len(REMARKS)
    )
    remark = REMARKS[kind]
    if remark and (status in _FAILURES or (status, remark) == (Status.SUCCESS, "flat")):
        yield _SENTENCES[remark].format(_name_at("x", result.active_bounds, place))
    elif status in (Status.STALLED, Status.MAX_STEPS):
        yield from _likely_causes(result, status)


def _likely_causes(result: Result, status: Status) -> Iterator[str]:
    bits = 0 if result._kinks is None else int(np.max(np.asarray(result._kinks)))
    if names := ", ".join(f"`{name}`" for index, name in enumerate(KINKS) if bits >> index & 1):
        yield (
            f"The problem uses {names}, and may have a kink at x: "
            'see "Kinks" in docs/choosing.md for a smooth form.'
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
        values = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])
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


def _name_at(name: str, tree: Any, place: int) -> str:
    """Of an entry of the flattened tree, as the user would index it."""
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        if place < np.size(leaf):
            index = ", ".join(map(str, np.unravel_index(place, np.shape(leaf))))
            return name + jax.tree_util.keystr(path) + (f"[{index}]" if index else "")
        place -= np.size(leaf)
    return name
