"""Options for XLA's CPU compiler. Only a program that no other `jit` encloses may have any."""

import contextlib
import functools
import gc
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

Options = dict[str, Any]

# The passes rewrite nested loops many times over, and the newer emitters take time and memory.
QUICK: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# Starting a kernel on small arrays takes longer than running it, so optimising it gains little.
# Its code is then generated in less time than it takes to share it among threads.
QUICKEST: Options = QUICK | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# For long passes over the lanes, on processors that have such vectors. Newton's steps gain nothing.
WIDE_VECTORS: Options = {"xla_cpu_prefer_vector_width": 512}
SMALL_ARRAY = 4096  # entries, which unoptimised code passes over in some tens of microseconds


def usable(options: Options) -> Options:
    """Those that this version of XLA knows, and that the user has not set."""
    if jax.default_backend() != "cpu":
        return {}
    given = os.environ.get("XLA_FLAGS", "")
    wanted = tuple(option for option in options.items() if option[0] not in given)
    return dict(wanted if _are_known(*wanted) else filter(_are_known, wanted))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage; looking for it costs a tenth of the wait."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
