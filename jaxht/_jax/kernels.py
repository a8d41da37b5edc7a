"""Loops over scalars, as primitives that JAX maps over a few lanes at a time and never looks into.

XLA's CPU back end compiles a loop into one fast kernel only if a pass touches under a kilobyte. So
`vmap` must not widen the loop, and lanes go through it in small groups, on the minor axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, experimental, lax
from jax.extend import core
from jax.interpreters import batching, mlir

GROUP = 4  # lanes; with 8, a pass of the factorisation is over that limit

Kernel = Callable[..., Array]
_kernel_p = core.Primitive("jaxht_kernel")
enable_x64 = (jax if hasattr(jax, "enable_x64") else experimental).enable_x64


def call(kernel: Kernel, size: int, *vectors: Array) -> Array:
    """`kernel(is_cpu, *vectors)`, a vector of this size. They get a trailing axis of lanes.

    It may work in float64 even where the caller cannot, but must return the dtype it was given.
    """
    return _kernel_p.bind(*(vector[None] for vector in vectors), kernel=kernel, size=size)[0]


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


def _mapped(
    arrays: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    count = next(array.shape[axis] for array, axis in pairs if axis is not None)
    stacked = [
        lax.broadcast(array, (count,)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs
    ]
    result = _kernel_p.bind(*(lax.collapse(array, 0, 2) for array in stacked), **params)
    return result.reshape(count, stacked[0].shape[1], params["size"]), 0


def _run(*arrays: Array, **params: Any) -> Array:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_kernel_p.bind, **params))(*arrays)


_kernel_p.def_impl(_run)
_kernel_p.def_abstract_eval(
    lambda first, *_, kernel, size: first.update(shape=(first.shape[0], size), weak_type=False)
)
mlir.register_lowering(_kernel_p, functools.partial(_lowered, False))
mlir.register_lowering(_kernel_p, functools.partial(_lowered, True), platform="cpu")
batching.primitive_batchers[_kernel_p] = _mapped
