"""The forms in which users have a problem, brought to one canonical form; and its result back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxht._inputs import checks, complex_residuals, scipy_constraints
from jaxht._inputs.bounds import split_bounds
from jaxht._inputs.key_order import typed_paths
from jaxht._inputs.modules import Held, HeldArgs, split_start
from jaxht._inputs.pandas import labelled_arguments
from jaxht._inputs.pandas.alignment import Aligner, Labels, labels_of, remembered
from jaxht._inputs.pandas.tables import as_arrays, has_tables, map_nested
from jaxht._inputs.rounding import without_wrapping
from jaxht._inputs.scipy_constraints import Constraint, Statement, by_constraint, by_row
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
    labels: Labels
    held: Held | None
    constraints: list[Constraint]
    typed: list[str]  # the leaves of x0, in the order in which the user wrote them

    def args_axes(self, of_args: Any, of_start: Any) -> Any:
        """A batch's axes for the canonical `args`."""
        return HeldArgs(of_start, of_args) if self.held else of_args

    def in_users_form(self, result: Any, is_start_mapped: bool = False) -> Any:
        changes: dict[str, Any] = {"_labels": self.labels} if self.labels else {}
        if self.held:
            held = self.held.in_batch(result.status.shape, is_start_mapped)
            changes["x"] = self.held.joined(result.x, held)
        if result.residuals is not None:
            changes["residuals"] = complex_residuals.joined(result.residuals)
        if self.constraints:
            changes["multipliers"] = by_constraint(self.constraints, result.multipliers)
        result = dataclasses.replace(result, **changes) if changes else result
        # For a warm start. As a field, it would give results of either order unlike structures.
        if self.typed != sorted(self.typed):
            vars(result)["_typed"] = self.typed
        return result


def canonicalise(
    given: Given, constraints: Any, has_aux: bool, in_axes: Any
) -> tuple[Given, Forms]:
    """In this form x0 holds only float arrays, and `eq` and `ineq` are all the constraints."""
    wrap = dict.fromkeys(("eq", "ineq"), checks.named_constraint)
    functions = {name: wrap.get(name, checks.named)(name, f) for name, f in given.functions.items()}
    given = given._replace(functions=functions, bounds=split_bounds(given.bounds))
    is_warm = isinstance(given.x0, Result)
    typed = getattr(given.x0, "_typed", []) if is_warm else typed_paths(given.x0)
    stated = scipy_constraints.statements(constraints)
    stated = [one._replace(args=map_nested(without_wrapping, one.args)) for one in stated]
    given, stated, labels = _without_tables(given, stated, in_axes)
    functions, x0, args, bounds, nu0, warm = given
    x0, held = split_start(x0, "x0")
    nu0 = None if nu0 is None else split_start(nu0, "nu0")[0]
    if has_aux:
        functions |= _value_and_aux(functions["fun"])
    read = [scipy_constraints.read_constraint(s, trees.working_dtype(x0), typed) for s in stated]
    if read:
        functions |= scipy_constraints.joined(read, functions)
    warm = by_row(read, warm) if warm and {"eq", "ineq"} & functions.keys() else None
    if held:
        functions = {name: held.wrapped(function) for name, function in functions.items()}
        args = HeldArgs(held.leaves, args)
    return Given(functions, x0, args, bounds, nu0, warm), Forms(labels, held, read, typed)


def _without_tables(
    given: Given, stated: list[Statement], in_axes: Any
) -> tuple[Given, list[Statement], Labels]:
    """A warm start keeps the labels of its first x0, so that the same bounds are read alike."""
    labels: Labels = ()
    if isinstance(start := given.x0, Result):
        labels = remembered(start._labels, start.x)
        given = given._replace(x0=start.x, multipliers=start.multipliers)
    functions, x0, args, bounds, nu0, multipliers = given
    if not has_tables((x0, args, bounds, nu0, list(map(labelled_arguments.tables_of, stated)))):
        return given, stated, labels
    start_axis, args_axes, bounds_axes = in_axes
    labels = labels or labels_of(x0)
    aligner = Aligner(labels, x0, start_axis == 0)
    bounds = labelled_arguments.read_sides(aligner, bounds, bounds_axes)
    nu0 = aligner.like_x("nu0", nu0, labelled_arguments.mapped_leaves(start_axis, nu0))
    args, with_records = labelled_arguments.read_args(aligner, "args", args, args_axes)
    stated = [labelled_arguments.read_statement(aligner, statement) for statement in stated]
    functions = {name: with_records(function) for name, function in functions.items()}
    return Given(functions, as_arrays(x0), args, bounds, nu0, multipliers), stated, labels


def _value_and_aux(fun: Callable[..., Any]) -> Functions:
    def both(*arguments: Any) -> Any:
        output = fun(*arguments)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("has_aux=True needs fun to return a pair (value, aux)")
        return output

    return {"fun": lambda *given: both(*given)[0], "aux": lambda *given: both(*given)[1]}
