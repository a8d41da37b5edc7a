"""Primitives of our own, for work whose lowering depends on the device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, experimental
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxht._jax import precision

enable_x64 = (jax if hasattr(jax, "enable_x64") else experimental).enable_x64


class Target(NamedTuple):
    is_cpu: bool
    is_export: bool


def define(
    name: str,
    shapes: Callable[..., Sequence[Any]],
    implementation: Callable[..., Sequence[Array]],
    mapped: Callable[..., Sequence[Array]],
) -> Callable[..., Sequence[Array]]:
    """A function with several results and no derivative. Its keywords go to all three rules.

    `implementation(target, *operands)` is traced once the `Target` is known, and may use float64
    even where the caller cannot. `mapped` gets operands with lanes along a leading axis, and
    returns its results so.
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

    def lower(is_cpu: bool, context: Any, *operands: Any, **params: Any) -> Any:
        target = Target(is_cpu, context.module_context.lowering_parameters.for_export)
        with enable_x64(True), precision.exact():
            rule = mlir.lower_fun(functools.partial(implementation, target), multiple_results=True)
            return rule(context, *operands, **params)

    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, functools.partial(lower, False))
    mlir.register_lowering(primitive, functools.partial(lower, True), platform="cpu")
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive.bind
