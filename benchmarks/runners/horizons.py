"""Long trajectories, and the cost of their derivatives."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxht
from benchmarks import harness
from benchmarks.problems import catalogue, models
from benchmarks.problems.checks import Answer

SIZES = 10_000, 30_000, 100_000
DIFFERENTIATED = 10_000


def run_one(size: int) -> None:
    model = models.cart_pole(size)

    def solve(x0: Any, weight: Array) -> jaxht.Result:
        def cost(z: dict[str, Array]) -> Array:
            return model.fun(z) + weight * jnp.mean(z["state"] ** 2)

        return jaxht.minimize(cost, x0, *model[2:])

    x0, forward = jax.device_put(model.x0), jax.jit(solve)
    result, first_call = harness.once(lambda: forward(x0, 0.0))
    peak, runs = harness.peak_megabytes(), [lambda: forward(x0, 0.0)]
    if size == DIFFERENTIATED:
        gradient = jax.jit(jax.grad(lambda w, x0: jnp.mean(solve(x0, w).x["state"] ** 2)))
        runs.append(lambda: gradient(0.0, x0))
    alone, *both = harness.warm(*runs, repeats=5) if runs[1:] else [harness.once(runs[0])]
    assert all(np.isfinite(timing.output) for timing in both)
    harness.emit(
        is_solved=Answer.of(result).is_optimal(catalogue.flattened("", model)),
        steps=int(result.steps),
        seconds=alone.seconds,
        first_call=first_call,
        peak=peak,
        added=[f"{timing.seconds / alone.seconds - 1:.0%}" for timing in both],
    )


def main() -> None:
    rows = []
    for size in SIZES:
        (r,) = harness.in_subprocess("horizons", size)
        per_step = r["seconds"] / r["steps"] / size * 1e6
        times = f"{r['seconds']:.2f}", f"{per_step:.1f}", f"{r['first_call']:.0f}"
        solved = "yes" if r["is_solved"] else "no"
        rows.append(
            [f"{size:,}", solved, r["steps"], *times, f"{r['peak']:.0f}", *(r["added"] or [""])]
        )
    header = ["Variables", "Solved", "Steps", "Seconds", "µs a step and variable", "First call, s"]
    harness.report("horizons", [*header, "Peak MB", "`jax.grad` adds"], rows)


if __name__ == "__main__":
    harness.use_float64()
    run_one(int(sys.argv[1])) if sys.argv[1:] else main()
