"""Batches of small dense quadratic programs under `vmap`, beside qpax."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import qpax
from jax import Array

from benchmarks import harness
from benchmarks.problems import small_programs
from benchmarks.problems.small_programs import LANES, Program, by_clarabel

PROGRAMS: dict[str, Callable[[], Program]] = {
    "safety filter": small_programs.safety_filter,
    **{f"controller of {n}": functools.partial(small_programs.controller, n) for n in (16, 30, 50)},
}
SAME_X = {"float64": 1e-5, "float32": 1e-2}
# qpax gets the loosest of these tolerances at which the fewest of its lanes are wrong.
TOLERANCES = {"float64": (1e-6, 1e-8, 1e-10), "float32": (1e-3, 1e-4, 1e-5)}


def by_jaxht(program: Program, _: Any = None) -> Array:
    return small_programs.solve(program).x


def by_qpax(backend: str, program: Program, tol: Array) -> Array:
    return qpax.solve_qp(*program, backend=backend, solver_tol=tol)[0]


SOLVERS: dict[str, Callable[..., Array]] = {
    "jaxht": by_jaxht,
    "explicit": functools.partial(by_qpax, "e"),
    "implicit": functools.partial(by_qpax, "i"),
}


def measured(name: str, dtype: str) -> dict[str, dict[str, float]]:
    """For each solver: the wrong lanes, and the first and the warm time."""
    program = PROGRAMS[name]().astype(dtype)
    exact = np.array([by_clarabel(program.lane(index)) for index in range(LANES)])
    data, found, runs = jax.device_put(program), {}, []
    for solver, solve in SOLVERS.items():
        batch = functools.partial(jax.jit(jax.vmap(solve, (program.axes, None))), data)
        tries = [harness.once(functools.partial(batch, tol)) for tol in TOLERANCES[dtype]]
        wrong = [np.sum(~(np.abs(x - exact).max(1) <= SAME_X[dtype])) for x, _ in tries]
        found[solver] = {"wrong": int(min(wrong)), "first": tries[0].seconds}
        runs.append(functools.partial(batch, TOLERANCES[dtype][np.argmin(wrong)]))
    for record, timing in zip(found.values(), harness.warm(*runs, repeats=3), strict=True):
        record["warm"] = timing.seconds
    return found


def table(found: dict[tuple[str, str], Any]) -> tuple[list[str], list[list[str]], str]:
    """The better back end of qpax has fewer lanes wrong, or else is the faster."""
    rows, ratios = [], []
    for (name, dtype), records in found.items():
        ours, *peers = records.values()
        peer = min(peers, key=lambda record: (record["wrong"], record["warm"]))
        ratios.append([ours[key] / peer[key] for key in ("warm", "first")])
        cells = ("wrong", 1, "d"), ("warm", 1000, ",.0f"), ("first", 1, ".1f")
        pairs = (f"{k * ours[key]:{form}} / {k * peer[key]:{form}}" for key, k, form in cells)
        rows.append([name, dtype, *pairs])
    warm, first = map(harness.geometric_mean, np.transpose(ratios))
    header = ["jaxht / qpax", "Precision", "Wrong lanes", "Warm, ms", "First call, s"]
    return header, rows, f"Time over qpax's: **{warm:.2f}** warm, and **{first:.1f}** at first."


if __name__ == "__main__":
    if sys.argv[1:]:  # in a fresh process, so that no first call gains from another
        jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
        harness.emit(**measured(*sys.argv[1:]))
    else:
        cases = [(name, dtype) for dtype in SAME_X for name in PROGRAMS]
        found = {case: harness.in_subprocess("small_batches", *case)[0] for case in cases}
        harness.report("small-batches", *table(found))
