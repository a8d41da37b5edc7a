"""The threads of SciPy's BLAS, whose LAPACK jaxlib calls on a CPU.

Once woken they spin for a tenth of a second, on cores that chunks of a batch are using.
"""

import contextlib
import functools
import importlib.util
from typing import Any


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401, which loads the library
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def single_threaded() -> contextlib.AbstractContextManager[Any]:
    """With the `fast` extra. Of callers that overlap, only the first finds threads to restore."""
    if importlib.util.find_spec("threadpoolctl") is None:
        return contextlib.nullcontext()
    counts = [pool["num_threads"] for pool in _pools().info() if pool["num_threads"] > 1]
    return _pools().select(num_threads=counts).limit(limits=1)
