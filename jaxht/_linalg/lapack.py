"""Dense factorisations, which on a CPU do not hand LAPACK the lanes of a `vmap` as a batch.

jaxlib 0.10 splits a batch of matrices over XLA's threads, and waits for them on one of those
threads. With a batch on each core that hangs for ever, be they two chunks or two independent solves
of one program. So lanes take turns, or if their matrices are tiny, go through plain loops together.
"""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxht._jax import precision
from jaxht._jax.lanes import custom_vmap
from jaxht._linalg import qr, tiny

TINY = 8  # rows, up to which those loops beat a call for each lane
# A solve for this many entries wakes OpenBLAS's own threads, which then spin on the cores that XLA
# needs. They pay only for matrices of more rows than the second figure.
THREADED_FROM, THREADS_PAY_ABOVE = 1024, 200


def _mappable(
    function: Callable[..., Any], looped: Callable[..., Array] | None = None
) -> Callable[..., Any]:
    """`function(matrix)`, or a solve `function(matrix, rhs)`, whose matrix lanes may share."""
    mappable = custom_vmap(lambda *arrays: _unthreaded(function, *arrays))

    @mappable.def_vmap
    @precision.exact()
    def _(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if mapped else None for mapped in is_mapped])

        def on_cpu(*arrays: Array) -> Any:
            pairs = zip(arrays, is_mapped, strict=True)
            own = [array if mapped else lax.broadcast(array, (size,)) for array, mapped in pairs]
            if looped and own[0].shape[1] <= TINY:
                return jnp.moveaxis(looped(*(jnp.moveaxis(a, 0, -1) for a in own)), -1, 0)
            return lax.map(lambda lane: mappable(*lane), own)

        if is_mapped[0]:
            results = lax.platform_dependent(*arrays, cpu=on_cpu, default=together)
        else:
            matrix, sides = arrays[0], jnp.moveaxis(arrays[1], 0, -1)
            solved = mappable(matrix, sides.reshape(len(sides), -1))
            results = jnp.moveaxis(solved.reshape(sides.shape), -1, 0)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(lambda *arrays: mappable(*arrays))
    differentiable.defjvp(precision.exact()(functools.partial(jax.jvp, function)))
    return jax.jit(differentiable)


def _unthreaded(function: Callable[..., Any], matrix: Array, *sides: Array) -> Any:
    """On a CPU, a small solve takes its right sides a few at a time."""
    if not sides or sides[0].size < THREADED_FROM or len(matrix) > THREADS_PAY_ABOVE:
        return function(matrix, *sides)

    def in_groups(matrix: Array, rhs: Array) -> Array:
        rows, count = rhs.shape
        groups = -(-count // ((THREADED_FROM - 1) // rows))
        padded = jnp.pad(rhs.T, ((0, -count % groups), (0, 0))).reshape(groups, -1, rows)
        return lax.map(lambda part: function(matrix, part.T).T, padded).reshape(-1, rows)[:count].T

    return lax.platform_dependent(matrix, *sides, cpu=in_groups, default=function)


# LAPACK stores by columns, so it is given transposes, which spares copies.
_cholesky = _mappable(
    lambda matrix: lax.linalg.cholesky(matrix.T, symmetrize_input=False).T, tiny.cholesky
)
_cho_solve = _mappable(
    lambda upper, rhs: jax.scipy.linalg.cho_solve((upper.T, True), rhs),
    lambda upper, rhs: tiny.backward(upper, tiny.forward(upper, rhs)),
)
solve_upper = _mappable(solve_triangular, tiny.backward)
solve_transposed = _mappable(functools.partial(solve_triangular, trans="T"), tiny.forward)
eigh = _mappable(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
svd = _mappable(lambda matrix: tuple(jnp.linalg.svd(matrix)))
_triangular_factor = _mappable(
    lambda columns: jnp.linalg.qr(columns.T, "r"), tiny.triangular_factor
)
eigvalsh = _mappable(jnp.linalg.eigvalsh)
full_pivoted_qr = _mappable(functools.partial(qr.pivoted, is_full=True))
pivoted_qr = _mappable(functools.partial(qr.pivoted, is_full=False))


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; its last entry is NaN unless that is definite."""
    return _cholesky(matrix).T


def triangular_factor(columns: Array) -> Array:
    """The square R of a QR factorisation, for the matrix whose columns are these rows."""
    count, length = columns.shape
    return _triangular_factor(jnp.pad(columns, ((0, 0), (0, max(count - length, 0)))))


def cho_solve(lower: Array, rhs: Array) -> Array:
    return _cho_solve(lower.T, rhs)


def may_run_beside_itself(module: str) -> bool:
    """Whether this StableHLO calls out only to LAPACK, for single matrices.

    A user's function may factorise batches of its own, or call back into code not safe in threads.
    """
    calls = re.findall(r"custom_call @(\w+).*: \(([^)]*)\) ->", module)
    return len(calls) == module.count("custom_call @") and all(
        name.startswith("lapack_") and not re.search(r"<(\d+x){3}", operands)
        for name, operands in calls
    )
