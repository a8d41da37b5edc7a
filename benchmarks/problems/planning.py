"""Sparse linear and quadratic programs with the traits of real planning models.

Each has empty, repeated and redundant rows, two rows with no interior between them, a row that
forces variables onto their bounds, uneven units, and a solution that may be far from the start. The
data are small integers times powers of two, so all of that holds exactly in either precision.
HiGHS gives the true status, and Clarabel the least value.
"""

import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxht
from benchmarks.peers.quadratic import Program, by_clarabel
from benchmarks.problems.programs import Outcomes, true_status
from jaxht import Status

SIZE, EQUALITIES, INEQUALITIES, FORCED, CHUNK = 60, 18, 30, 3, 10
FARTHEST_OCTAVE = {np.float64: 20, np.float32: 7}
RIGHT_WITHIN = {np.float64: 1e-6, np.float32: 1e-2}


def _pattern(seed: int, rows: int, entries: int) -> np.ndarray:
    return np.random.default_rng(seed).random((rows, SIZE)).argsort() < entries


def _with_redundant(E: np.ndarray) -> np.ndarray:
    return np.r_[E, [2 * E[0], E[1] + E[2], 0 * E[0]]]


def _with_tight(C: np.ndarray) -> np.ndarray:
    return np.r_[C, [-C[0], -1 * (np.arange(SIZE) < FORCED), 0 * C[0]]]


# One pattern for all, so that they can be mapped.
DRAWN = {"E": _pattern(0, EQUALITIES, 4), "C": _pattern(1, INEQUALITIES, 3)}
PATTERNS = {
    "E": _with_redundant(1 * DRAWN["E"]).nonzero(),
    "C": _with_tight(1 * DRAWN["C"]).nonzero(),
}


def draw_one(rng: np.random.Generator, farthest_octave: int) -> dict[str, np.ndarray]:
    """About half have a solution, and half have no curvature."""

    def whole(low: int, high: int, size: Any, share: float = 1) -> np.ndarray:
        return 1.0 * rng.integers(low, high + 1, size) * (rng.random(size) < share)

    E, C = (whole(-3, 3, mask.shape) * mask for mask in DRAWN.values())
    E, C, is_forced = _with_redundant(E), _with_tight(C), np.arange(SIZE) < FORCED
    far, ending = 2.0 ** rng.integers(0, farthest_octave + 1), rng.integers(4)
    x = far * whole(1, 9, SIZE, 0.6) * ~is_forced
    slacks = far * np.r_[0, whole(1, 9, INEQUALITIES - 1, 0.5), 0, 0, 0]
    e, c = -E @ x, slacks - C @ x
    if ending == 0:  # a redundant row disagrees, or the tight pair crosses
        (e if rng.random() < 0.5 else c)[-3] -= far
    has_lower = (rng.random(SIZE) < 0.9) | is_forced
    # A cost with these terms has a floor.
    cost = whole(-3, 3, len(E)) @ E + whole(1, 3, len(C), 0.5) @ C
    cost += has_lower * whole(-3 if ending == 1 else 1, 3, SIZE, 0.7)
    curvatures = whole(1, 2, SIZE, 0.3 * rng.integers(2)) / far
    upper = np.where(rng.random(SIZE) < 0.2, x + far * whole(0, 4, SIZE), np.inf)
    units, of_E, of_C = (2.0 ** whole(-3, 3, size) for size in (SIZE, len(E), len(C)))
    return {
        "curvatures": curvatures * units**2,
        "cost": cost * units,
        "E": of_E[:, None] * E * units,
        "e": of_E * e,
        "C": of_C[:, None] * C * units,
        "c": of_C * c,
        "lower": np.where(has_lower, 0, -np.inf),
        "upper": upper / units,
    }


def draw(seed: int, dtype: type, count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    drawn = [draw_one(rng, FARTHEST_OCTAVE[dtype]) for _ in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)


def program_of(d: dict[str, np.ndarray]) -> Program:
    limits = -np.r_[d["e"], d["c"]], np.r_[-d["e"], np.inf + d["c"]]
    P, A = map(scipy.sparse.csr_array, (np.diag(d["curvatures"]), np.r_[d["E"], d["C"]]))
    return Program(P, d["cost"], A, *limits, d["lower"], d["upper"])


def solve(d: dict[str, Any]) -> jaxht.Result:
    def rows(name: str, x: Any) -> Any:
        row, column = PATTERNS[name]
        terms = d[name][row, column] * x[column]
        return jax.ops.segment_sum(terms, row, len(d[name])) + d[name.lower()]

    return jaxht.minimize(
        lambda x: x @ (d["curvatures"] * x / 2 + d["cost"]),
        0 * d["cost"],
        bounds=(d["lower"], d["upper"]),
        eq=functools.partial(rows, "E"),
        ineq=functools.partial(rows, "C"),
    )


def _is_optimal(d: dict[str, np.ndarray], x: np.ndarray, within: float) -> bool:
    """Clarabel gets it in units where x is about 1, or it may call a far solution infeasible."""
    unit = np.median(np.abs(d["e"])) or 1
    near = {name: d[name] / unit for name in ("e", "c", "lower", "upper")}
    program, x = program_of(d | near | {"curvatures": d["curvatures"] * unit}), x / unit
    best = by_clarabel(program)().x
    excess, terms = program.value(x) - program.value(best), np.abs(d["cost"]) @ np.abs(best)
    return abs(excess) <= within * terms and program.violation(x) <= within


def outcomes(drawn: dict[str, np.ndarray], dtype: type) -> Outcomes:
    count, solver = len(drawn["cost"]), jax.jit(jax.vmap(solve))
    chunks = [
        solver({name: leaf[first:][:CHUNK].astype(dtype) for name, leaf in drawn.items()})
        for first in range(0, count, CHUNK)
    ]
    results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    problems = [{name: leaf[i] for name, leaf in drawn.items()} for i in range(count)]
    truth = np.array([true_status(d | {"root": np.diag(d["curvatures"] > 0)}) for d in problems])
    is_solved = results.status == truth
    for i in np.flatnonzero(is_solved & results.success):
        is_solved[i] = _is_optimal(problems[i], np.float64(results.x[i]), RIGHT_WITHIN[dtype])
    claims = np.isin(results.status, [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED])
    return Outcomes(results, truth, is_solved, claims & ~is_solved)
