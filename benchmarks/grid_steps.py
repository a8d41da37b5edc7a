"""Steps on the PGLib cases and their harder variants: `python -m benchmarks.grid_steps`."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

import jaxht
from benchmarks import harness, sparse_problems
from benchmarks.sparse_problems import Answer

CASES = "14_ieee", "30_ieee", "57_ieee", "118_ieee", "162_ieee_dtc", "300_ieee", "588_sdet"
VARIANTS = {"Typical": "", "Congested (api)": "__api", "Small angles (sad)": "__sad"}


def run_one(name: str) -> None:
    """The variants of a case share one compiled program."""
    harness.use_float64()
    for suffix in VARIANTS.values():
        model = sparse_problems.model_of(f"case{name}{suffix}")
        case, ours = sparse_problems.flattened(name, model), Answer.of(jaxht.minimize(*model))
        ipopts = [solve() for solve in sparse_problems.ipopts(case).values()]
        best = min((a for a in ipopts if a.is_optimal(case)), key=lambda answer: answer.steps)
        values = [float(jax.jit(case.fun)(answer.x)) for answer in (ours, best)]
        is_solved = ours.success and ours.is_optimal(case) and values[0] <= values[1] * (1 + 1e-5)
        harness.emit(is_solved=is_solved, ours=ours.steps, ipopt=best.steps)


def cell(record: dict[str, Any]) -> str:
    return f"{record['ours'] if record['is_solved'] else 'failed'} / {record['ipopt']}"


def main() -> None:
    os.environ.setdefault("XLA_FLAGS", harness.QUICK_COMPILATION)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda name: harness.in_subprocess("grid_steps", name), CASES))
    rows = [[name, *map(cell, records)] for name, records in zip(CASES, found, strict=True)]
    harness.report("grid-steps", ["Steps, jaxht / IPOPT", *VARIANTS], rows)


if __name__ == "__main__":
    run_one(sys.argv[1]) if sys.argv[1:] else main()
