"""What a repeated small solve costs outside `jit`: `python -m benchmarks.calls`."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxht
from benchmarks import harness

TARGET = [1.0, 0.5, -1.0, 2.0]
PROBLEMS: dict[str, dict[str, Any]] = {
    "Nearest point in a box": {"fun": lambda x, a: jnp.sum((x - a) ** 2), "bounds": (0, 1)},
    "Nearest point on a simplex": {
        "fun": lambda x, a: jnp.sum((x - a) ** 2),
        "bounds": (0, None),
        "eq": lambda x, a: x.sum() - 1,
    },
    "HS71": {
        "fun": lambda x, a: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        "bounds": (1, 5),
        "eq": lambda x, a: x @ x - 40,
        "ineq": lambda x, a: jnp.prod(x) - 25,
    },
}


def row(name: str, problem: dict[str, Any]) -> list[str]:
    x0, target = jnp.array([1.0, 5.0, 5.0, 1.0]), jnp.array(TARGET)
    functions = [part for part in problem.values() if callable(part)]

    def solve(x0: jax.Array, target: jax.Array) -> jaxht.Result:
        return jaxht.minimize(x0=x0, args=(target,), **problem)

    def trace() -> None:
        jax.make_jaxpr(lambda *inputs: [f(*inputs) for f in functions])(x0, target)

    jitted = jax.jit(solve)
    inside, outside, traced = (
        timing.seconds * 1e3
        for timing in harness.warm(
            lambda: jitted(x0, target), lambda: solve(x0, target), trace, repeats=300
        )
    )
    return [name, *(f"{ms:.1f}" for ms in (inside, outside, outside - inside, traced))]


if __name__ == "__main__":
    harness.use_float64()
    header = ["ms a call", "Inside `jit`", "Outside", "Difference", "Tracing alone"]
    harness.report("calls", header, [row(*item) for item in PROBLEMS.items()])
