"""Problems with kinks, as they are written: beside CVXPY, and beside lifting them by hand."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.problems.kinked import PROBLEMS, regression

BATCH, ROWS, SIZE, QUANTILE = 1000, 30, 8, 0.9


def accuracy() -> list[Any]:
    errors, steps = {}, []
    for name, build in PROBLEMS.items():
        kinked = build(np.random.default_rng(0))
        result, least = jaxht.minimize(*kinked.model), kinked.least()
        errors[name] = abs(result.fun / least - 1) if result.success else np.inf
        steps.append(int(result.steps))
    missed = [name for name, error in errors.items() if not error <= 1e-6]
    counts = f"{len(errors) - len(missed)} of {len(errors)}", ", ".join(missed) or "None"
    return [*counts, f"{max(errors.values()):.0e}", f"{np.median(steps):.0f}", max(steps)]


def by_hand(fun: Callable[..., Any], operand: Callable[..., Any], size: int) -> Callable[..., Any]:
    """`fun(w, t)`, with t ≥ |operand(w)|."""
    start = np.zeros(size), np.zeros(jax.eval_shape(operand, np.zeros(size)).shape)

    def above(v: Any) -> Any:
        return v[1] - operand(v[0]), v[1] + operand(v[0])

    solve = jax.jit(lambda x0: jaxht.minimize(lambda v: fun(*v), x0, ineq=above))
    return lambda: solve(start)


def beside_lifting_by_hand(name: str, rows: int, size: int) -> list[Any]:
    A, y = regression(np.random.default_rng(0), rows, size)
    fun, operand = {
        "Lasso": (lambda w, t: jnp.sum((A @ w - y) ** 2) / rows + 0.1 * t.sum(), lambda w: w),
        "Least absolute residuals": (lambda _, t: t.sum(), lambda w: A @ w - y),
    }[name]
    solve = jax.jit(lambda x0: jaxht.minimize(lambda w: fun(w, jnp.abs(operand(w))), x0))
    runs = lambda: solve(np.zeros(size)), by_hand(fun, operand, size)
    written, lifted = harness.first_and_warm(*runs, repeats=3 if rows > 1000 else 25)
    assert written.output.success and abs(written.output.fun / lifted.output.fun - 1) < 1e-6
    return [
        f"{name}, {rows:,} × {size}",
        f"{written.first:.1f} / {lifted.first:.1f}",
        f"{written.output.steps} / {lifted.output.steps}",
        f"{1e3 * written.seconds:,.1f} / {1e3 * lifted.seconds:,.1f}",
    ]


def batches() -> Iterator[list[Any]]:
    rng, w, y = np.random.default_rng(0), cp.Variable(SIZE), cp.Parameter(ROWS)
    A, first = regression(rng, ROWS, SIZE)
    ys, r = first + rng.normal(size=(BATCH, ROWS)), y - A @ w
    families = {
        "Lassos": (
            lambda w, y: jnp.sum((y - A @ w) ** 2) + 10 * jnp.abs(w).sum(),
            cp.sum_squares(r) + 10 * cp.norm1(w),
        ),
        "Quantile fits": (
            lambda w, y: jnp.maximum(QUANTILE * (y - A @ w), (QUANTILE - 1) * (y - A @ w)).sum(),
            cp.sum(cp.maximum(QUANTILE * r, (QUANTILE - 1) * r)),
        ),
    }

    def ours(fun: Any) -> Any:
        return lambda: jaxht.minimize_batch(fun, np.zeros(SIZE), (ys,), in_axes=(None, 0, None))

    def theirs(objective: Any) -> Any:
        problem = cp.Problem(cp.Minimize(objective))

        def solve(value: np.ndarray) -> float:
            y.value = value
            return problem.solve(cp.CLARABEL)

        return lambda: np.array(list(map(solve, ys)))

    for name, (fun, objective) in families.items():
        batch, loop = harness.first_and_warm(ours(fun), theirs(objective), repeats=3)
        is_right = batch.output.success & (np.abs(batch.output.fun / loop.output - 1) <= 1e-6)
        times = (f"{1e6 * wait.seconds / BATCH:,.0f}" for wait in (batch, loop))
        yield [
            name,
            int(is_right.sum()),
            f"{batch.first:.1f} / {loop.first:.1f}",
            " / ".join(times),
        ]


def main() -> None:
    header = ["Within 1e-6 of Clarabel", "Missed", "Largest error", "Median steps", "Most"]
    harness.report("kinks", header, [accuracy()])
    sizes = {
        "Lasso": [(80, 12), (10_000, 100)],
        "Least absolute residuals": [(80, 12), (100_000, 10)],
    }
    rows = [beside_lifting_by_hand(name, *size) for name in sizes for size in sizes[name]]
    header = ["As written / by hand", "First answer, s", "Steps", "Warm, ms"]
    harness.report("kinks-by-hand", header, rows)
    header = [f"{BATCH:,} problems: jaxht / CVXPY", "Right", "First batch, s", "Warm, µs each"]
    harness.report("kinks-batch", header, batches())


if __name__ == "__main__":
    harness.use_float64()
    main()
