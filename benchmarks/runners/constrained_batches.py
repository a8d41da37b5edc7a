"""The DC3 test set and AC optimal power flow."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import osqp
import scipy.optimize
import scipy.sparse

import jaxht
from benchmarks import harness
from benchmarks.peers.constrained import ipopt_for
from benchmarks.problems.families import DC3
from benchmarks.problems.power_flow import Grid


def dc3() -> None:
    data = DC3()
    count = len(data.X)

    def ours(fun: Callable[..., Any]) -> Callable[[], Any]:
        solve = jax.jit(
            jax.vmap(lambda y, x: jaxht.minimize(fun, y, (x,), eq=data.eq, ineq=data.ineq).x)
        )
        return lambda: solve(data.starts, data.X)

    solver, floor = osqp.OSQP(), np.full(50, -np.inf)
    matrices = (
        scipy.sparse.csc_matrix(np.diag(data.q)),
        scipy.sparse.csc_matrix(np.r_[data.A, data.G]),
    )
    limits = np.r_[data.X[0], floor], np.r_[data.X[0], data.h]
    solver.setup(
        matrices[0], data.p, matrices[1], *limits, eps_abs=1e-7, eps_rel=1e-7, verbose=False
    )

    def warm_osqp(x: np.ndarray) -> np.ndarray:
        solver.update(l=np.r_[x, floor], u=np.r_[x, data.h])
        return solver.solve(raise_error=False).x.copy()

    def slsqp(start: np.ndarray, x: np.ndarray) -> np.ndarray:
        return scipy.optimize.minimize(
            lambda y: (data.q @ y**2 / 2 + data.p @ np.sin(y), data.q * y + data.p * np.cos(y)),
            start,
            method="SLSQP",
            jac=True,
            constraints=[
                {"type": "eq", "fun": lambda y: data.A @ y - x, "jac": lambda y: data.A},
                {"type": "ineq", "fun": lambda y: data.h - data.G @ y, "jac": lambda y: -data.G},
            ],
            options={"ftol": 1e-10},
        ).x

    rows = []
    for fun, name, peer in (
        (data.quadratic, "OSQP, warm-started", lambda: [warm_osqp(x) for x in data.X]),
        (data.nonconvex, "SciPy SLSQP", lambda: list(map(slsqp, data.starts, data.X))),
    ):
        for label, (ys, first, seconds) in (
            ("jaxht, one `vmap`", *harness.first_and_warm(ours(fun), repeats=3)),
            (name, harness.Wait.of_loop(peer)),
        ):
            quality = f"{data.mean_objective(fun, np.array(ys)):.6f}", f"{data.violation(ys):.0e}"
            times = f"{first:.1f}", f"{seconds / count * 1e3:.2f}"
            rows.append([fun.__name__, label, *quality, *times])
    header = ["Objective", "Solver", "Mean objective", "Violation", *harness.BATCH_TIMES]
    harness.report("dc3", header, rows)


def quality(grid: Grid, xs: Any, loads: np.ndarray) -> list[str]:
    costs, balance, limits = (
        jax.vmap(f)(xs, loads) for f in (grid.cost, grid.balance, grid.limits)
    )
    worst = max(np.abs(balance).max(), -np.min(limits))
    return [f"{np.mean(costs):.2f}", f"{worst:.0e}"]


def power_flow_scenarios() -> None:
    grid = Grid("case118_ieee")
    loads, ipopt = grid.scenarios(256), ipopt_for(grid)

    def ours() -> Any:
        return jaxht.minimize_batch(
            grid.cost, grid.start, (loads,), grid.bounds, eq=grid.balance, ineq=grid.limits,
            in_axes=(None, 0, None), progress=False,
        ).x  # fmt: skip

    timings = {
        "jaxht, `minimize_batch`": harness.first_and_warm(ours, repeats=1)[0],
        "IPOPT, loop": harness.Wait.of_loop(
            lambda: jax.tree.map(lambda *v: np.stack(v), *(ipopt(load)[0] for load in loads))
        ),
    }
    rows = [
        [label, *quality(grid, xs, loads), f"{first:.1f}", f"{seconds / len(loads) * 1e3:.1f}"]
        for label, (xs, first, seconds) in timings.items()
    ]
    harness.report(
        "power-flow", ["256 loads on case118", "Mean cost", "Violation", *harness.BATCH_TIMES], rows
    )


if __name__ == "__main__":
    harness.use_float64()
    parts = {"dc3": dc3, "grid": power_flow_scenarios}
    for name in sys.argv[1:] or parts:
        parts[name]()
