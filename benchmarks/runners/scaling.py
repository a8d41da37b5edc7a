"""Large single problems, and the cost of derivatives."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.problems import families, models


def large_problem(kind: str, size: int) -> dict[str, Any]:
    if kind == "obstacle":
        energy, floor = families.obstacle(round(size**0.5))
        return {"fun": energy, "x0": np.maximum(floor, 0), "bounds": (floor, None)}
    if kind == "trajectory":
        return models.cart_pole(size)._asdict()
    rng = np.random.default_rng(0)
    target = rng.normal(size=size) / 100
    problem = {
        "fun": lambda x: jnp.sum((x - target) ** 2),
        "x0": np.full(size, 1 / size),
        "bounds": (0, None),
    }
    rows = np.ones((1, size)) if kind == "simplex" else rng.normal(size=(size // 2, size))
    return problem | {
        "eq": lambda x, rows: rows @ (x - 1 / size),
        "args": (rows,),
        "fun": lambda x, _: problem["fun"](x),
    }


def run_large(kind: str, size: int) -> None:
    problem = large_problem(kind, size)
    solve = jax.jit(lambda x0, args: jaxht.minimize(**problem | {"x0": x0, "args": args}, tol=1e-6))
    inputs = problem["x0"], problem.get("args", ())
    program, compiling = harness.once(lambda: solve.lower(*inputs).compile())
    result, seconds = harness.once(lambda: program(*inputs))
    assert result.success
    peak = harness.peak_megabytes()
    harness.emit(first=compiling + seconds, seconds=seconds, steps=int(result.steps), peak=peak)


def derivative_row(label: str, solve: Callable[[Any], jaxht.Result], data: Any) -> list[str]:
    def loss(data: Any) -> jax.Array:
        return jnp.sum(jnp.sin(solve(data).x))

    forward, both = jax.jit(loss), jax.jit(jax.grad(loss))
    alone, together = harness.warm(lambda: forward(data), lambda: both(data), repeats=3)
    assert np.isfinite(together.output).all()
    backward = together.seconds - alone.seconds
    return [
        label,
        f"{alone.seconds * 1e3:.0f}",
        f"{backward * 1e3:.0f}",
        f"{backward / alone.seconds:.2f}",
    ]


def derivatives() -> None:
    fits, dc3, (energy, floor) = families.robust_fits(1024), families.DC3(), families.obstacle(200)
    designs, targets = fits.data

    def fit(design: Any, target: Any) -> jaxht.Result:
        return jaxht.minimize(fits.fun, fits.x0, (design, target), (fits.lower, fits.upper))

    def layer(start: Any, x: Any) -> jaxht.Result:
        return jaxht.minimize(dc3.nonconvex, start, (x,), eq=dc3.eq, ineq=dc3.ineq)

    rows = [
        derivative_row(
            "1,024 robust fits, by their targets", lambda t: jax.vmap(fit)(designs, t), targets
        ),
        derivative_row(
            "833 DC3 instances, by their right-hand sides",
            lambda x: jax.vmap(layer)(dc3.starts, x),
            dc3.X,
        ),
        derivative_row(
            "Obstacle, 40,000 variables, by the obstacle",
            lambda lower: jaxht.minimize(energy, np.maximum(floor, 0), bounds=(lower, None)),
            floor,
        ),
    ]
    harness.report("derivatives", ["Gradient of", "Forward, ms", "Backward, ms", "Ratio"], rows)


def main() -> None:
    rows = []
    for kind, sizes in (
        ("obstacle", (10**5, 10**6)),
        ("simplex", (10**4, 10**5)),
        ("dense", (500, 2000)),
        ("trajectory", (10**4, 10**5)),
    ):
        for size in sizes:
            (r,) = harness.in_subprocess("scaling", kind, size)
            times = f"{r['first']:.1f}", f"{r['seconds']:.2f}"
            rows.append([kind, f"{size:,}", r["steps"], *times, f"{r['peak']:,.0f}"])
    header = ["Problem", "Variables", "Steps", "First answer, s", "Warm, s", "Peak MB"]
    harness.report("scaling", header, rows)


if __name__ == "__main__":
    harness.use_float64()
    if sys.argv[2:]:
        run_large(sys.argv[1], int(sys.argv[2]))
    else:
        derivatives() if sys.argv[1:] == ["derivatives"] else main()
