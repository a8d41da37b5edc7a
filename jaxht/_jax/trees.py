"""Arithmetic on pytrees, and the map between a pytree and one flat vector."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import largest, sum_of

PyTree = Any
_PLAIN_FLOATS = (np.float32, np.float64)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numbers(value: Any) -> bool:
    """Whether `value` is a (nested) list or tuple of plain numbers, which is read as an array."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(v is None or np.isscalar(v) or is_numbers(v) for v in value)
    )


def is_inexact(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def widest_dtype(dtypes: Iterable[Any]) -> np.dtype:
    """The dtype that arithmetic is done in: never narrower than float32."""
    return np.dtype(np.float64 if any(d == np.float64 for d in dtypes) else np.float32)


def working_dtype(tree: PyTree) -> np.dtype:
    return widest_dtype(jnp.result_type(leaf) for leaf in jax.tree.leaves(tree))


def cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def cast_like(tree: PyTree, model: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, jnp.result_type(like)), tree, model)


def total(tree: PyTree) -> Array:
    return functools.reduce(jnp.add, map(sum_of, jax.tree.leaves(tree)))


def dot(left: PyTree, right: PyTree) -> Array:
    return total(jax.tree.map(jnp.multiply, left, right))


def max_abs(tree: PyTree) -> Array:
    """The largest magnitude in a tree; 0 for empty leaves."""
    sizes = [largest(jnp.abs(leaf), 0) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, sizes)


def geometric_mean(values: Array) -> Array:
    """Of the entries that are positive and finite; 1 if there are none."""
    known = (values > 0) & (values < jnp.inf)
    logs = jnp.log(jnp.where(known, values, 1))
    return jnp.exp(sum_of(logs) / jnp.maximum(sum_of(known.astype(values.dtype)), 1))


def select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    def pick(a: Any, b: Any) -> Any:
        # Most leaves need no promotion, and a solve has hundreds: `where` is far slower to trace.
        is_alike = isinstance(a, Array) and isinstance(b, Array) and jax.typeof(a) == jax.typeof(b)
        is_plain = is_alike and not np.ndim(condition)
        return a if a is b else (jax.lax.select if is_plain else jnp.where)(condition, a, b)

    return jax.tree.map(pick, chosen, other)


def finite_or_zero(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree sits in a flat vector.

    Unlike `ravel_pytree` it works under strict dtype promotion and on trees of masks.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = tuple(jnp.result_type(leaf) for leaf in leaves)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves), dtypes)

    @classmethod
    def of_shapes(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(s.shape for s in leaves), tuple(s.dtype for s in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        return widest_dtype(self.dtypes)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def flatten(self, tree: PyTree) -> Array:
        return flatten(tree, self.dtype)

    def split(self, vector: Array) -> PyTree:
        """Cut the last axis into leaves, keeping the vector's dtype and leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def unflatten(self, vector: Array) -> PyTree:
        dtypes = jax.tree.unflatten(self.structure, self.dtypes)
        return jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), self.split(vector), dtypes)


@dataclasses.dataclass(frozen=True)
class Part:
    """Some leaves of a pytree, as one flat vector."""

    places: tuple[int, ...]
    layout: Layout  # of the list of those leaves

    @classmethod
    def at(cls, tree: PyTree, places: Iterable[int]) -> "Part":
        places, leaves = tuple(places), jax.tree.leaves(tree)
        return cls(places, Layout.of([leaves[place] for place in places]))

    @classmethod
    def whole(cls, tree: PyTree) -> "Part":
        return cls.at(tree, range(len(jax.tree.leaves(tree))))

    def leaves(self, tree: PyTree) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [leaves[place] for place in self.places]

    def with_leaves(self, tree: PyTree, own: Iterable[Any]) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        for place, leaf in zip(self.places, own, strict=True):
            leaves[place] = leaf
        return jax.tree.unflatten(structure, leaves)

    def of(self, tree: PyTree) -> Array:
        return self.layout.flatten(self.leaves(tree))

    def into(self, tree: PyTree, vector: Array) -> PyTree:
        return self.with_leaves(tree, cast_like(self.layout.split(vector), self.leaves(tree)))


def flatten(tree: PyTree, dtype: Any) -> Array:
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return concatenate(leaves) if leaves else jnp.zeros(0, dtype)


def read_floats(value: PyTree, name: str) -> PyTree:
    """A user's point as a pytree of float arrays: lists become arrays and integers floats."""

    def read(leaf: Any) -> Array:
        if (
            isinstance(leaf, Array)
            and leaf.dtype in _PLAIN_FLOATS
            and not jax.typeof(leaf).weak_type
        ):
            return leaf  # the usual case, spared two conversions at every call
        try:
            # JAX would wrap an integer past 32 bits before it made a float of it.
            is_whole = not is_traced(leaf) and np.asarray(leaf).dtype.kind in "iu"
            array = jnp.asarray(np.asarray(leaf, float) if is_whole else leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers, not {leaf!r}") from error
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} is complex: pass its real and imaginary parts as two leaves")
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return jnp.asarray(array, array.dtype if is_float else jnp.result_type(float))

    tree = jax.tree.map(read, value, is_leaf=is_numbers)
    if sum(leaf.size for leaf in jax.tree.leaves(tree)) == 0:
        raise ValueError(f"{name} is empty")
    return tree
