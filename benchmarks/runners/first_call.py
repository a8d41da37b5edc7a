"""The wait for a first answer. `release` also prints it beside the last release's."""

import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.peers import release
from benchmarks.problems.first_solves import PROBLEMS

REPEATS = 3


def run_one(name: str, version: str, cache: str = "") -> None:
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with tempfile.TemporaryDirectory() as scratch:
        package = release.released(scratch) if version == "old" else jaxht
        problem = PROBLEMS[name]
        jnp.zeros(1).block_until_ready()  # starts the back end

        def call(given: dict[str, Any]) -> float:
            result, seconds = harness.once(lambda: package.minimize(**given))
            assert result.success
            return seconds

        given = problem(1.0)
        first, warm = call(given), np.median([call(given) for _ in range(21)])
        x0 = given.pop("x0")
        solve = jax.jit(lambda x0: package.minimize(x0=x0, **given))
        program, under_jit = harness.once(lambda: solve.lower(x0).compile())
        kernels = program.as_text().count(" fusion(")
        harness.emit(first=first, warm=warm, under_jit=under_jit, kernels=kernels)


def medians(name: str, *versions: str) -> list[dict[str, float]]:
    runs = [
        [harness.in_subprocess("first_call", name, version)[0] for version in versions]
        for _ in range(REPEATS)
    ]
    return [
        {key: float(np.median([run[key] for run in own])) for key in own[0]}
        for own in zip(*runs, strict=True)
    ]


def row(name: str, has_release: bool) -> list[str]:
    r, *others = medians(name, "new", *["old"] * has_release)
    for old in others:
        print(name, *(f"{key} {r[key]:.3g} / {old[key]:.3g}" for key in r), sep=", ", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        cached = [harness.in_subprocess("first_call", name, "new", cache)[0] for _ in range(2)][1]
    seconds = r["first"], cached["first"], r["under_jit"]
    return [name, *(f"{s:.1f}" for s in seconds), f"{r['warm'] * 1e3:.1f}", f"{r['kernels']:.0f}"]


if __name__ == "__main__":
    harness.use_float64()
    has_release = sys.argv[1:] == ["release"]
    if sys.argv[1:] and not has_release:
        run_one(*sys.argv[1:])
    else:
        header = ["Problem", "First call, s", "From the cache, s", "Compiling under `jit`, s"]
        header += ["A repeated call, ms", "Kernels"]
        harness.report("first-call", header, [row(name, has_release) for name in PROBLEMS])
