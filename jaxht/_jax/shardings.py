"""Explicit sharding, under which a sharded array cannot be flattened, joined or contracted."""

import contextlib
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, reshard

# JAX 0.7.0 lacks it, and relies on the mesh that the user has set.
_use_mesh: Any = getattr(jax.sharding, "use_abstract_mesh", contextlib.nullcontext)


def sharding_of(leaf: Any) -> NamedSharding | None:
    """The one in its type, if its mesh has explicit axes."""
    sharding = jax.typeof(leaf).sharding
    return sharding if sharding.mesh.explicit_axes else None


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """For tracing: JAX's batching rules need the mesh, which the user may not have set."""
    for sharding in filter(None, map(sharding_of, jax.tree.leaves(tree))):
        return _use_mesh(sharding.mesh)
    return contextlib.nullcontext()


def is_split(leaf: Any) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def gathered(tree: Any) -> Any:
    """With a whole copy on each device."""

    def gather(leaf: Any) -> Any:
        sharding = sharding_of(leaf)
        return _placed(leaf, sharding and NamedSharding(sharding.mesh, PartitionSpec()))

    return jax.tree.map(gather, tree)


def sharded_like(tree: Any, model: Any) -> Any:
    return jax.tree.map(lambda leaf, like: _placed(leaf, sharding_of(like)), tree, model)


def _placed(leaf: Any, sharding: NamedSharding | None) -> Any:
    if sharding is None:
        return leaf
    return jax.jit(reshard, static_argnums=1)(leaf, sharding)
