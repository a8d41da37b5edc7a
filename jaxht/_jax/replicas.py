"""Data parallelism: lanes of `pmap`, `shard_map` or a named `vmap` that hold the same parameters.

The same maps also run independent problems, which must share nothing. The types of `shard_map` tell
the two apart. Along an axis without such types, replicas are known by their equal values. They
average the loss, its gradient and N, and add up ‖φ‖².
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxht._jax import trees
from jaxht._jax.loops import varied, varying_axes
from jaxht._jax.trees import PyTree

_NAMES = "unsafe_get_axis_names_DO_NOT_USE"  # JAX has no other way to list the axes of a `pmap`
_axis_names = getattr(core if hasattr(core, _NAMES) else jax.core, _NAMES)
_UNNAMED = "_internal_pmap_axis_name"  # no gradient can have been averaged along it


class Replicas(NamedTuple):
    common: PyTree  # what replicas agree in
    typed: frozenset[Hashable]  # the axes along which its type shows that they do
    untyped: tuple[Hashable, ...]

    @classmethod
    def of(cls, common: PyTree) -> "Replicas":
        names = [name for name in _axis_names() if isinstance(name, str) and name != _UNNAMED]
        typed = frozenset(name for name in names if name in varying_axes(lax.axis_index(name)))
        untyped = tuple(name for name in names if name not in typed)
        return cls(common, typed - varying_axes(common), untyped)

    def mean(self, tree: PyTree) -> PyTree:
        return self._combined(lax.pmean, tree)

    def sum(self, tree: PyTree) -> PyTree:
        return self._combined(lax.psum, tree)

    def as_differentiated(self, loss: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
        """Along a typed axis, `jax.grad` gives the gradient of the sum of the replicas' losses."""
        return lambda params: self._replace(untyped=()).sum(loss(params))

    def _combined(self, collective: Callable[..., PyTree], tree: PyTree) -> PyTree:
        if axes := self.typed & varying_axes(tree):
            tree = collective(varied(tree, axes), tuple(sorted(axes, key=str)))
        for axis in self.untyped:
            sums = lax.all_gather(_checksum(self.common), axis)
            tree = trees.select(jnp.all(sums == sums[0]), collective(tree, axis), tree)
        return tree


def _checksum(tree: PyTree) -> Array:
    """Of the entries and their places, in integers, whose sum has no rounding."""
    total = jnp.zeros((), jnp.uint32)
    for leaf in jax.tree.leaves(lax.stop_gradient(tree)):
        bits = lax.bitcast_convert_type(jnp.asarray(leaf, jnp.float32), jnp.uint32).ravel()
        mixed = (bits ^ (bits >> 16)) * (2 * jnp.arange(bits.size, dtype=jnp.uint32) + 1)
        total = np.uint32(31) * total + jnp.sum(mixed ^ (mixed >> 15), dtype=jnp.uint32)
    return total
