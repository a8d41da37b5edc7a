"""Primitives of our own, for work whose lowering depends on the device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir


def define(
    name: str,
    shapes: Callable[..., Sequence[Any]],
    lowered: Callable[..., Any],
    mapped: Callable[..., Sequence[Array]],
) -> Callable[..., Sequence[Array]]:
    """A function with several results and no derivative. Its keywords go to all three rules.

    `lowered(is_cpu, context, *operands)` is an MLIR lowering rule. `mapped` gets operands with
    lanes along a leading axis, and returns its results so.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True

    def run(*arrays: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **params))(*arrays)

    def batch(lanes: Any, arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> Any:
        if all(axis is None for axis in axes):
            results = primitive.bind(*arrays, **params)
            return results, [None] * len(results)
        stacked = [
            jax.lax.broadcast(array, (lanes.size,))
            if axis is None
            else jax.numpy.moveaxis(array, axis, 0)
            for array, axis in zip(arrays, axes, strict=True)
        ]
        results = mapped(*stacked, **params)
        return results, [0] * len(results)

    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, functools.partial(lowered, False))
    mlir.register_lowering(primitive, functools.partial(lowered, True), platform="cpu")
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive.bind
