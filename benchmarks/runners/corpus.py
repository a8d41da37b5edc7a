"""What a change does to the solved problems, in all `GROUPS` or those named.

It runs the working tree and a commit, `--against` which it lists every change of outcome. Outcomes
and compiled programs are kept in `--cache`, so only what an edit touches is done again. Nothing is
timed, XLA optimises as it does for users, and every answer is judged outside the solver. A run
with all of `REPORTED` rewrites their table.
"""

import argparse
import functools
import hashlib
import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.problems import catalogue, checks, cutest, degenerate, planted
from benchmarks.problems.checks import Answer
from benchmarks.problems.models import MODELS, Model

Record = dict[str, Any]

_GRIDS = "14_ieee", "30_ieee", "57_ieee", "118_ieee", "162_ieee_dtc", "179_goc", "300_ieee"
_FAMILIES = ["DTOC2", "DTOC5", "HAGER2", "LISWET1", "LUKVLE1", "LUKVLI3", "OPTCDEG2", "YAO"]
GROUPS = {
    "degenerate": list(degenerate.CASES),
    "constrained": cutest.names("constrained"),
    "planted": list(planted.ROWS),
    "sparse": [f"{name}:{size}" for size in (200, 2000) for name in MODELS] + _FAMILIES,
    "grids": [f"case{name}{kind}" for name in _GRIDS for kind in ("", "__api")],
    "box": cutest.names("box"),
}
GROUPS |= {f"{name}32": GROUPS[name] for name in ("degenerate", "constrained", "planted", "box")}
GROUPS["tuner"] = GROUPS["constrained"]  # by the accelerated tuner
# With quasi-Newton curvature. These are compared with the working tree's default.
GROUPS |= {
    f"{name}_quasi": GROUPS[name] for name in ("degenerate", "constrained", "planted", "box")
}
# The rows of that table. `cutest` and `sparse` have the default method's other counts.
REPORTED = {
    "constrained32": "CUTEst constrained, float32",
    "constrained_quasi": 'CUTEst constrained, `hessian="quasi_newton"`',
    "tuner": 'CUTEst constrained, `method="accelerated_tuner"`',
    "box32": "CUTEst box, float32",
    "box_quasi": 'CUTEst box, `hessian="quasi_newton"`',
    "planted_quasi": 'Planted, `hessian="quasi_newton"`',
    "degenerate": "Degenerate",
    "degenerate32": "Degenerate, float32",
}
PER_PROCESS = 10  # problems; thousands of live kernels would exhaust a process's memory maps
PLANTED = 2000  # of each kind
WATCHED_STEPS = 200  # in which the first feasible point is looked for
LAST_RELEASE = "8256f90"


def model_of(group: str, name: str) -> Model:
    if group.startswith("degenerate"):
        _, fun, x0, bounds, eq, ineq = degenerate.CASES[name]
        sides = bounds and tuple(None if s is None else np.asarray(s, float) for s in bounds)
        return Model(fun, np.asarray(x0, float), (), sides, eq, ineq)
    return catalogue.model_of(name)


def solved(group: str, name: str) -> Record:
    is_single = group.endswith("32")
    options: dict[str, Any] = {"hessian": "quasi_newton"} if group.endswith("_quasi") else {}
    if group.startswith("planted"):
        dtype = np.float32 if is_single else np.float64
        drawn = planted.draw(1, name, planted.DECADES[dtype], PLANTED)
        found = planted.outcomes(drawn, dtype, **options)
        steps = float(found.results.steps.mean())
        return {
            "solved": int(found.is_solved.sum()),
            "false": int(found.is_false.sum()),
            "steps": steps,
        }
    model = model_of(group, name)
    is_constrained = bool(model.eq or model.ineq)
    options |= {"method": "accelerated_tuner", "max_steps": 10_000} if group == "tuner" else {}
    result = jaxht.minimize(*model, history=WATCHED_STEPS * is_constrained, **options)
    record = {"status": jaxht.Status(int(result.status)).name, "steps": int(result.steps)}
    if is_constrained:
        is_feasible = np.asarray(result.history.violation) <= (1e-4 if is_single else 1e-8)
        record["feasible at"] = int(np.argmax(np.append(is_feasible, True)))
    answer = Answer.of(result)
    return record | {"x": answer.x.tolist(), "y": answer.multipliers.tolist()}


def judged(group: str, name: str, record: Record) -> Record:
    """In float64, with `solved` and `false` in place of the point."""
    if "solved" in record:
        return record
    group = group.removesuffix("_quasi")
    x, y, success = (
        np.array(record.pop("x")),
        np.array(record.pop("y")),
        record["status"] == "SUCCESS",
    )
    case = catalogue.flattened(name, model_of(group, name))
    record["value"] = value = float(jax.jit(case.fun)(x))
    if group.startswith("degenerate"):
        outcome, tol = degenerate.CASES[name].outcome, 1e-2 if group.endswith("32") else 1e-4
        if isinstance(outcome, str):
            is_optimal, is_solved = False, record["status"] == outcome
        else:
            is_optimal = abs(value - outcome) <= tol * max(1, abs(outcome))
            is_solved = is_optimal and success
    elif group.endswith("32"):
        verdict = checks.judge_float32(case, x, success)
        is_optimal, is_solved = verdict["optimal"], verdict["solved"]
    elif group == "box":
        is_optimal = is_solved = case.is_solved(x)
    else:
        is_optimal = Answer(x, y, 0, success).is_optimal(case)
        is_solved = (
            case.is_solved(x) if group in ("constrained", "tuner") else is_optimal and success
        )
    return record | {"solved": int(is_solved), "false": int(success and not is_optimal)}


def work(group: str, folder: Path, names: list[str], is_judge: bool) -> None:
    """Judges have a process of their own, as sif2jax fixes its dtypes on import."""
    jax.config.update("jax_compilation_cache_dir", str(folder.parent / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_x64", is_judge or not group.endswith("32"))
    for name in names:
        file = folder / f"{group} {name}.json"
        if is_judge and file.exists():
            file.write_text(json.dumps(judged(group, name, json.loads(file.read_text()))))
        elif not is_judge and not file.exists():
            file.write_text(json.dumps(solved(group, name)))


@functools.cache
def checked_out(revision: str, cache: Path) -> Path:
    """A folder with a copy of the package: a commit's, or the working tree's as it is now."""
    package = Path(jaxht.__file__).parent
    sources = b"".join(map(Path.read_bytes, sorted(package.rglob("*.py"))))
    folder = cache / (revision or hashlib.blake2b(sources, digest_size=8).hexdigest())
    folder.mkdir(parents=True, exist_ok=True)
    if revision:
        archive = folder / "jaxht.zip"
        subprocess.run(["git", "archive", "-o", archive, revision, "jaxht"], check=True)
        shutil.unpack_archive(archive, folder)
    else:
        shutil.copytree(package, folder / "jaxht", dirs_exist_ok=True)
    return folder


def outcomes(revision: str, group: str, cache: Path, workers: int) -> dict[str, Record]:
    folder = checked_out(revision, cache.resolve())

    def kept(name: str) -> Record:
        file = folder / f"{group} {name}.json"
        return json.loads(file.read_text()) if file.exists() else {}

    def run(names: list[str]) -> None:
        for role in ("--solve", "--judge"):
            harness.in_subprocess("corpus", group, "--cache", folder, role, *names, cwd=folder)

    left = [name for name in GROUPS[group] if "solved" not in kept(name)]
    count = min(len(left), workers * -(-len(left) // (PER_PROCESS * workers)))
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(run, [left[first::count] for first in range(count)]))
    crashed = {"status": "crashed", "solved": 0, "false": 0, "steps": 0}
    return {name: kept(name) if "solved" in kept(name) else crashed for name in GROUPS[group]}


def size_of(group: str) -> int:
    return len(GROUPS[group]) * (PLANTED if group.startswith("planted") else 1)


def compared(group: str, old: dict[str, Record], new: dict[str, Record]) -> list[str]:
    """Prints what has changed, and returns the group's row."""
    for name, now in new.items():
        then = old[name]
        is_same = all(now.get(key) == then.get(key) for key in ("solved", "false", "status"))
        if not is_same or not 1 / 2 <= (now["steps"] + 5) / (then["steps"] + 5) <= 2:
            print(f"{group}, {name}\n    was {then}\n    now {now}", flush=True)
    both = [name for name in new if new[name]["solved"] and old[name]["solved"]]

    def total(key: str) -> str:
        return " / ".join(f"{sum(r[key] for r in side.values()):,}" for side in (old, new))

    def mean(key: str) -> str:
        kept = [[side[name][key] + 1 for name in both if key in side[name]] for side in (old, new)]
        return " / ".join(f"{harness.geometric_mean(k) - 1:.1f}" for k in kept if k)

    size = f"{size_of(group):,}"
    return [group, size, total("solved"), total("false"), mean("steps"), mean("feasible at")]


def reported(group: str, records: dict[str, Record]) -> list[str]:
    solved = f"{sum(r['solved'] for r in records.values()):,} of {size_of(group):,}"
    missed = [f"{name} ({r['status']})" for name, r in records.items() if not r["solved"]]
    false = [name for name, r in records.items() if r["false"]]
    return [REPORTED[group], solved, ", ".join(missed), ", ".join(false) or "None"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"by default all: {', '.join(GROUPS)}")
    parser.add_argument("--against", default=LAST_RELEASE, help="a commit")
    parser.add_argument("--cache", type=Path, default=harness.CACHE)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    for role in ("--solve", "--judge"):
        parser.add_argument(role, nargs="+", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if names := given.solve or given.judge:
        return work(given.groups[0], given.cache, names, bool(given.judge))
    checked_out("", given.cache.resolve())  # before anyone edits it
    found = functools.partial(outcomes, cache=given.cache, workers=given.workers)
    rows = []
    for group in given.groups or GROUPS:
        other = group.removesuffix("_quasi")
        old = found(given.against if other == group else "", other)
        rows.append(compared(group, old, found("", group)))
    header = [
        f"{given.against} / now",
        "Problems",
        "Solved",
        "False",
        "Steps",
        "First feasible step",
    ]
    for row in (header, *rows):
        print(f"{row[0]:16}", *(f"{cell:>20}" for cell in row[1:]))
    if set(given.groups or GROUPS) >= set(REPORTED):
        header = ["Group", "Solved", "Missed", "Successes that the check rejects"]
        harness.report("corpus", header, [reported(g, found("", g)) for g in REPORTED])


if __name__ == "__main__":
    main()
