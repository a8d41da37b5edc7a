"""Small linear and convex quadratic programs, of which many are infeasible or unbounded.

Their data are small integers, so that rows repeat, vertices are degenerate and sets lack an
interior, all exactly. HiGHS says which have a solution.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

import jaxht
from jaxht import Status

SIZE, CHUNK = 5, 50
ROWS = {"box": (0, 0), "equalities": (2, 0), "both": (1, 5)}
RIGHT_WITHIN = {np.float64: 1e-6, np.float32: 1e-2}


def draw(seed: int, kind: str, count: int) -> dict[str, np.ndarray]:
    rng, (eq_count, ineq_count) = np.random.default_rng(seed), ROWS[kind]

    def whole(share: float, *shape: int) -> np.ndarray:
        return 1.0 * rng.integers(-3, 4, (count, *shape)) * (rng.random((count, *shape)) < share)

    ranks = rng.integers(-2, SIZE, (count, 1, 1))
    return {
        "root": whole(0.8, SIZE, SIZE) * (np.arange(SIZE)[None, :, None] < ranks),
        "cost": whole(0.9, SIZE),
        "E": whole(0.7, eq_count, SIZE),
        "e": whole(0.8, eq_count),
        "C": whole(0.6, ineq_count, SIZE),
        "c": whole(0.8, ineq_count),
        "lower": np.where(rng.random((count, SIZE)) < 0.6, 0, -np.inf),
        "upper": np.where(rng.random((count, SIZE)) < 0.3, 4, np.inf),
        "start": whole(0.5, SIZE),
    }


def _least(d: dict[str, np.ndarray], cost: np.ndarray, **changed: np.ndarray) -> Any:
    d = d | changed
    bounds = np.stack([d["lower"], d["upper"]], axis=1)
    return linprog(cost, -d["C"], d["c"], d["E"], -d["e"], bounds)


def true_status(d: dict[str, np.ndarray]) -> Status:
    """A feasible convex program is unbounded if it has a falling ray without curvature."""
    if _least(d, 0 * d["cost"]).status == 2:
        return Status.INFEASIBLE
    rows, (lower, upper) = np.r_[d["E"], d["root"]], np.isinf([d["lower"], d["upper"]]) * 1.0
    ray = _least(
        d, d["cost"], E=rows, e=np.zeros(len(rows)), c=0 * d["c"], lower=-lower, upper=upper
    )
    return Status.UNBOUNDED if ray.fun < -1e-9 else Status.SUCCESS


def _gap(d: dict[str, np.ndarray], x: np.ndarray) -> float:
    """The violation at x, or the most that its linearised objective falls within a unit of it."""
    gradient = d["root"].T @ (d["root"] @ x) + d["cost"]
    near = _least(
        d, gradient, lower=np.maximum(d["lower"], x - 1), upper=np.minimum(d["upper"], x + 1)
    )
    violation = np.r_[np.abs(d["E"] @ x + d["e"]), -d["C"] @ x - d["c"], 0].max()
    scale = max(1, np.abs(gradient).max())
    return max(violation, (gradient @ x - near.fun) / scale) if near.success else np.inf


def solve(d: dict[str, Any], **options: Any) -> jaxht.Result:
    hessian = d["root"].T @ d["root"]
    return jaxht.minimize(
        lambda x: x @ (hessian @ x / 2 + d["cost"]),
        d["start"],
        (),
        (d["lower"], d["upper"]),
        lambda x: d["E"] @ x + d["e"],
        lambda x: d["C"] @ x + d["c"],
        **options,
    )


class Outcomes(NamedTuple):
    results: jaxht.Result
    truth: np.ndarray
    is_solved: np.ndarray  # it has the true status, and for a success the right point
    is_false: np.ndarray


@functools.cache
def _solver(**options: Any) -> Any:
    return jax.jit(jax.vmap(functools.partial(solve, **options)))


def outcomes(drawn: dict[str, np.ndarray], dtype: type, **options: Any) -> Outcomes:
    count = len(drawn["cost"])
    chunks = [
        _solver(**options)({k: leaf[first:][:CHUNK].astype(dtype) for k, leaf in drawn.items()})
        for first in range(0, count, CHUNK)
    ]
    results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    problems = [{name: leaf[i] for name, leaf in drawn.items()} for i in range(count)]
    truth = np.array(list(map(true_status, problems)))
    is_solved = results.status == truth
    for i in np.flatnonzero(is_solved & results.success):
        is_solved[i] = _gap(problems[i], np.float64(results.x[i])) <= RIGHT_WITHIN[dtype]
    claims = np.isin(results.status, [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED])
    return Outcomes(results, truth, is_solved, claims & ~is_solved)
