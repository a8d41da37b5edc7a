"""The DC3 test set and AC optimal power flow: `python -m benchmarks.constrained_batches`."""

import sys
from collections.abc import Callable
from typing import Any

import casadi
import jax
import numpy as np
import osqp
import scipy.optimize
import scipy.sparse

import jaxht
from benchmarks import harness, peers
from benchmarks.families import DC3
from benchmarks.power_flow import PUBLISHED_COSTS, Grid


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
        for label, (ys, seconds) in (
            ("jaxht, one `vmap`", *harness.warm(ours(fun), repeats=3)),
            (name, harness.once(peer)),
        ):
            quality = f"{data.mean_objective(fun, np.array(ys)):.6f}", f"{data.violation(ys):.0e}"
            rows.append([fun.__name__, label, f"{seconds / count * 1e3:.2f}", *quality])
    harness.report(
        "dc3", ["Objective", "Solver", "ms an instance", "Mean objective", "Violation"], rows
    )


def ipopt_for(grid: Grid, **options: Any) -> Callable[..., tuple[dict[str, np.ndarray], Any]]:
    """The same model in casadi's symbols, so that IPOPT gets sparse exact derivatives."""
    x = {name: casadi.SX.sym(name, len(start)) for name, start in grid.start.items()}
    buses = grid.load.shape[1]
    load = casadi.SX.sym("load", 2 * buses)

    def into_buses(index: np.ndarray, values: Any) -> Any:
        return casadi.sparsify(casadi.DM(np.eye(buses)[index].T)) @ values

    (at_source, at_sink), shunts = grid.flows(x, casadi), (-grid.shunt.real, grid.shunt.imag)
    balance = [
        shunts[k] * x["voltage"] ** 2
        - load[k * buses : (k + 1) * buses]
        + into_buses(grid.at, x[name])
        - into_buses(grid.source, at_source[k])
        - into_buses(grid.sink, at_sink[k])
        for k, name in enumerate("pq")
    ]
    rows = casadi.vertcat(*balance, *grid.limits(x, load, casadi))
    cost = casadi.sum1(
        (grid.prices[:, 0] * x["p"] + grid.prices[:, 1]) * x["p"] + grid.prices[:, 2]
    )
    model = {"x": casadi.vertcat(*x.values()), "p": load, "f": cost, "g": rows}
    settings = peers.IPOPT_OPTIONS | {"ipopt": peers.IPOPT_OPTIONS["ipopt"] | options}
    solver = casadi.nlpsol("grid", "ipopt", model, settings)
    x0, lower, upper = (
        np.concatenate([part[name] for name in x]) for part in (grid.start, *grid.bounds)
    )
    most = np.where(np.arange(rows.numel()) < 2 * buses, 0, np.inf)
    cuts = np.cumsum([len(start) for start in grid.start.values()])[:-1]

    def solve(demand: np.ndarray, last: Any = None) -> tuple[dict[str, np.ndarray], Any]:
        """The point, and casadi's whole answer, which as `last` gives a warm start."""
        start = {f"{key}0": last[key] for key in ("x", "lam_x", "lam_g")} if last else {"x0": x0}
        found = solver(p=demand.ravel(), lbx=lower, ubx=upper, lbg=0, ubg=most, **start)
        return dict(zip(x, np.split(found["x"].full().ravel(), cuts), strict=True)), found

    return solve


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
        "jaxht, `minimize_batch`": harness.warm(ours, repeats=1)[0],
        "IPOPT, loop": harness.once(
            lambda: jax.tree.map(lambda *v: np.stack(v), *(ipopt(load)[0] for load in loads))
        ),
    }
    rows = [
        [label, *quality(grid, xs, loads), f"{seconds / len(loads) * 1e3:.1f}"]
        for label, (xs, seconds) in timings.items()
    ]
    harness.report(
        "power-flow", ["256 loads on case118", "Mean cost", "Violation", "ms each"], rows
    )


def power_flow_in_float32() -> None:
    rows = []
    jax.config.update("jax_enable_x64", False)
    for name, published in PUBLISHED_COSTS.items():
        grid = Grid(name)
        result = jaxht.minimize(
            grid.cost, grid.start, (grid.load,), grid.bounds, grid.balance, grid.limits
        )
        errors = f"{abs(float(result.fun) / published - 1):.0e}", f"{result.violation:.0e}"
        rows.append([name, jaxht.Status(int(result.status)).name, int(result.steps), *errors])
    header = ["Case, in float32", "Status", "Steps", "Cost against the published", "Violation"]
    harness.report("power-flow-float32", header, rows)


if __name__ == "__main__":
    harness.use_float64()
    parts = {"dc3": dc3, "grid": power_flow_scenarios, "float32": power_flow_in_float32}
    for name in sys.argv[1:] or parts:
        parts[name]()
