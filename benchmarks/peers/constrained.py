"""SLSQP, IPOPT, FATROP and pounce, for problems with equalities and inequalities."""

import functools
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from benchmarks.peers import symbolic
from benchmarks.problems.checks import Answer
from benchmarks.problems.cutest import Case
from benchmarks.problems.power_flow import Grid

IPOPT_OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000}}
WARM_IPOPT = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
FATROP_OPTIONS = {
    "print_time": False,
    "structure_detection": "auto",
    "fatrop": {"print_level": 0, "max_iter": 1000, "tol": 1e-8},
}
STRATEGIES = "monotone", "adaptive"  # of lowering the barrier; the faster one counts
SECONDS_FOR_PEERS = 15.0


def scipy_slsqp(case: Any) -> Callable[[], np.ndarray]:
    def on_numpy(function: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
        compiled = jax.jit(function)
        return lambda x: np.array(compiled(x))

    constraints = [
        {"type": kind, "fun": on_numpy(rows), "jac": on_numpy(jax.jacrev(rows))}
        for kind, rows in (("eq", case.eq), ("ineq", case.ineq))
        if rows
    ]
    fun, jac = on_numpy(case.fun), on_numpy(jax.grad(case.fun))
    return lambda: (
        scipy.optimize.minimize(
            fun,
            np.clip(case.x0, case.lower, case.upper),
            method="SLSQP",
            jac=jac,
            bounds=scipy.optimize.Bounds(case.lower, case.upper),
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 1000},
        ).x
    )


def ipopt(case: Any) -> Callable[[], np.ndarray]:
    """IPOPT from the casadi wheel, with exact derivatives from JAX."""
    parts = [rows for rows in (case.eq, case.ineq) if rows]
    upper = np.concatenate(
        [np.full(rows(case.x0).size, 0 if rows is case.eq else np.inf) for rows in parts]
    )
    n, m, dense = case.x0.size, upper.size, casadi.Sparsity.dense

    def rows(x: Array) -> Array:
        return jnp.concatenate([part(x) for part in parts])

    def hessian(x: Array, _: Array, weight: Array, y: Array) -> list[Array]:
        return [jax.hessian(lambda x: weight[0] * case.fun(x) + y @ rows(x))(x)]

    class FromJax(casadi.Callback):
        def __init__(self, name: str, function: Any, sizes: list[int], outputs: list[Any]) -> None:
            super().__init__()
            self.function, self.sizes, self.outputs = jax.jit(function), sizes, outputs
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.sizes)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, index: int) -> Any:
            return dense(self.sizes[index], 1)

        def get_sparsity_out(self, index: int) -> Any:
            return self.outputs[index]

        def eval(self, inputs: list[Any]) -> list[Any]:
            values = self.function(*(value.full().ravel() for value in inputs))
            pairs = zip(values, self.outputs, strict=True)
            return [casadi.project(casadi.DM(np.array(value)), shape) for value, shape in pairs]

    one, column, stacked = dense(1, 1), dense(n, 1), dense(m, 1)
    values = FromJax("values", lambda x: (case.fun(x), rows(x)), [n], [one, stacked])
    derivatives = {
        "grad_f": FromJax(
            "gradient", lambda x, _: jax.value_and_grad(case.fun)(x), [n, 0], [one, column]
        ),
        "jac_g": FromJax(
            "jacobian", lambda x, _: (rows(x), jax.jacrev(rows)(x)), [n, 0], [stacked, dense(m, n)]
        ),
        "hess_lag": FromJax("hessian", hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    x = casadi.MX.sym("x", n)
    f, g = values(x)
    options = IPOPT_OPTIONS | derivatives | {"calc_lam_p": False, "no_nlp_grad": True}
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f, "g": g}, options)

    def solve(_alive: Any = (values, derivatives)) -> np.ndarray:  # casadi does not own callbacks
        return (
            solver(x0=case.x0, lbx=case.lower, ubx=case.upper, lbg=0, ubg=upper)["x"].full().ravel()
        )

    return solve


def ipopts(case: Case) -> dict[str, Callable[[], Answer]]:
    """IPOPT with sparse exact derivatives, for each strategy of lowering its barrier."""
    x = casadi.SX.sym("x", case.x0.size)
    eq, ineq = (symbolic.expression(r, x) if r else casadi.SX(0, 1) for r in (case.eq, case.ineq))
    problem = {"x": x, "f": symbolic.expression(case.fun, x), "g": casadi.vertcat(eq, ineq)}
    most = np.r_[np.zeros(eq.numel()), np.full(ineq.numel(), np.inf)]
    given = {"x0": case.x0, "lbx": case.lower, "ubx": case.upper, "lbg": 0, "ubg": most}
    given = {key: casadi.DM(value) for key, value in given.items()}

    def solve(solver: Any) -> Answer:
        found, stats = solver(**given), solver.stats()
        x, y = (found[key].full().ravel() for key in ("x", "lam_g"))
        return Answer(x, -y, stats["iter_count"], stats["success"])

    def solver_with(strategy: str) -> Any:
        own = IPOPT_OPTIONS["ipopt"] | {
            "mu_strategy": strategy,
            "max_cpu_time": SECONDS_FOR_PEERS,
        }
        return casadi.nlpsol("sparse", "ipopt", problem, IPOPT_OPTIONS | {"ipopt": own})

    return {name: functools.partial(solve, solver_with(name)) for name in STRATEGIES}


def pounce(case: Case, strategy: str) -> Callable[[], Answer]:
    """IPOPT's algorithm in Rust, with JAX's derivatives by colouring."""
    from pounce.jax import from_jax

    def rows(x: Array) -> Array:
        return jnp.concatenate([part(x) if part else x[:0] for part in (case.eq, case.ineq)])

    count = jax.eval_shape(rows, case.x0).size
    equalities = jax.eval_shape(case.eq, case.x0).size if case.eq else 0
    problem = from_jax(
        case.fun, rows, n=case.x0.size, m=count, lb=case.lower, ub=case.upper, sparse=True,
        cl=np.zeros(count), cu=np.where(np.arange(count) < equalities, 0, np.inf),
    )  # fmt: skip
    options = {"print_level": 0, "mu_strategy": strategy, "max_wall_time": SECONDS_FOR_PEERS}
    for option in options.items():
        problem.add_option(*option)

    def solve() -> Answer:
        x, info = problem.solve(x0=case.x0)
        return Answer(x, -np.asarray(info["mult_g"]), info["iter_count"], info["status"] == 0)

    return solve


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
    settings = IPOPT_OPTIONS | {"ipopt": IPOPT_OPTIONS["ipopt"] | options}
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
