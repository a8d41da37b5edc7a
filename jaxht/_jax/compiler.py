"""Options for XLA's compiler. Only a program that no other `jit` encloses may have any."""

import os
from typing import Any

import jax

from jaxht._jax import platforms

Options = dict[str, Any]

VERSION = jax.__version_info__[:2]
NEWEST_TRIED = 0, 12  # XLA refuses an option that it has dropped, so later versions get none

# The passes rewrite nested loops many times over.
QUICK: Options = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"}
if VERSION <= (0, 10):  # the newer emitters take time and memory, but are not optional for long
    QUICK["xla_cpu_use_fusion_emitters"] = False
# Starting a kernel on small arrays takes longer than running it, so optimising it gains little.
# Its code is then generated in less time than it takes to share it among threads.
QUICKEST: Options = QUICK | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# For long passes over the lanes, on processors that have such vectors. Newton's steps gain nothing.
WIDE_VECTORS: Options = {"xla_cpu_prefer_vector_width": 512}
# On a GPU, autotuning added a third to the compilation of small batches, and no speed.
UNTUNED: Options = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
SMALL_ARRAY = 4096  # entries, which unoptimised code passes over in some tens of microseconds


def usable(options: Options) -> Options:
    """These on a CPU, and `UNTUNED` elsewhere; but none that the user has set."""
    if VERSION > NEWEST_TRIED:
        return {}
    given, options = os.environ.get("XLA_FLAGS", ""), options if platforms.is_on_cpu() else UNTUNED
    return {name: value for name, value in options.items() if name not in given}
