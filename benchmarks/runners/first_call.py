"""The wait for a first answer, beside the last release."""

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
        again = call(problem(1.01))
        x0 = given.pop("x0")
        solve = jax.jit(lambda x0: package.minimize(x0=x0, **given))
        program, under_jit = harness.once(lambda: solve.lower(x0).compile())
        kernels = program.as_text().count(" fusion(")
        harness.emit(first=first, warm=warm, again=again, under_jit=under_jit, kernels=kernels)


def row(name: str) -> list[str]:
    runs = [
        [harness.in_subprocess("first_call", name, version)[0] for version in ("old", "new")]
        for _ in range(REPEATS)
    ]
    with tempfile.TemporaryDirectory() as cache:
        cached = [harness.in_subprocess("first_call", name, "new", cache)[0] for _ in range(2)][1]

    def both(key: str, unit: float = 1.0) -> list[float]:
        return list(unit * np.median([[run[key] for run in pair] for pair in runs], axis=0))

    (old, new), (old_jit, new_jit) = both("first"), both("under_jit")
    return [
        name,
        f"{old_jit:.1f} / {new_jit:.1f}",
        f"{new_jit / old_jit:.2f}",
        "{:,.0f} / {:,.0f}".format(*both("kernels")),
        f"{old:.1f} / {new:.1f}",
        f"{new / old:.2f}",
        f"{cached['first']:.1f}",
        "{:,.0f} / {:.0f}".format(*both("again", 1e3)),
        "{:.1f} / {:.1f}".format(*both("warm", 1e3)),
    ]


if __name__ == "__main__":
    harness.use_float64()
    if sys.argv[1:]:
        run_one(*sys.argv[1:])
    else:
        header = [f"{release.LAST_RELEASE} / now", "Under `jit`, s", "Ratio", "Kernels"]
        header += ["First call, s", "Ratio", "Now, from the cache, s"]
        header += ["New lambdas, ms", "The same functions, ms"]
        harness.report("first-call", header, [row(name) for name in PROBLEMS])
