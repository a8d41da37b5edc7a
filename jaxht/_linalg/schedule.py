"""Running a list of updates `work[target] -= term`, which is fixed at trace time.

On a CPU they go one by one, in a loop that XLA compiles to a single kernel. It must read and write
only the latest version of `work`, or XLA copies the whole array at every pass. Elsewhere such a
loop would crawl, so updates that do not depend on each other go together, in rounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax.indexing import entry_at, put

# `term(work, read, *sources)`, where `read(array, source)` gives the array's entries there.
Term = Callable[..., Array]


class Schedule(NamedTuple):
    targets: np.ndarray
    sources: tuple[np.ndarray | None, ...]  # None stands for each update's own place in the list
    levels: np.ndarray  # an update reads only what those of lower levels write
    is_backward: bool = False  # whether the list, and the levels, are walked from their ends

    def one_by_one(self, term: Term, work: Array) -> Array:
        count, (targets,) = self.targets.size, tables(self.targets)
        sources = [None if source is None else tables(source)[0] for source in self.sources]

        def update(step: Array, work: Array) -> Array:
            place = count - 1 - step if self.is_backward else step
            target = entry_at(targets, place)
            indices = (place if source is None else entry_at(source, place) for source in sources)
            return put(work, target, entry_at(work, target) - term(work, entry_at, *indices))

        return repeat(count, update, work) if count else work

    def in_rounds(self, term: Term, work: Array) -> Array:
        """Rounds are as wide as a mean level, so padding at most doubles the list."""
        if not self.targets.size:
            return work
        levels = self.levels.max() - self.levels if self.is_backward else self.levels
        order, counts = np.argsort(levels, kind="stable"), np.bincount(levels)
        width = -(-order.size // counts.size)
        padding = -counts % width
        places = np.arange(order.size) + np.repeat(np.cumsum(padding) - padding, counts)

        def padded(table: np.ndarray | None, idle: int) -> np.ndarray:
            rounds = np.full(order.size + padding.sum(), idle, np.int32)
            rounds[places] = order if table is None else table[order]
            return rounds.reshape(-1, width)

        def update(work: Array, indices: list[Any]) -> tuple[Array, None]:
            targets, *sources = indices
            terms = term(work, lambda array, source: array[source], *sources)
            return work.at[targets].add(-terms, mode="drop"), None

        rounds = [padded(self.targets, len(work)), *(padded(source, 0) for source in self.sources)]
        return lax.scan(update, work, rounds)[0]


def product_over_pivot(work: Array, read: Any, lower: Array, upper: Array, pivot: Array) -> Array:
    return read(work, lower) * (read(work, upper) / read(work, pivot))


def tables(*indices: np.ndarray) -> list[Array]:
    """Unsigned, so that XLA clamps them at one end only."""
    return [jnp.asarray(np.asarray(table, np.uint32)) for table in indices]


def repeat(count: int, body: Callable[[Array, Array], Array], start: Array) -> Array:
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, start)
