"""The sparse benchmarks' problems by name, as flat `Case`s, and the peers on any of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks import cutest_problems
from benchmarks.cutest_problems import Case
from benchmarks.models import MODELS, Model
from benchmarks.power_flow import Grid

STRATEGIES = "monotone", "adaptive"  # of lowering the barrier; the faster one counts
SECONDS_FOR_PEERS = 15.0


def model_of(name: str) -> Model:
    """`car:200` is a model at a size, `case14_ieee` a PGLib case, and `YAO` a CUTEst problem."""
    if ":" in name:
        model, size = name.split(":")
        return MODELS[model](int(size))
    if name.startswith("case"):
        grid = Grid(name)
        return Model(grid.cost, grid.start, (grid.load,), grid.bounds, grid.balance, grid.limits)
    case = cutest_problems.load(name)
    return Model(case.fun, case.x0, (), (case.lower, case.upper), case.eq, case.ineq)


def flattened(name: str, model: Model) -> Case:
    x0, unflatten = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, float), model.x0))

    def flat(function: Any) -> Any:
        return function and (lambda x: ravel_pytree(function(unflatten(x), *model.args))[0])

    def side(given: Any, absent: float) -> np.ndarray:
        def filled(leaf: Any, limit: Any) -> np.ndarray:
            return np.broadcast_to(
                np.asarray(absent if limit is None else limit, float), np.shape(leaf)
            )

        whole = jax.tree.broadcast(given, model.x0, is_leaf=lambda limit: limit is None)
        return np.asarray(ravel_pytree(jax.tree.map(filled, model.x0, whole))[0])

    lower, upper = map(side, model.bounds or (None, None), (-np.inf, np.inf))
    fun = flat(model.fun)
    return Case(
        name, lambda x: fun(x)[0], np.asarray(x0), lower, upper, flat(model.eq), flat(model.ineq)
    )


class Answer(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray  # of the equalities, then the inequalities
    steps: int
    success: bool

    @classmethod
    def of(cls, result: Any) -> "Answer":
        x, y = (
            ravel_pytree(p)[0] for p in (result.x, (result.multipliers.eq, result.multipliers.ineq))
        )
        return cls(np.asarray(x), np.asarray(y, x.dtype), int(result.steps), bool(result.success))

    def is_optimal(self, case: Case) -> bool:
        """The KKT conditions to 1e-6, relative to x, the gradient or the value where above 1."""
        x, y = self.x, self.multipliers

        @jax.jit
        def derivatives(x: Array) -> Any:
            rows, pull_back = jax.vjp(
                lambda x: [r(x) if r else x[:0] for r in (case.eq, case.ineq)], x
            )
            forces = pull_back(np.split(y, [rows[0].size]))[0]
            return jax.value_and_grad(case.fun)(x), rows, forces

        (value, gradient), (eq, ineq), forces = jax.device_get(derivatives(x))
        left, prices, cost = gradient - forces, y[eq.size :], max(1, abs(value))
        room = np.where(left > 0, x - case.lower, case.upper - x)
        errors = [
            np.r_[np.abs(eq), -ineq, case.lower - x, x - case.upper] / max(1, np.abs(x).max()),
            np.abs(left) * np.minimum(1 / max(1, np.abs(gradient).max()), room / cost),
            np.r_[-prices, prices * ineq] / cost,
        ]
        return bool(np.concatenate(errors).max() <= 1e-6)


def ipopts(case: Case) -> dict[str, Callable[[], Answer]]:
    """IPOPT with sparse exact derivatives, for each strategy of lowering its barrier."""
    import casadi

    from benchmarks import peers, symbolic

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
        own = peers.IPOPT_OPTIONS["ipopt"] | {
            "mu_strategy": strategy,
            "max_cpu_time": SECONDS_FOR_PEERS,
        }
        return casadi.nlpsol("sparse", "ipopt", problem, peers.IPOPT_OPTIONS | {"ipopt": own})

    return {name: functools.partial(solve, solver_with(name)) for name in STRATEGIES}


def pounce(case: Case, strategy: str) -> Callable[[], Answer]:
    """IPOPT's algorithm in Rust, with JAX's derivatives by colouring."""
    from pounce.jax import from_jax

    def rows(x: Array) -> Array:
        return jnp.concatenate([part(x) for part in (case.eq, case.ineq) if part])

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
