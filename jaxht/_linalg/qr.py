"""A QR factorisation with column pivoting, on any device.

It is LAPACK's on a CPU. Other devices have none, and `jax.export` refuses LAPACK's, so they get
Householder's method in plain operations. Only a primitive's lowering can tell these cases apart.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax import loops, primitives


def pivoted(matrix: Array, is_full: bool) -> tuple[Array, ...]:
    """Q, R and the pivots, shaped as `jax.scipy.linalg.qr` has them. They have no derivative."""
    return tuple(_bind(lax.stop_gradient(matrix), is_full=is_full))


class _Progress(NamedTuple):
    work: Array
    normals: Array  # of the mirrors, as unit or zero rows
    pivots: Array


def by_reflections(matrix: Array, is_full: bool) -> tuple[Array, ...]:
    rows, count = len(matrix), min(matrix.shape)
    down, across = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)

    def reflect(j: Array, last: _Progress) -> _Progress:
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


def _by_lapack(matrix: Array, is_full: bool) -> tuple[Array, ...]:
    return tuple(lax.linalg.qr(matrix, pivoting=True, full_matrices=is_full))


def _factorised(target: primitives.Target, matrix: Array, is_full: bool) -> tuple[Array, ...]:
    method = _by_lapack if target.is_cpu and not target.is_export else by_reflections
    factorise: Any = functools.partial(method, is_full=is_full)
    for _ in matrix.shape[:-2]:
        factorise = jax.vmap(factorise)
    return factorise(matrix)


def _shapes(matrix: Any, is_full: bool) -> list[Any]:
    *batch, rows, columns = matrix.shape
    width = rows if is_full else min(rows, columns)
    q, r = (matrix.update(shape=(*batch, *own)) for own in ((rows, width), (width, columns)))
    sharding = matrix.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        q,
        r,
        matrix.update(shape=(*batch, columns), dtype=np.dtype(np.int32), sharding=sharding),
    ]


def _mapped(matrices: Array, is_full: bool) -> Sequence[Array]:
    return _bind(matrices, is_full=is_full)


_bind = primitives.define("jaxht_pivoted_qr", _shapes, _factorised, _mapped)
