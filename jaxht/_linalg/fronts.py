"""A sparse LDLᵀ for accelerators, by supernodes: batches of dense panels, in few rounds.

There a kernel takes as long to start as to make a million updates. So columns are clustered into
fronts, each of which is factorised and solved with as a dense matrix, and fronts that do not depend
on each other share a round. The factor is stored as on a CPU, and each round gathers its own part,
by tables that are typically ten times the size of the factor.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._linalg.elimination import Elimination

# A front's size class is a power of two. It has at most so many rows below its columns, and half as
# many columns, so the tables of its updates are in proportion to its entries.
LEAST_CLASS = 64  # less means more rounds, whose launches are most of a trajectory's time
STRIP = 16  # columns that are eliminated one by one, before a product updates the rest


class _Front(NamedTuple):
    columns: list[int]
    rows: set[int]  # those below its own columns


class _Rounds(NamedTuple):
    """Fronts padded to one shape, by round and place in it. Padding points past the array."""

    columns: np.ndarray
    rows: np.ndarray
    panels: np.ndarray  # the slot of each column's entries, in the front's columns and its rows
    targets: np.ndarray  # the slots of the lower triangle between its rows


class Fronts:
    """Its vectors are those of `LDL`: L's entries, then D, then a 1."""

    def __init__(self, plan: Elimination) -> None:
        by_class = itertools.groupby(sorted(_fronts(plan).items()), lambda item: item[0][0])
        self._stages = [_in_rounds(plan, [level for _, level in items]) for _, items in by_class]

    @property
    def rounds(self) -> int:
        return sum(len(stage.columns) for stage in self._stages)

    def factorise(self, work: Array) -> Array:
        """It leaves LD in the place of L."""
        for stage in self._stages:
            eliminate = functools.partial(_eliminate, np.tril_indices(stage.rows.shape[-1]))
            work, _ = lax.scan(eliminate, work, (stage.panels, stage.targets))
        return work

    def solve(self, factor: Array, pivots: Array, x: Array) -> Array:
        for stage in self._stages:
            x, _ = lax.scan(functools.partial(_forward, factor), x, stage[:3])
        x /= pivots
        for stage in reversed(self._stages):
            x, _ = lax.scan(functools.partial(_backward, factor), x, stage[:3], reverse=True)
        return x


def _forward(factor: Array, x: Array, tables: tuple[Array, ...]) -> tuple[Array, None]:
    columns, rows, slots = tables
    corners, sides = (_read(factor, part) for part in jnp.split(slots, [slots.shape[1]], 2))
    known = _solved(corners, _read(x, columns), is_forward=True)
    x = x.at[columns].set(known, mode="drop")
    return x.at[rows].add(-jnp.sum(sides * known[:, :, None], 1), mode="drop"), None


def _backward(factor: Array, x: Array, tables: tuple[Array, ...]) -> tuple[Array, None]:
    columns, rows, slots = tables
    corners, sides = (_read(factor, part) for part in jnp.split(slots, [slots.shape[1]], 2))
    rhs = _read(x, columns) - jnp.sum(sides * _read(x, rows)[:, None], 2)
    return x.at[columns].set(_solved(corners, rhs, is_forward=False), mode="drop"), None


def _read(vector: Array, slots: Array) -> Array:
    return vector.at[slots].get(mode="fill", fill_value=0)


def _solved(corners: Array, rhs: Array, is_forward: bool) -> Array:
    """The corners are stored by columns, so they are upper triangles."""
    return lax.linalg.triangular_solve(
        corners, rhs[:, :, None], left_side=True, transpose_a=is_forward, unit_diagonal=True
    )[:, :, 0]


def _eliminate(
    lower: tuple[np.ndarray, ...], work: Array, tables: tuple[Array, Array]
) -> tuple[Array, None]:
    slots, targets = tables
    panels = jax.vmap(_factorised)(_read(work, slots))
    sides, pivots = panels[:, :, slots.shape[1] :], jnp.diagonal(panels, axis1=1, axis2=2)
    updates = jnp.einsum("fci,fcj->fij", sides, sides / pivots[:, :, None])[:, *lower]
    return work.at[slots].set(panels, mode="drop").at[targets].add(-updates, mode="drop"), None


def _factorised(panel: Array) -> Array:
    """Its rows are the front's columns. What lands above the factor's diagonal is never read."""
    count, height = len(panel), min(len(panel), STRIP)

    def of_strip(index: Array, panel: Array) -> Array:
        first = index * height

        def of_column(j: Array, strip: Array) -> Array:
            shares = lax.dynamic_slice_in_dim(strip[j], first, height) / strip[j, first + j]
            is_later = jnp.arange(height)[:, None] > j
            return jnp.where(is_later, strip - shares[:, None] * strip[j][None], strip)

        strip = lax.dynamic_slice_in_dim(panel, first, height)
        strip = lax.fori_loop(0, height - 1, of_column, strip)
        if height == count:
            return strip
        pivots = jnp.diagonal(lax.dynamic_slice_in_dim(strip, first, height, 1))
        shares = jnp.where(jnp.arange(count)[None] >= first + height, strip[:, :count], 0)
        panel -= (shares / pivots[:, None]).T @ strip
        return lax.dynamic_update_slice_in_dim(panel, strip, first, 0)

    return lax.fori_loop(0, count // height, of_strip, panel)


def _clusters(plan: Elimination, classes: list[int]) -> tuple[list[int], list[int]]:
    """Each column's level among those of its size class, and the highest column of its cluster.

    A column joins those children that are on the highest level if all fit, and else starts the
    next, which keeps the levels few.
    """
    parents, size = plan.parents.tolist(), plan.size
    levels, loads = [0] * (size + 1), [0] * (size + 1)
    for column, parent in enumerate(parents):
        loads[column] += 1
        if loads[column] > classes[column] // 2:
            levels[column], loads[column] = levels[column] + 1, 1
        if classes[parent] == classes[column] and levels[column] >= levels[parent]:
            loads[parent] = loads[column] + loads[parent] * (levels[column] == levels[parent])
            levels[parent] = levels[column]
    tops = list(range(size))
    for column, parent in reversed(list(enumerate(parents))):
        if parent < size and (classes[parent], levels[parent]) == (classes[column], levels[column]):
            tops[column] = tops[parent]
    return levels, tops


def _fronts(plan: Elimination) -> dict[tuple[int, int], list[_Front]]:
    """By size class and level, in the order of elimination. Small clusters share a front."""
    starts = np.searchsorted(plan.columns, np.arange(plan.size + 1))
    classes = [*(2 ** np.frexp(np.maximum(np.diff(starts), LEAST_CLASS) - 1)[1]).tolist(), 0]
    for column, parent in enumerate(plan.parents.tolist()):
        classes[parent] = max(classes[parent], classes[column])
    levels, tops = _clusters(plan, classes)
    fronts: dict[tuple[int, int], list[_Front]] = {}
    nearby = np.lexsort((np.array(tops), plan.parents[tops])).tolist()
    for top, columns in itertools.groupby(nearby, tops.__getitem__):
        new = _Front(list(columns), set(plan.rows[starts[top] : starts[top + 1]].tolist()))
        level, most = fronts.setdefault((classes[top], levels[top]), []), classes[top]
        if level:
            both = _Front(level[-1].columns + new.columns, level[-1].rows | new.rows)
            if len(both.columns) <= most // 2 and len(both.rows) <= most:
                level[-1] = both
                continue
        level.append(new)
    return fronts


def _in_rounds(plan: Elimination, levels: list[list[_Front]]) -> _Rounds:
    """Rounds are as wide as a mean level, so padding at most doubles the fronts."""
    width = -(-sum(map(len, levels)) // len(levels))
    blank = _Front([], set())
    fronts = [front for level in levels for front in level + [blank] * (-len(level) % width)]
    count, length = (max(len(front[part]) for front in fronts) for part in range(2))
    count += -count % STRIP if count > STRIP else 0
    one, lower = plan.rows.size + plan.size, np.tril_indices(length)
    columns, rows = (np.full((len(fronts), n), plan.size, np.int32) for n in (count, length))
    panels = np.full((len(fronts), count, count + length), one + 1, np.int32)
    targets = np.full((len(fronts), lower[0].size), one + 1, np.int32)
    for index, front in enumerate(fronts):
        own, below = columns[index], rows[index]
        own[: len(front.columns)], below[: len(front.rows)] = front.columns, sorted(front.rows)
        panels[index] = plan.slots_if_any(np.r_[own, below][None], own[:, None], one + 1)
        targets[index] = plan.slots_if_any(below[lower[0]], below[lower[1]], one + 1)
        idle = np.arange(len(front.columns), count)
        panels[index, idle, idle] = one
    parts = columns, rows, panels, targets
    return _Rounds(*(part.reshape(len(fronts) // width, width, *part.shape[1:]) for part in parts))
