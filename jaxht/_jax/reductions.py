"""Reductions of a vector that compile to one kernel, together with the arithmetic that feeds them.

XLA's CPU back end splits a plain reduction into three to five kernels, which then take three times
as long. It leaves alone one with two operands, so each of these carries an idle second operand.
That also keeps a NaN, which XLA's plain maximum of a long vector can lose.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import platforms
from jaxht._jax.shardings import is_split

Tree = TypeVar("Tree")

# Entries. A running sum gathers more rounding than a tree of them, and is not vectorised.
LONGEST_SUM = {"float32": 2**12, "float64": 2**16}
SHORT_SUM = 128  # over a batch of such vectors, products take a third of the time of sums


def largest(values: Array, least: float = -np.inf) -> Array:
    return _reduce(values, lax.max, least)


def largest_each(*vectors: Array) -> tuple[Array, ...]:
    """Of several vectors of one length, in one kernel; and at least 0."""
    return _several(lax.max, *vectors)


def sum_each(*vectors: Array) -> tuple[Array, ...]:
    return _several(lax.add, *vectors)


@functools.partial(jax.jit, static_argnums=0)
def _several(combine: Callable[..., Array], *vectors: Array) -> tuple[Array, ...]:
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return tuple(lax.reduce(vectors, zeros, lambda *pair: tuple(map(combine, *pair)), (0,)))


def together(tree: Tree) -> Tree:
    """The same tree, with all of its scalars computed by one kernel.

    XLA otherwise makes a kernel for each, and repeats in it all the arithmetic that they share.
    On a GPU it would only add kernels.
    """
    if not platforms.is_on_cpu():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    dtypes = {at: jnp.result_type(leaf) for at, leaf in enumerate(leaves) if not np.ndim(leaf)}
    floats = [dtype for dtype in dtypes.values() if jnp.issubdtype(dtype, jnp.floating)]
    # One kernel cannot mix precisions.
    places = [place for place, dtype in dtypes.items() if dtype not in floats or dtype == floats[0]]
    for index, leaf in zip(places, _joined(*(leaves[index] for index in places)), strict=True):
        leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)


def _joined(*scalars: Array) -> tuple[Array, ...]:
    def lowest(dtype: np.dtype) -> Any:
        return np.asarray(
            -np.inf if dtype.kind == "f" else dtype.kind != "b" and np.iinfo(dtype).min, dtype
        )

    pairs = tuple(lax.broadcast(scalar, (2,)) for scalar in scalars)
    starts = tuple(lowest(pair.dtype) for pair in pairs)
    return tuple(lax.reduce(pairs, starts, lambda *both: tuple(map(lax.max, *both)), (0,)))


def smallest(values: Array) -> Array:
    return _reduce(values, lax.min, np.inf)


def any_of(flags: Array) -> Array:
    return _reduce(flags, lax.bitwise_or, False)


def all_of(flags: Array) -> Array:
    return _reduce(flags, lax.bitwise_and, True)


def count_of(flags: Array) -> Array:
    return _reduce(flags.astype(jnp.int32), lax.add, 0)


def sum_of(values: Array) -> Array:
    if jnp.ndim(values) == 1 and values.size <= SHORT_SUM and not is_split(values):
        return jnp.dot(values, jnp.ones_like(values), precision="highest")
    is_short = jnp.size(values) <= LONGEST_SUM.get(jnp.result_type(values).name, 0)
    return _reduce(values, lax.add, 0) if is_short else jnp.sum(values)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _reduce(values: Array, combine: Callable[..., Array], identity: Any) -> Array:
    if values.ndim != 1 or values.size < 2 or is_split(values):
        return _PLAIN[combine](values, initial=np.asarray(identity, values.dtype))
    return _paired(combine, identity, values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _paired(combine: Callable[..., Array], identity: Any, values: Array) -> Array:
    start = np.asarray(identity, values.dtype)
    operands = values, jnp.full_like(values, start)
    return combine(
        *lax.reduce(operands, (start, start), lambda *pair: tuple(map(combine, *pair)), (0,))
    )


@_paired.defjvp
def _paired_jvp(combine: Callable[..., Array], identity: Any, primals: Any, tangents: Any) -> Any:
    """JAX's own rule fails on an operand without a tangent."""
    start = np.asarray(identity, primals[0].dtype)
    return jax.jvp(functools.partial(_PLAIN[combine], initial=start), primals, tangents)


_PLAIN: dict[Any, Callable[..., Array]] = {
    lax.max: jnp.max,
    lax.min: jnp.min,
    lax.add: functools.partial(jnp.sum, promote_integers=False),
    lax.bitwise_or: jnp.max,
    lax.bitwise_and: jnp.min,
}
