"""Loops over scalars, as primitives that JAX maps over a few lanes at a time and never looks into.

XLA's CPU back end compiles a loop into one fast kernel only if a pass touches under a kilobyte. So
`vmap` must not widen the loop, and lanes go through it in small groups, on the minor axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, experimental, lax
from jax.interpreters import mlir

from jaxht._jax import primitives

GROUP = 4  # lanes; with 8, a pass of the factorisation is over that limit

Kernel = Callable[..., Array]
enable_x64 = (jax if hasattr(jax, "enable_x64") else experimental).enable_x64


def call(kernel: Kernel, size: int, *vectors: Array) -> Array:
    """`kernel(is_cpu, *vectors)`, a vector of this size. They get a trailing axis of lanes.

    It may work in float64 even where the caller cannot, but must return the dtype it was given.
    """
    return _bind(*(vector[None] for vector in vectors), kernel=kernel, size=size)[0][0]


def _in_groups(is_cpu: bool, *arrays: Array, kernel: Kernel, size: int) -> Array:
    lanes = len(arrays[0])
    if lanes <= GROUP or not is_cpu:
        return kernel(is_cpu, *(array.T for array in arrays)).T

    def grouped(array: Array) -> Array:
        padded = jnp.pad(array, ((0, -lanes % GROUP), (0, 0)), "edge")
        return padded.reshape(-1, GROUP, array.shape[1])

    results = lax.map(
        lambda group: kernel(is_cpu, *(array.T for array in group)).T, list(map(grouped, arrays))
    )
    return results.reshape(-1, size)[:lanes]


def _lowered(is_cpu: bool, context: Any, *operands: Any, **params: Any) -> Any:
    with enable_x64(True):
        lower = mlir.lower_fun(functools.partial(_in_groups, is_cpu), multiple_results=False)
        return lower(context, *operands, **params)


def _mapped(*arrays: Array, kernel: Kernel, size: int) -> list[Array]:
    (result,) = _bind(*(lax.collapse(array, 0, 2) for array in arrays), kernel=kernel, size=size)
    return [result.reshape(*arrays[0].shape[:2], size)]


def _shapes(first: Any, *_: Any, kernel: Kernel, size: int) -> list[Any]:
    return [first.update(shape=(first.shape[0], size), weak_type=False)]


_bind = primitives.define("jaxht_kernel", _shapes, _lowered, _mapped)
