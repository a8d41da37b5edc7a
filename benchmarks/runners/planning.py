"""Real quadratic programs from a folder, beside PIQP and Clarabel.

The folder holds Maros and Mészáros's problems, or any others, as MATLAB files with `P`, `q`, `A`,
`l` and `u`, where the last rows of `A` are the bounds. Each is solved in a process of its own.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.optimize
from jax.experimental.sparse import BCOO

import jaxht
from benchmarks import harness
from benchmarks.peers.quadratic import Program, by_clarabel, by_piqp

NO_LIMIT = 9e19  # the files write 1e20
BEND = 1e-3  # of the least value, for a term that keeps the solution but is no quadratic
CLAIMS = "SUCCESS", "INFEASIBLE", "UNBOUNDED"
FORMS = {"As given": "quadratic", "With a curved term": "curved"}


def load(path: Path) -> Program:
    data = scipy.io.loadmat(path)
    q, low, high = (data[name].ravel().astype(float) for name in "qlu")
    low, high = np.where(low < -NO_LIMIT, -np.inf, low), np.where(high > NO_LIMIT, np.inf, high)
    P, A, rows = data["P"].astype(float).tocsc(), data["A"].astype(float).tocsr(), -q.size
    return Program(P, q, A[:rows], low[:rows], high[:rows], low[rows:], high[rows:])


def measure(path: Path, form: str) -> None:
    program = load(path)
    peers = [by_piqp(program), by_clarabel(program)]
    best = min((found.x for solve in peers if (found := solve()).success), key=program.value)
    P, size = BCOO.from_scipy_sparse(program.P), max(1, abs(program.value(best)))
    rows = scipy.optimize.LinearConstraint(program.A, program.low, program.high)

    def fun(x: Any) -> Any:
        bent = jnp.mean(jnp.hypot(1, (x - best) / (1 + abs(best))) - 1) if form == "curved" else 0
        return x @ (P @ x) / 2 + program.q @ x + BEND * size * bent

    bounds = program.lower, program.upper
    solve = jax.jit(lambda x0: jaxht.minimize(fun, x0, bounds=bounds, constraints=rows))
    ours, *others = harness.first_and_warm(lambda: solve(0 * program.q), *peers, repeats=3)

    def is_right(answer: Any) -> bool:
        x = np.asarray(answer.x)
        is_least = program.value(x) - program.value(best) <= 1e-5 * size
        return bool(answer.success and is_least and program.violation(x) <= 1e-6)

    harness.emit(
        status=jaxht.Status(int(ours.output.status)).name,
        solved=[is_right(wait.output) for wait in (ours, *others)],
        steps=int(ours.output.steps) / others[0].output.steps,
        first=ours.first,
        time=ours.seconds / min(wait.seconds for wait in others if wait.output.success),
    )


def row_of(label: str, paths: list[Path]) -> list[Any]:
    found = {}
    for path in paths:
        crashed = {"status": "crashed", "solved": [False] * 3}
        records = harness.in_subprocess("planning", path, "--one", FORMS[label])
        found[path.stem] = records[0] if records else crashed
        print(path.stem, found[path.stem], flush=True)
    solved = [record for record in found.values() if record["solved"][0]]
    missed = {name: record["status"] for name, record in found.items() if not record["solved"][0]}
    counts = np.sum([record["solved"] for record in found.values()], axis=0)
    is_same_problem = FORMS[label] == "quadratic"
    return [
        label,
        " / ".join(map(str, counts if is_same_problem else counts[:1])),
        ", ".join(f"{name} ({status})" for name, status in missed.items()) or "None",
        sum(status in CLAIMS for status in missed.values()),
        f"{np.median([record['first'] for record in solved]):.1f}",
        f"{np.median([record['steps'] for record in solved]):.2f}",
        f"{harness.geometric_mean(record['time'] for record in solved):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.one:
        return measure(given.folder, given.one)
    paths = sorted(given.folder.resolve().glob("*.mat"))
    if not paths:
        parser.error(f"there is no .mat file in {given.folder}")
    header = [
        f"Of {len(paths)}",
        "Solved: jaxht / PIQP / Clarabel",
        "Missed",
        "False claims",
        "Median first answer, s",
        "Steps over PIQP's, median",
        "Warm time over the faster peer's",
    ]
    harness.report("planning", header, [row_of(label, paths) for label in FORMS])


if __name__ == "__main__":
    harness.use_float64()
    main()
