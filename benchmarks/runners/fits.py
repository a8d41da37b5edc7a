"""Least squares beside SciPy and optimistix: `hard [SEED]`, `batch`, `first` and `banded`."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse

import jaxht
from benchmarks import harness
from benchmarks.problems import fits

DRAWS, MOST_STEPS = 40, 2000  # of each family; for a peer
EXCESS = {np.float64: 1e-6, np.float32: 1e-2}  # of the cost, within which a fit is right
NEARBY = 1e-2  # of each parameter, within which a success must not be bettered
BATCH, CHECKED, BANDED, REPEATS = 10_000, 500, 100_000, 5
by_scipy = functools.partial(scipy.optimize.least_squares, xtol=1e-15, ftol=1e-15, gtol=1e-15)


def residuals_of(family: fits.Family, xp: Any = jnp) -> Callable[..., Any]:
    return lambda p, seen: family.curve(xp, p, family.times.astype(seen.dtype)) - seen


def by_optimistix(residuals: Any, tol: float) -> Callable[..., Any]:
    solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)

    def solve(x0: Any, seen: Any) -> Any:
        found = optimistix.least_squares(
            residuals, solver, x0, seen, max_steps=MOST_STEPS, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful

    return jax.jit(solve)


def solvers_of(family: fits.Family, dtype: Any) -> dict[str, Callable[..., Any]]:
    residuals = residuals_of(family)
    compiled = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def ours(x0: Any, seen: Any, **given: Any) -> Any:
        fit = jaxht.least_squares(residuals, x0, seen, **given)
        return fit.x, fit.success

    def scipys(x0: Any, seen: Any, method: str) -> Any:
        values, jacobian = (
            lambda p, f=f: np.array(f(p.astype(dtype), seen), float) for f in compiled
        )
        try:
            found = by_scipy(values, x0.astype(float), jacobian, method=method, max_nfev=MOST_STEPS)
        except ValueError:  # at values that are not finite
            return x0, False
        return found.x, found.success

    loose = 1e3 * abs(family.typical[0])
    return {
        "jaxht": ours,
        "jaxht, with an idle inequality": functools.partial(ours, ineq=lambda p, _: loose - p[0]),
        "SciPy trf": functools.partial(scipys, method="trf"),
        "SciPy lm": functools.partial(scipys, method="lm"),
        "optimistix LM": by_optimistix(residuals, np.finfo(dtype).eps ** 0.75),
    }


def judged(family: fits.Family, truth: Any, seen: Any, x: Any, excess: float) -> tuple[bool, bool]:
    """In float64: whether x is as good as the minimum beside the truth, and is a local one."""
    residuals, x = residuals_of(family, np), np.asarray(x, float)
    cost, reach = np.sum(residuals(x, seen) ** 2) / 2, NEARBY * np.abs(x) + 1e-300
    if cost <= (1 + excess) * by_scipy(residuals, truth, "cs", method="lm", args=(seen,)).cost:
        return True, True
    try:
        near = by_scipy(lambda u: residuals(x + reach * u, seen), 0 * x, "cs", (-1, 1), max_nfev=50)
    except ValueError:
        return False, False
    return False, bool(cost <= (1 + excess) * near.cost)


def hard(seed: str = "0") -> None:
    counts: dict[str, np.ndarray] = {}
    for column, (dtype, excess) in enumerate(EXCESS.items()):
        for name, family in fits.FAMILIES.items():
            drawn = fits.draw(family, DRAWS, int(seed))
            with jax.enable_x64(dtype is np.float64), np.errstate(all="ignore"):
                for solver, solve in solvers_of(family, dtype).items():
                    for index, (truth, x0, seen) in enumerate(zip(*drawn, strict=True)):
                        x, success = solve(x0.astype(dtype), seen.astype(dtype))
                        is_right, is_local = judged(family, truth, seen, x, excess)
                        is_false = bool(success) and not is_local
                        row = counts.setdefault(solver, np.zeros((2, 2), int))
                        row[column] += is_right, is_false
                        if is_false and "jaxht" in solver:
                            print("False success:", solver, dtype.__name__, name, index, flush=True)
            jax.clear_caches()
    header = [f"Of {DRAWS * len(fits.FAMILIES)}", "Right", "False successes"]
    header += ["Right, float32", "False successes"]
    harness.report("fits-hard", header, [[solver, *row.flat] for solver, row in counts.items()])


def batch() -> None:
    family = fits.FAMILIES["damped wave"]
    truths, starts, data = fits.draw(family, BATCH, far=1.5)
    residuals, bounds = residuals_of(family), (np.zeros(4), np.array([100, 0.48, 10, 2]))
    starts, on_numpy = np.clip(starts, *bounds), residuals_of(family, np)

    def jacobian(p: Any, _: Any) -> Any:
        t = family.times
        cos, sin = np.exp(-p[1] * t) * [np.cos(p[2] * t + p[3]), np.sin(p[2] * t + p[3])]
        return np.stack([cos, -p[0] * t * cos, -p[0] * t * sin, -p[0] * sin], 1)

    def looped(bounds: Any, x0: Any = starts, solve: Any = scipy.optimize.least_squares) -> Any:
        given = zip(np.clip(x0, *bounds), data, strict=False)
        return np.array([solve(on_numpy, x, jacobian, bounds, args=(y,)).x for x, y in given])

    def costs(x: Any) -> Any:
        return np.array([np.sum(on_numpy(p, y) ** 2) for p, y in zip(x, data, strict=False)])

    def ours(bounds: Any) -> Any:
        axes = 0, 0, None
        return jaxht.minimize_batch(residuals, starts, data, bounds, in_axes=axes, loss="linear").x

    mapped = jax.jit(jax.vmap(lambda x0, seen: jaxht.least_squares(residuals, x0, seen).x))
    peer, free = jax.jit(jax.vmap(by_optimistix(residuals, 1e-6))), (-np.inf, np.inf)
    runs = {
        "jaxht, `minimize_batch`": (lambda: ours(bounds), bounds),
        "SciPy trf, loop": (lambda: looped(bounds), bounds),
        "No bounds: jaxht, `minimize_batch`": (lambda: ours(None), free),
        "No bounds: jaxht, `vmap`": (lambda: mapped(starts, data), free),
        "No bounds: optimistix LM, `vmap`": (lambda: peer(starts, data)[0], free),
    }
    rows, timings = [], harness.first_and_warm(*(run for run, _ in runs.values()))
    for (name, (_, sides)), (x, at_first, seconds) in zip(runs.items(), timings, strict=True):
        least = costs(looped(sides, truths[:CHECKED], by_scipy)) * (1 + EXCESS[np.float64])
        right = np.mean(costs(np.asarray(x)[:CHECKED]) <= least)
        times = f"{at_first:.1f}", f"{1e6 * seconds / BATCH:,.0f}"
        rows.append([name, f"{right:.1%}", *times])
    harness.report(
        "fits-batch", [f"{BATCH:,} fits", "Right", "First batch, s", "Warm, µs each"], rows
    )


def first(call: str = "") -> None:
    if not call:
        calls = "least_squares", "minimize"
        seconds = [[harness.in_subprocess("fits", "first", c)[0]["seconds"] for c in calls]
                   for _ in range(REPEATS)]  # fmt: skip
        row = [f"{s:.2f} s" for s in np.median(seconds, 0)]
        return harness.report("fits-first", [f"`{c}`" for c in calls], [row])
    family = fits.FAMILIES["damped wave"]
    _, (x0,), (seen,) = fits.draw(family, 1, far=1.5)
    residuals = residuals_of(family)
    fun = residuals if call == "least_squares" else lambda *given: jnp.sum(residuals(*given) ** 2)
    jnp.zeros(1).block_until_ready()  # starts the back end
    found, seconds = harness.once(lambda: getattr(jaxht, call)(fun, x0, seen, (0, None)))
    assert found.success
    harness.emit(seconds=seconds)


def banded() -> None:
    """A smooth signal, seen through a nonlinear sensor."""
    truth = np.sin(np.linspace(0, 60, BANDED))
    seen = np.sinh(truth) + 0.1 * np.random.default_rng(0).normal(size=BANDED)
    changes = 10 * scipy.sparse.diags([-1.0, 1.0], [0, 1], (BANDED - 1, BANDED))

    def residuals(x: Any, xp: Any = jnp) -> Any:
        return xp.concatenate([xp.sinh(x) - seen, 10 * xp.diff(x)])

    def jacobian(x: Any) -> Any:
        return scipy.sparse.vstack([scipy.sparse.diags(np.cosh(x)), changes], "csr")

    rows, x0 = [], np.zeros(BANDED)
    for name, bounds in ("Free", (-np.inf, np.inf)), ("Bounded", (-0.9, 0.9)):
        ours, theirs = harness.warm(
            lambda bounds=bounds: jaxht.least_squares(residuals, x0, (), bounds),
            lambda bounds=bounds: scipy.optimize.least_squares(
                lambda x: residuals(x, np), x0, jacobian, bounds, max_nfev=50
            ),
            repeats=1,
        )
        assert ours.output.success
        excess = (
            theirs.output.cost / (np.sum(residuals(np.asarray(ours.output.x), np) ** 2) / 2) - 1
        )
        rows.append([name, f"{ours.seconds:.2f}", f"{theirs.seconds:.2f}", f"{excess:.0e}"])
    header = [f"{BANDED:,} variables", "jaxht, s", "SciPy trf, s", "SciPy's excess cost"]
    harness.report("fits-banded", header, rows)


if __name__ == "__main__":
    harness.use_float64()
    parts: dict[str, Any] = {"hard": hard, "batch": batch, "first": first, "banded": banded}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
