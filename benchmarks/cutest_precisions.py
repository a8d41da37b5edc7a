"""jaxht alone in both precisions: `python -m benchmarks.cutest_precisions box`, or `constrained`.

Nothing is timed, so XLA is asked to optimise less. A float32 answer is judged in float64, by
whether SciPy can still improve on it.
"""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxht
from benchmarks import cutest, cutest_problems, harness
from benchmarks.cutest_problems import LISTED, Case

PER_PROCESS = 8
FLOAT32_TOL = 1e-3
QUICK_COMPILATION = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def solve(case: Case) -> jaxht.Result:
    program = jax.jit(
        lambda x0: jaxht.minimize(case.fun, x0, (), (case.lower, case.upper), case.eq, case.ineq)
    )
    return program.lower(case.x0).compile(QUICK_COMPILATION)(case.x0)


def polished_value(case: Case, x: np.ndarray) -> float:
    """The lowest feasible value that SciPy reaches from x."""
    kinds = [(kind, rows) for kind, rows in (("eq", case.eq), ("ineq", case.ineq)) if rows]
    both = jax.jit(jax.value_and_grad(case.fun))
    found = scipy.optimize.minimize(
        lambda x: jax.device_get(both(x)),
        x,
        jac=True,
        method="SLSQP" if kinds else "L-BFGS-B",
        bounds=scipy.optimize.Bounds(case.lower, case.upper),
        constraints=[
            {"type": kind, "fun": jax.jit(rows), "jac": jax.jit(jax.jacrev(rows))}
            for kind, rows in kinds
        ],
        options={"ftol": 1e-12, "maxiter": 300},
    )
    return float(found.fun) if case.violation(found.x) <= 1e-6 else np.inf


def judge_float32(case: Case, x: np.ndarray, success: bool) -> dict[str, bool]:
    x = np.clip(x, case.lower, case.upper)
    value = float(jax.jit(case.fun)(x))

    def is_within(best: float) -> bool:
        return bool(value <= best + FLOAT32_TOL * max(1, abs(best)))

    is_optimal = case.violation(x) <= FLOAT32_TOL and is_within(polished_value(case, x))
    is_best = not (case.eq or case.ineq) or is_within(float(LISTED[case.name]["best"]))
    return {"solved": is_optimal and is_best, "success": success, "optimal": is_optimal}


def run(precision: str, names: list[str]) -> None:
    singles = {}
    if precision == "float32":  # in a process of its own, as sif2jax fixes dtypes on import
        singles = {r["name"]: r for r in harness.in_subprocess("cutest_precisions", "x32", *names)}
    if precision != "x32":
        harness.use_float64()
    for name in names:
        case = cutest_problems.load(name)
        if precision == "x32":
            result = solve(case)
            harness.emit(name=name, x=result.x.tolist(), success=bool(result.success))
        elif precision == "float64":
            harness.emit(name=name, **cutest.verdict(case, solve(case)))
        else:
            found = singles[name]
            harness.emit(name=name, **judge_float32(case, np.array(found["x"]), found["success"]))
        jax.clear_caches()


def column(kind: str, precision: str) -> list[str]:
    names = cutest_problems.names(kind)
    count = -(-len(names) // PER_PROCESS // 2) * 2
    with ThreadPoolExecutor(2) as pool:
        batches = pool.map(
            lambda first: harness.in_subprocess(
                "cutest_precisions", precision, *names[first::count]
            ),
            range(count),
        )
        records: dict[str, Any] = {r["name"]: r for batch in batches for r in batch}
    print(kind, precision, json.dumps(records), file=sys.stderr)
    solved = [name for name in names if records.get(name, {}).get("solved")]
    false = [name for name, r in sorted(records.items()) if r["success"] and not r["optimal"]]
    return [
        f"{len(solved)} of {len(names)}",
        str(sum(records[name]["success"] for name in solved)),
        ", ".join(sorted(set(names) - set(solved))) or "none",
        ", ".join(false) or "none",
    ]


def main(kind: str) -> None:
    os.environ.setdefault("XLA_FLAGS", harness.QUICK_COMPILATION)
    labels = "Solved", "Of those, `SUCCESS`", "Missed", "`SUCCESS` that the check rejects"
    single, double = (column(kind, precision) for precision in ("float32", "float64"))
    header = [f"{kind.capitalize()} problems", "float64", "float32"]
    harness.report(f"precisions-{kind}", header, zip(labels, double, single, strict=True))


if __name__ == "__main__":
    run(sys.argv[1], sys.argv[2:]) if sys.argv[2:] else main(sys.argv[1])
