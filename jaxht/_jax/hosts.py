"""Exchanging arrays between the processes of a distributed run."""

from jaxht._jax.trees import PyTree


def gather_from_hosts(tree: PyTree) -> PyTree:
    """Every process's leaves, joined along their first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(tree, tiled=True)
