"""Random, badly scaled convex problems against SciPy: `python -m benchmarks.differential`.

Each is drawn well scaled and solved so by SLSQP. jaxht gets it with the variables, the rows and the
objective each rescaled by up to a factor of 100 either way (10 in float32).
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxht
from benchmarks import harness

SHAPES = {"box": (8, 0, 0), "equalities": (8, 3, 0), "inequalities": (6, 0, 5), "both": (10, 3, 4)}


def draw(seed: int, shape: tuple[int, int, int], decades: float) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    size, eq_count, ineq_count = shape
    inside = rng.normal(size=size)
    lower, upper = (
        inside + sign * np.where(rng.random(size) < 0.3, np.inf, rng.uniform(0.05, 2, size))
        for sign in (-1, 1)
    )
    fixed = rng.random(size) < 0.05
    equalities = rng.normal(size=(eq_count, size))
    if eq_count and rng.random() < 0.2:
        equalities[-1] = equalities[0]
    scales = {"x": size, "f": (), "eq": eq_count, "ineq": ineq_count}
    return {
        "design": rng.normal(size=(2 * size, size)),
        "target": 3 * rng.normal(size=2 * size),
        "inside": inside,
        "start": 3 * rng.normal(size=size),
        "lower": np.where(fixed, inside, lower),
        "upper": np.where(fixed, inside, upper),
        "E": equalities,
        "C": rng.normal(size=(ineq_count, size)),
        "room": rng.uniform(0.05, 1, ineq_count),
        "bend": rng.random(ineq_count) * (rng.random(ineq_count) < 0.5),
        **{name: 10 ** rng.uniform(-decades, decades, n) for name, n in scales.items()},
    }


def objective(u: Any, d: dict[str, Any], xp: Any = jnp) -> Any:
    residual = d["design"] @ u - d["target"]
    return xp.sum(xp.sqrt(1 + residual**2) + 0.05 * residual**2)


def equalities(u: Any, d: dict[str, Any]) -> Any:
    return d["E"] @ (u - d["inside"])


def inequalities(u: Any, d: dict[str, Any]) -> Any:
    away = u - d["inside"]
    return d["room"] - d["C"] @ away - d["bend"] * (away @ away)


def reference(d: dict[str, Any]) -> float:
    distinct = d | {"E": np.unique(d["E"], axis=0)}  # SLSQP fails on a repeated row
    kinds = [("eq", equalities, len(d["E"])), ("ineq", inequalities, len(d["C"]))]
    return scipy.optimize.minimize(
        objective,
        d["inside"],
        (d, np),
        "SLSQP",
        bounds=scipy.optimize.Bounds(d["lower"], d["upper"]),
        constraints=[{"type": k, "fun": f, "args": (distinct,)} for k, f, count in kinds if count],
        options={"ftol": 1e-12, "maxiter": 500},
    ).fun


def solve_scaled(d: dict[str, Any]) -> jaxht.Result:
    return jaxht.minimize(
        lambda x: d["f"] * objective(x / d["x"], d),
        d["start"] * d["x"],
        bounds=(d["lower"] * d["x"], d["upper"] * d["x"]),
        eq=lambda x: d["eq"] * equalities(x / d["x"], d),
        ineq=lambda x: d["ineq"] * inequalities(x / d["x"], d),
    )


def outcomes(kind: str, dtype: type, count: int) -> list[str]:
    """For each seed: "solved", "honest failure" or "false success"."""
    is_double = dtype is np.float64
    drawn = [draw(seed, SHAPES[kind], 2 if is_double else 1) for seed in range(count)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *drawn)
    results = jax.jit(jax.vmap(solve_scaled))(stacked)
    value_tol, feasibility_tol = (1e-6, 1e-8) if is_double else (1e-3, 2e-4)

    def judge(d: dict[str, Any], x: np.ndarray, success: bool) -> str:
        u, best = x / d["x"], reference(d)
        errors = [np.abs(d["eq"] * equalities(u, d)), -d["ineq"] * inequalities(u, d)]
        errors += [d["lower"] - u, u - d["upper"]]
        is_feasible = np.concatenate(errors).max() <= feasibility_tol
        is_right = is_feasible and objective(u, d, np) <= best * (1 + value_tol)
        return "honest failure" if not success else "solved" if is_right else "false success"

    return list(map(judge, drawn, np.asarray(results.x, float), np.asarray(results.success)))


if __name__ == "__main__":
    harness.use_float64()
    verdicts, rows = ("solved", "honest failure", "false success"), []
    for dtype in (np.float64, np.float32):
        for kind in SHAPES:
            tally = collections.Counter(outcomes(kind, dtype, 250))
            rows.append([dtype.__name__, kind, *(tally[verdict] for verdict in verdicts)])
    harness.report(
        "differential", ["Precision", "Constraints", *map(str.capitalize, verdicts)], rows
    )
