"""Loops over scalars, as primitives that JAX maps over a few lanes at a time and never looks into.

XLA's CPU back end compiles a loop into one fast kernel only if a pass touches under a kilobyte. So
`vmap` must not widen the loop, and lanes go through it in small groups, on the minor axis.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import primitives

GROUP = 4  # lanes; with 8, a pass of the factorisation is over that limit

Kernel = Callable[..., Array]


def call(kernel: Kernel, size: int, *vectors: Array) -> Array:
    """`kernel(is_cpu, *vectors)`, a vector of this size. They get a trailing axis of lanes.

    It may work in float64 even where the caller cannot, but must return the dtype it was given.
    """
    return _bind(*(vector[None] for vector in vectors), kernel=kernel, size=size)[0][0]


def _in_groups(target: primitives.Target, *arrays: Array, kernel: Kernel, size: int) -> list[Array]:
    lanes, is_cpu = len(arrays[0]), target.is_cpu
    if lanes <= GROUP or not is_cpu:
        return [kernel(is_cpu, *(array.T for array in arrays)).T]

    def grouped(array: Array) -> Array:
        padded = jnp.pad(array, ((0, -lanes % GROUP), (0, 0)), "edge")
        return padded.reshape(-1, GROUP, array.shape[1])

    results = lax.map(
        lambda group: kernel(is_cpu, *(array.T for array in group)).T, list(map(grouped, arrays))
    )
    return [results.reshape(-1, size)[:lanes]]


def _mapped(*arrays: Array, kernel: Kernel, size: int) -> list[Array]:
    (result,) = _bind(*(lax.collapse(array, 0, 2) for array in arrays), kernel=kernel, size=size)
    return [result.reshape(*arrays[0].shape[:2], size)]


def _shapes(first: Any, *_: Any, kernel: Kernel, size: int) -> list[Any]:
    return [first.update(shape=(first.shape[0], size), weak_type=False)]


_bind = primitives.define("jaxht_kernel", _shapes, _in_groups, _mapped)
