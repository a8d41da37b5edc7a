"""The accelerated tuner on CUTEst, beside the last release: `python -m benchmarks.cutest_tuner`."""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import numpy as np

import jaxht
from benchmarks import cutest_problems, harness, release
from benchmarks.cutest_problems import Case

SHARES = 8  # of the list, each in a process of its own


def compiled(package: ModuleType, case: Case) -> Any:
    given = (), (case.lower, case.upper), case.eq, case.ineq, "accelerated_tuner"
    solve = jax.jit(lambda x0: package.minimize(case.fun, x0, *given, max_steps=10_000))
    return solve.lower(case.x0).compile()


def measured(case: Case, solve: Any) -> dict[str, Any]:
    result, first = harness.once(lambda: solve(case.x0))
    again = [harness.once(lambda: solve(case.x0)).seconds for _ in range(3 * (first < 0.2))]
    return {"result": result, "seconds": float(np.median(again or [first]))}


def run_share(names: list[str]) -> None:
    harness.use_float64()
    with tempfile.TemporaryDirectory() as scratch:
        with harness.machine(alone=False):
            packages, cases = (
                (release.released(scratch), jaxht),
                list(map(cutest_problems.load, names)),
            )
            programs = [[compiled(package, case) for package in packages] for case in cases]
        with harness.machine(alone=True):
            runs = [
                [measured(case, p) for p in pair]
                for case, pair in zip(cases, programs, strict=True)
            ]
    with harness.machine(alone=False):
        for case, pair in zip(cases, runs, strict=True):
            for run in pair:
                result = run.pop("result")
                is_optimal = case.violation(result.x) <= 1e-8 and case.kkt_error(result) <= 1e-6
                run |= {"solved": case.is_solved(result.x), "success": bool(result.success)}
                run |= {"is_false": run["success"] and not is_optimal, "steps": int(result.steps)}
            harness.emit(name=case.name, runs=pair)


def main() -> None:
    os.environ.setdefault("XLA_FLAGS", harness.QUICK_COMPILATION)
    names = cutest_problems.names("constrained")
    with ThreadPoolExecutor(2) as pool:
        shares = pool.map(
            lambda k: harness.in_subprocess("cutest_tuner", *names[k::SHARES]), range(SHARES)
        )
        records = sorted((r for share in shares for r in share), key=lambda r: r["name"])
    print(*records, sep="\n", file=sys.stderr)
    both = [r for r in records if all(run["solved"] for run in r["runs"])]

    def column(side: int) -> list[Any]:
        runs = {r["name"]: r["runs"][side] for r in records}
        mean = harness.geometric_mean(r["runs"][side]["seconds"] for r in both)
        return [
            *(sum(run[key] for run in runs.values()) for key in ("solved", "success", "is_false")),
            f"{sum(run['seconds'] for run in runs.values()):.1f}",
            f"{mean * 1e3:.1f}",
            ", ".join(name for name, run in runs.items() if not run["solved"]),
        ]

    labels = [f"Solved of {len(names)}", "`SUCCESS`", "False successes", "Seconds in all"]
    labels += [f"ms, geometric mean of the {len(both)} that both solve", "Missed"]
    harness.report(
        "cutest-tuner",
        ["", release.LAST_RELEASE, "Now"],
        zip(labels, column(0), column(1), strict=True),
    )


if __name__ == "__main__":
    run_share(sys.argv[1:]) if sys.argv[1:] else main()
