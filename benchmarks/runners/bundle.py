"""Bundle adjustment, beside SciPy with a sparse Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy import sparse

import jaxht
from benchmarks import harness
from benchmarks.problems import heavy

CAMERAS, SAME_COST = 20, 1e-6


def by_scipy(problem: heavy.Bundle) -> Callable[[float], np.ndarray]:
    """A residual has one pose and one point, so nine products give the exact Jacobian."""
    size, (rows, columns) = problem.x0.size, problem.pattern.nonzero()
    colours = np.r_[np.arange(6 * CAMERAS) % 6, 6 + np.arange(size - 6 * CAMERAS) % 3]
    residuals, shape = jax.jit(problem.residuals), problem.pattern.shape

    @jax.jit
    def entries(x: Any) -> Any:
        push = jax.linearize(problem.residuals, x)[1]
        return jax.vmap(push)(np.eye(9)[:, colours])[colours[columns], rows]

    def jacobian(x: np.ndarray) -> Any:
        return sparse.csr_array((np.array(entries(x)), columns, problem.pattern.indptr), shape)

    def solve(tol: float) -> np.ndarray:
        given = {"x_scale": "jac", "ftol": tol, "tr_options": {"atol": tol, "btol": tol}}
        fun = lambda x: np.array(residuals(x))  # noqa: E731
        return scipy.optimize.least_squares(fun, problem.x0, jacobian, max_nfev=50, **given).x

    return solve


def row(points: int) -> list[str]:
    problem = heavy.bundle(CAMERAS, points)
    ours, peer = jax.jit(lambda x0: jaxht.least_squares(problem.residuals, x0)), by_scipy(problem)
    result, first = harness.once(lambda: ours(problem.x0))
    assert result.success

    def cost(x: Any) -> float:
        return float(np.sum(problem.residuals(x) ** 2))

    for tol in (1e-4, 1e-6, 1e-8, 1e-10):  # the loosest that is as accurate
        if (excess := cost(peer(tol)) / cost(result.x) - 1) <= SAME_COST:
            break
    timings = harness.warm(lambda: ours(problem.x0), lambda: peer(tol), repeats=3)
    times = (f"{1e3 * timing.seconds:,.0f}" for timing in timings)
    memory = f"{harness.peak_megabytes():,.0f}"
    return [f"{points:,}", f"{first:.0f}", *times, f"{excess:.0e}", memory]


if __name__ == "__main__":
    harness.use_float64()
    header = ["Points", "jaxht's first answer, s", "jaxht, ms", "SciPy, ms", "SciPy's excess cost"]
    harness.report("bundle", [*header, "Peak MB"], map(row, (1000, 10_000)))
