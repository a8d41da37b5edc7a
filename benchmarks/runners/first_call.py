"""The wait for a first answer."""

import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.problems.first_solves import PROBLEMS

REPEATS = 3


def run_one(name: str, cache: str = "") -> None:
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    problem = PROBLEMS[name]
    jnp.zeros(1).block_until_ready()  # starts the back end

    def call(given: dict[str, Any]) -> float:
        result, seconds = harness.once(lambda: jaxht.minimize(**given))
        assert result.success
        return seconds

    given = problem(1.0)
    first, warm = call(given), np.median([call(given) for _ in range(21)])
    x0 = given.pop("x0")
    solve = jax.jit(lambda x0: jaxht.minimize(x0=x0, **given))
    program, under_jit = harness.once(lambda: solve.lower(x0).compile())
    kernels = program.as_text().count(" fusion(")
    harness.emit(first=first, warm=warm, under_jit=under_jit, kernels=kernels)


def row(name: str) -> list[str]:
    runs = [harness.in_subprocess("first_call", name)[0] for _ in range(REPEATS)]
    r = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
    with tempfile.TemporaryDirectory() as cache:
        cached = [harness.in_subprocess("first_call", name, cache)[0] for _ in range(2)][1]
    seconds = r["first"], cached["first"], r["under_jit"]
    return [name, *(f"{s:.1f}" for s in seconds), f"{r['warm'] * 1e3:.1f}", f"{r['kernels']:.0f}"]


if __name__ == "__main__":
    harness.use_float64()
    if sys.argv[1:]:
        run_one(*sys.argv[1:])
    else:
        header = ["Problem", "First call, s", "From the cache, s", "Compiling under `jit`, s"]
        header += ["A repeated call, ms", "Kernels"]
        harness.report("first-call", header, [row(name) for name in PROBLEMS])
