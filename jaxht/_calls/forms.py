"""The forms in which users have a problem, brought to one plain form; and its result back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxht._calls import checks, tables
from jaxht._calls.bounds import split_bounds
from jaxht._calls.constraints import Constraint, by_constraint, by_row, joined, read_constraints
from jaxht._calls.models import Held, split_start
from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._problem.result import Multipliers, Result

Functions = dict[str, Callable[..., Any]]


class Given(NamedTuple):
    functions: Functions  # of `(x, *args)`, by their names in `Request`
    x0: PyTree
    args: tuple[Any, ...]
    bounds: Any
    nu0: PyTree
    multipliers: Multipliers | None = None


class Forms(NamedTuple):
    labels: tables.Labels
    held: Held | None
    constraints: list[Constraint]

    def args_axes(self, of_args: Any, of_start: Any) -> Any:
        """A batch's axes for the plain `args`."""
        return (of_start, of_args) if self.held else of_args

    def restored(self, result: Result, is_start_mapped: bool = False) -> Result:
        changes: dict[str, Any] = {"_labels": self.labels} if self.labels else {}
        if self.held:
            held = self.held.in_batch(result.status.shape, is_start_mapped)
            changes["x"] = self.held.joined(result.x, held)
        if self.constraints:
            changes["multipliers"] = by_constraint(self.constraints, result.multipliers)
        return dataclasses.replace(result, **changes) if changes else result


def plain(given: Given, constraints: Any, has_aux: bool, args_axes: Any) -> tuple[Given, Forms]:
    """In the plain form x0 holds only float arrays, and `eq` and `ineq` are all the constraints."""
    given, labels = _without_tables(given, args_axes)
    functions = {name: checks.named(name, function) for name, function in given.functions.items()}
    (x0, held), args, multipliers = split_start(given.x0, "x0"), given.args, given.multipliers
    nu0 = None if given.nu0 is None else split_start(given.nu0, "nu0")[0]
    if has_aux:
        functions |= _value_and_aux(functions["fun"])
    if read := read_constraints(constraints, trees.working_dtype(x0)):
        functions["eq"], functions["ineq"] = joined(
            read, functions.get("eq"), functions.get("ineq")
        )
    if multipliers is not None:
        multipliers = (
            by_row(read, multipliers) if "eq" in functions or "ineq" in functions else None
        )
    if held:
        functions = {name: held.wrapped(function) for name, function in functions.items()}
        args = held.leaves, args
    return Given(functions, x0, args, given.bounds, nu0, multipliers), Forms(labels, held, read)


def _without_tables(given: Given, args_axes: Any) -> tuple[Given, tables.Labels]:
    """A warm start keeps the labels of its first x0, so that the same bounds are read alike."""
    labels: tables.Labels = ()
    given = given._replace(bounds=split_bounds(given.bounds))
    if isinstance(start := given.x0, Result):
        given, labels = given._replace(x0=start.x, multipliers=start.multipliers), start._labels
    if not tables.has_tables((given.x0, given.args, given.bounds, given.nu0)):
        return given, labels
    labels = labels or tables.labels_of(given.x0)
    aligner = tables.Aligner(labels)
    return given._replace(
        x0=tables.as_arrays(given.x0),
        bounds=aligner.like_x("bounds", given.bounds),
        nu0=aligner.like_x("nu0", given.nu0),
        args=tables.as_arguments(aligner.data(given.args), args_axes),
    ), labels


def _value_and_aux(fun: Callable[..., Any]) -> Functions:
    def both(*arguments: Any) -> Any:
        output = fun(*arguments)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("has_aux=True needs fun to return a pair (value, aux)")
        return output

    return {"fun": lambda *given: both(*given)[0], "aux": lambda *given: both(*given)[1]}
