"""Reading each argument that may hold tables."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxht._inputs.bounds import split_bounds
from jaxht._inputs.pandas.alignment import Aligner
from jaxht._inputs.pandas.records import Columns, Record
from jaxht._inputs.pandas.stand_ins import Origin
from jaxht._inputs.pandas.tables import has_tables, is_table, map_nested, to_array
from jaxht._inputs.scipy_constraints import Statement
from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box

Function = Callable[..., Any]


def mapped_leaves(axes: Any, tree: PyTree) -> list[bool]:
    """For each leaf, whether `axes`, a prefix of the tree, maps it."""

    def marked(axis: Any, part: PyTree) -> list[bool]:
        return [axis is not None] * len(jax.tree.leaves(part))

    try:
        return jax.tree.leaves(jax.tree.map(marked, axes, tree, is_leaf=lambda axis: axis is None))
    except ValueError as error:
        raise ValueError(f"in_axes does not fit the arguments: {error}") from None


def read_sides(aligner: Aligner, sides: Box, axes: Any = None) -> Box:
    def read(side: Any, axis: Any) -> Any:
        if not has_tables(side):
            return side
        return aligner.like_x("bounds", side, mapped_leaves(axis, side))

    return Box(*map(read, sides, axes if isinstance(axes, Box) else (axes, axes)))


def read_args(
    aligner: Aligner, name: str, args: tuple[Any, ...], axes: Any = None
) -> tuple[tuple[Any, ...], Callable[[Function], Function]]:
    """The arguments, and a wrapper for their functions that gives a batch's rows their labels."""
    (leaves, structure), is_mapped = jax.tree.flatten(args), mapped_leaves(axes, args)
    leaves, columns = aligner.data(name, leaves, is_mapped), {}
    for place, table in enumerate(leaves):
        if is_table(table) and not is_mapped[place]:
            leaves[place] = _stand_in(aligner, name, table)
        elif is_table(table):
            if doubt := aligner.doubt_of(name, table)(table):
                raise ValueError(doubt)
            leaves[place] = to_array(table)
            if table.ndim == 2:
                columns[place] = Columns.of(table.columns, bool(np.any(table.isna().to_numpy())))

    def with_records(function: Function) -> Function:
        def call(x: PyTree, *args: Any) -> Any:
            leaves, structure = jax.tree.flatten(args)
            for place, labels in columns.items():
                leaves[place] = Record(leaves[place], labels)
            return function(x, *jax.tree.unflatten(structure, leaves))

        return call if columns else function

    return jax.tree.unflatten(structure, leaves), with_records


def _stand_in(aligner: Aligner, name: str, table: Any) -> Any:
    return Origin(name, aligner.doubt_of(name, table)).stand_in(table)


def _nested_leaves(value: Any) -> list[Any]:
    leaves: list[Any] = []
    map_nested(leaves.append, value)
    return leaves


def tables_of(statement: Statement) -> list[Any]:
    return list(filter(is_table, [*statement.limits, *_nested_leaves(statement.args)]))


def read_statement(aligner: Aligner, statement: Statement) -> Statement:
    """A constraint's own arguments are never traced or batched, so they need not be pytrees."""
    for limit in filter(is_table, statement.limits):
        aligner.check_unmoved(f"A limit of {statement.name}", limit)
    name, leaves = f"the args of {statement.name}", _nested_leaves(statement.args)
    leaves = aligner.data(name, leaves, [False] * len(leaves))
    read = (_stand_in(aligner, name, leaf) if is_table(leaf) else leaf for leaf in leaves)
    return statement._replace(args=map_nested(lambda _: next(read), statement.args))


def check_one_order(bounds: Any, params: PyTree = None, nu0: PyTree = None) -> Aligner:
    """An optax loop's parameters keep no labels, so its tables must agree as they are."""
    aligner = Aligner()
    for name, point in (("params", params), ("nu0", nu0)):
        if has_tables(point):
            aligner.like_x(name, point, mapped_leaves(None, point))
    read_sides(aligner, split_bounds(bounds))
    return aligner


def read_loop_args(args: tuple[Any, ...], bounds: Any) -> tuple[Any, ...]:
    if has_tables(args):
        args, _ = read_args(check_one_order(bounds), "constraint_args", args)
    return args
