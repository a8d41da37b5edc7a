"""Exact products. By default a GPU rounds float32 operands to 10 bits, and a TPU to 7.

JAX fixes a product's precision when it is traced. A derivative or batching rule is traced later,
by whatever transformation meets it, so each rule that multiplies needs `exact` too.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def exact() -> Iterator[None]:
    """For our own products, on which the checks rest. It serves as a decorator too."""
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def exact_unless_set() -> Iterator[None]:
    """For tracing the user's functions, whose precision is theirs to choose."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
