"""The long columns of a sparse LDLᵀ, factorised in dense tiles by products of matrices.

They and their ancestors in the elimination tree are put in a postorder, which keeps columns with
alike patterns together, and that part of the factor is cut into squares.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from jaxht._jax.indexing import concatenate, entry_at, put
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.schedule import Schedule, product_over_pivot, repeat, tables

SIDE = 24  # the solve for a larger tile would wake OpenBLAS's own threads
LONG = 32  # entries; a shorter column leaves its tiles mostly empty
# In updates of the scalar loop: a product of tiles, the rest of a tile's work, and the least saving
# that is worth the kernels to compile.
PER_PRODUCT, PER_TILE, LEAST_SAVING = 700, 3000, 100_000


class Tiles:
    """Numbered as the entries of a factor are: those below the diagonal, and then those on it."""

    def __init__(self, plan: Elimination, nodes: np.ndarray) -> None:
        self._whole, self._rank = plan, np.full(plan.size, -1)
        self._rank[nodes] = np.arange(nodes.size)
        self.has_column = self._rank >= 0
        self._slots = np.flatnonzero(self.has_column[plan.columns])
        rows, columns = (self._rank[of[self._slots]] // SIDE for of in (plan.rows, plan.columns))
        count = -(-nodes.size // SIDE)
        columns, rows = np.divmod(np.unique((columns * count + rows)[rows > columns]), count)
        self._plan = Elimination(np.arange(count), rows, columns)

    @classmethod
    def if_they_pay(cls, plan: Elimination) -> "Tiles | None":
        counts = np.bincount(plan.columns, minlength=plan.size)
        parents, is_kept = plan.parents.tolist(), np.append(counts >= LONG, False)
        if plan.updates < LEAST_SAVING or not is_kept.any():
            return None
        for node, parent in enumerate(parents):
            is_kept[parent] |= is_kept[node]
        nodes = np.flatnonzero(is_kept[:-1])
        tree = csr_array((nodes >= 0, (plan.parents[nodes], nodes)), shape=(plan.size + 1,) * 2)
        tiles = cls(plan, depth_first_order(tree, plan.size, return_predecessors=False)[:0:-1])
        own = tiles._plan
        cost = PER_PRODUCT * own.updates + PER_TILE * (own.rows.size + own.size)
        return tiles if counts[nodes] @ (counts[nodes] + 1) // 2 > cost + LEAST_SAVING else None

    def factorise(self, work: Array) -> Array:
        """Finish each lane of `work`, in which all the other columns have made their updates."""
        whole, own, length = self._whole, self._plan, len(work)
        ranks, nodes = np.arange(own.size * SIDE), np.flatnonzero(self.has_column)
        ends = (self._rank[of[self._slots]] for of in (whole.rows, whole.columns))
        slots = np.concatenate([self._slots, whole.rows.size + nodes])
        places = np.concatenate([self._places(*ends), self._places(*[self._rank[nodes]] * 2)])
        # After `work`, which ends in a 1 for the pivots that pad the last tile, comes a 0.
        into, back = np.full((own.rows.size + own.size) * SIDE**2, length), np.arange(length)
        into[self._places(ranks, ranks)] = length - 1
        into[places], back[slots] = slots, length + places

        def finished(lane: Array) -> Array:
            tiles = jnp.pad(lane, (0, 1))[tables(into)[0]].reshape(-1, SIDE, SIDE)
            return concatenate([lane, self._factorised(tiles).ravel()])[tables(back)[0]]

        return lax.map(finished, work.T).T

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        tiles = self._plan.targets(rows // SIDE, columns // SIDE)
        return (tiles * SIDE + columns % SIDE) * SIDE + rows % SIDE

    def _factorised(self, tiles: Array) -> Array:
        """Each is stored by columns, and ends up holding LD, as the scalar loop leaves it."""
        plan = self._plan
        targets, lower, upper, _ = plan.listed(np.ones(plan.size, bool))
        rows, columns = plan.rows[lower], plan.rows[upper]
        # Two tiles of a column need not share any of its entries, and then nothing fills in.
        found = np.minimum(targets, plan.rows.size - 1)
        is_there = (plan.rows[found] == rows) & (plan.columns[found] == columns) | (lower == upper)
        lower, upper, targets = lower[is_there], upper[is_there], targets[is_there]
        each = np.arange(plan.size + 1)
        starts = (np.searchsorted(of, each) for of in (plan.columns, plan.columns[lower]))
        first_tiles, first_updates, *updates = tables(*starts, lower, upper, targets)

        def eliminate(column: Array, tiles: Array) -> Array:
            corner = _factorised_corner(entry_at(tiles, plan.rows.size + column))
            pivots = jnp.diagonal(corner)[:, None]
            unit = (corner / pivots).T

            def solve(index: Array, tiles: Array) -> Array:
                solved = lax.linalg.triangular_solve(
                    unit, entry_at(tiles, index).T, lower=True, transpose_a=True, unit_diagonal=True
                )
                return put(tiles, index, solved.T)

            def update(index: Array, tiles: Array) -> Array:
                lower, upper, target = (entry_at(table, index) for table in updates)
                # XLA would fold the transpose into the product, which then takes a third longer.
                multipliers = lax.optimization_barrier((entry_at(tiles, upper) / pivots).T)
                product = multipliers @ entry_at(tiles, lower)
                return put(tiles, target, entry_at(tiles, target) - product)

            tiles = put(tiles, plan.rows.size + column, corner)
            for firsts, body in ((first_tiles, solve), (first_updates, update)):
                ends = entry_at(firsts, column), entry_at(firsts, column + 1)
                tiles = lax.fori_loop(*ends, body, tiles)
            return tiles

        return repeat(plan.size, eliminate, tiles)


def _factorised_corner(tile: Array) -> Array:
    columns, rows = np.triu_indices(SIDE, 1)
    plan = Elimination(np.arange(SIDE), rows, columns)
    places = np.concatenate([columns * SIDE + rows, np.arange(SIDE) * (SIDE + 1)])
    targets, *sources = (places[slots] for slots in plan.listed(np.ones(SIDE, bool)))
    schedule = Schedule(targets, tuple(sources), sources[-1])
    return schedule.one_by_one(product_over_pivot, tile.ravel()).reshape(tile.shape)
