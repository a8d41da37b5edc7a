"""The threads of SciPy's OpenBLAS, whose LAPACK jaxlib calls on a CPU.

Once woken they spin for a tenth of a second, on cores that chunks of a batch are using.
"""

import contextlib
import ctypes
import functools
from collections.abc import Iterator
from typing import Any


@functools.cache
def _controls() -> tuple[Any, Any] | None:
    """The getter and the setter of their number; None for another BLAS, or on Windows."""
    from scipy.linalg import cython_lapack

    library = ctypes.CDLL(cython_lapack.__file__)
    for prefix in ("scipy_openblas", "openblas"):
        if hasattr(library, f"{prefix}_set_num_threads"):
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return None


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Of callers that overlap, only the first finds more than one thread, and restores them."""
    get_count, set_count = _controls() or (lambda: 1, lambda _: None)
    before = get_count()
    if before > 1:
        set_count(1)
    try:
        yield
    finally:
        if before > 1:
            set_count(before)
