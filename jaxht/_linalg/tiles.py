"""The long columns of a sparse LDLᵀ on a CPU, factorised in dense tiles by products of matrices.

They and their ancestors in the elimination tree are put in a postorder, which keeps columns with
alike patterns together, and that part of the factor is cut into squares. They are not
compressed to the rows that a column has, so scattered fill does several times the work it needs.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from jaxht._jax.indexing import concatenate, entry_at, put
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.lapack import solve_transposed
from jaxht._linalg.schedule import one_by_one, product_over_pivot, repeat, tables

# For each side: the entries of the shortest column that does not leave its tiles mostly empty; and
# in updates of the scalar loop, the cost of a product of tiles and of the rest of a tile's work.
SIDES = {24: (32, 700, 3000), 64: (128, 4500, 25_000)}
LEAST_SAVING = 100_000  # that is worth the kernels to compile


class Tiles:
    """Numbered as the entries of a factor are: those below the diagonal, and then those on it."""

    def __init__(self, plan: Elimination, nodes: np.ndarray, side: int) -> None:
        self.side = side
        self._whole, self._rank = plan, np.full(plan.size, -1)
        self._rank[nodes] = np.arange(nodes.size)
        self.has_column = self._rank >= 0
        self._slots = np.flatnonzero(self.has_column[plan.columns])
        rows, columns = (self._rank[of[self._slots]] // side for of in (plan.rows, plan.columns))
        count = -(-nodes.size // side)
        columns, rows = np.divmod(np.unique((columns * count + rows)[rows > columns]), count)
        self._plan = Elimination(np.arange(count), rows, columns)

    @classmethod
    def if_they_pay(cls, plan: Elimination) -> "Tiles | None":
        if plan.updates < LEAST_SAVING:
            return None
        counts = np.bincount(plan.columns, minlength=plan.size)
        best, most = None, LEAST_SAVING
        for side, (shortest, per_product, per_tile) in SIDES.items():
            if (nodes := _with_ancestors(plan, counts >= shortest)).size:
                tiles = cls(plan, nodes, side)
                own, spared = tiles._plan, counts[nodes] @ (counts[nodes] + 1) // 2
                saving = spared - per_product * own.updates - per_tile * (own.rows.size + own.size)
                best, most = (tiles, saving) if saving > most else (best, most)
        return best

    def factorise(self, work: Array) -> Array:
        """Finish each lane of `work`, in which all the other columns have made their updates."""
        whole, own, length = self._whole, self._plan, len(work)
        ranks, nodes = np.arange(own.size * self.side), np.flatnonzero(self.has_column)
        ends = (self._rank[of[self._slots]] for of in (whole.rows, whole.columns))
        slots = np.concatenate([self._slots, whole.rows.size + nodes])
        places = np.concatenate([self._places(*ends), self._places(*[self._rank[nodes]] * 2)])
        # After `work`, which ends in a 1 for the pivots that pad the last tile, comes a 0.
        into, back = np.full((own.rows.size + own.size) * self.side**2, length), np.arange(length)
        into[self._places(ranks, ranks)] = length - 1
        into[places], back[slots] = slots, length + places

        def finished(lane: Array) -> Array:
            tiles = jnp.pad(lane, (0, 1))[tables(into)[0]].reshape(-1, self.side, self.side)
            return concatenate([lane, self._factorised(tiles).ravel()])[tables(back)[0]]

        return lax.map(finished, work.T).T

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        tiles = self._plan.targets(rows // self.side, columns // self.side)
        return (tiles * self.side + columns % self.side) * self.side + rows % self.side

    def _factorised(self, tiles: Array) -> Array:
        """Each is stored by columns, and ends up holding LD, as the scalar loop leaves it."""
        plan = self._plan
        _, lower, upper, _ = plan.listed(np.ones(plan.size, bool))
        # Two tiles of a column need not share any of its entries, and then nothing fills in.
        targets = plan.slots_if_any(plan.rows[lower], plan.rows[upper], -1)
        lower, upper, targets = (part[targets >= 0] for part in (lower, upper, targets))
        each = np.arange(plan.size + 1)
        starts = (np.searchsorted(of, each) for of in (plan.columns, plan.columns[lower]))
        first_tiles, first_updates, *updates = tables(*starts, lower, upper, targets)

        def eliminate(column: Array, tiles: Array) -> Array:
            corner = _factorised_corner(entry_at(tiles, plan.rows.size + column))
            pivots = jnp.diagonal(corner)[:, None]
            unit = corner / pivots

            def solve(index: Array, tiles: Array) -> Array:
                return put(tiles, index, solve_transposed(unit, entry_at(tiles, index)))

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


def _with_ancestors(plan: Elimination, is_long: np.ndarray) -> np.ndarray:
    """In a postorder."""
    is_kept = np.pad(is_long, (0, 1))
    if not is_long.any():
        return np.flatnonzero(is_long)
    for node, parent in enumerate(plan.parents.tolist()):
        is_kept[parent] |= is_kept[node]
    nodes = np.flatnonzero(is_kept[:-1])
    tree = csr_array((nodes >= 0, (plan.parents[nodes], nodes)), shape=(plan.size + 1,) * 2)
    return depth_first_order(tree, plan.size, return_predecessors=False)[:0:-1]


def _factorised_corner(tile: Array) -> Array:
    side = len(tile)
    columns, rows = np.triu_indices(side, 1)
    plan = Elimination(np.arange(side), rows, columns)
    places = np.concatenate([columns * side + rows, np.arange(side) * (side + 1)])
    targets, *sources = (places[slots] for slots in plan.listed(np.ones(side, bool)))
    return one_by_one(product_over_pivot, tile.ravel(), targets, *sources).reshape(tile.shape)
