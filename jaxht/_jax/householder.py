"""A QR factorisation with column pivoting in plain operations, for devices without LAPACK's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops


class _Progress(NamedTuple):
    work: Array
    normals: Array  # of the mirrors, as unit or zero rows
    pivots: Array


def pivoted_qr(matrix: Array, is_full: bool) -> tuple[Array, Array, Array]:
    """Q, R and the pivots, shaped as `jax.scipy.linalg.qr` has them."""
    rows, count = len(matrix), min(matrix.shape)
    down, across = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)

    def reflect(j: Array, last: _Progress) -> _Progress:
        j = jnp.asarray(j, jnp.int32)
        tails = jnp.where(down[:, None] >= j, last.work, 0)
        squares = jnp.where(across >= j, jnp.sum(tails**2, axis=0), -1)
        best = jnp.argmax(squares).astype(jnp.int32)
        order = jnp.where(across == j, best, jnp.where(across == best, j, across))
        tail, length = tails[:, best], jnp.sqrt(squares[best])
        normal = tail + jnp.where(down == j, jnp.where(tail < 0, -length, length), 0)
        size = jnp.linalg.norm(normal)
        normal /= jnp.where(size > 0, size, 1)
        work = _mirrored(last.work[:, order], normal)
        return _Progress(work, last.normals.at[j].set(normal), last.pivots[order])

    start = _Progress(matrix, jnp.zeros((count, rows), matrix.dtype), across)
    work, normals, pivots = loops.fori_loop(0, count, reflect, start)
    width = rows if is_full else count
    axes = loops.varied_like(jnp.eye(rows, width, dtype=matrix.dtype), matrix)
    q = loops.fori_loop(0, count, lambda j, q: _mirrored(q, normals[count - 1 - j]), axes)
    return q, jnp.triu(work[:width]), pivots


def _mirrored(matrix: Array, normal: Array) -> Array:
    return matrix - 2 * jnp.outer(normal, jnp.matmul(normal, matrix, precision="highest"))
