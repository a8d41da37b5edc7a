"""Joining arrays, and indexing them without the arithmetic for negative indices."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def concatenate(parts: Iterable[Array], axis: int = 0) -> Array:
    """Empty parts are left out. XLA's simplifier fails on an empty slice of one (jaxlib 0.10.2),
    and silently skips the rest of the program, whose calls to LAPACK then cannot run."""
    parts = list(parts)
    kept = [part for part in parts if part.shape[axis]] or parts[:1]
    return jnp.concatenate(kept, axis, dtype=jnp.result_type(*parts))  # noqa: TID251


def take(values: Array, indices: np.ndarray) -> Array:
    if not indices.size:
        return values[:0]
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, indices.astype(np.int32)[:, None], numbers, (1,), mode=_IN_BOUNDS)


def sums(terms: Array, indices: np.ndarray, count: int) -> Array:
    zeros, numbers = jnp.zeros(count, terms.dtype), lax.ScatterDimensionNumbers((), (0,), (0,))
    if not indices.size:
        return zeros
    return lax.scatter_add(
        zeros, indices.astype(np.int32)[:, None], terms, numbers, mode=_IN_BOUNDS
    )


def entry_at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
