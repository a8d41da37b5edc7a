"""Running a list of updates `work[target] -= term` on a CPU. The list is fixed at trace time.

They go one by one, in a loop that XLA compiles to a single kernel. It must read and write only the
latest version of `work`, or XLA copies the whole array at every pass.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax.indexing import entry_at, put


def one_by_one(
    term: Callable[..., Array],
    work: Array,
    targets: np.ndarray,
    *sources: np.ndarray | None,
    reverse: bool = False,
) -> Array:
    """Each update is `term(work, *sources)`. A source of None is its own place in the list."""
    count, (written,) = targets.size, tables(targets)
    read = [None if source is None else tables(source)[0] for source in sources]

    def update(step: Array, work: Array) -> Array:
        place = count - 1 - step if reverse else step
        target = entry_at(written, place)
        indices = (place if source is None else entry_at(source, place) for source in read)
        return put(work, target, entry_at(work, target) - term(work, *indices))

    return repeat(count, update, work) if count else work


def product_over_pivot(work: Array, lower: Array, upper: Array, pivot: Array) -> Array:
    return entry_at(work, lower) * (entry_at(work, upper) / entry_at(work, pivot))


def tables(*indices: np.ndarray) -> list[Array]:
    """Unsigned, so that XLA clamps them at one end only."""
    return [jnp.asarray(np.asarray(table, np.uint32)) for table in indices]


def repeat(count: int, body: Callable[[Array, Array], Array], start: Array) -> Array:
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, start)
