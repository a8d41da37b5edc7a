"""Sparse problems beside the peers. Name `small`, `large`, `grids`, `heavy` or `cutest`."""

import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.peers import constrained
from benchmarks.peers.constrained import STRATEGIES
from benchmarks.problems import catalogue
from benchmarks.problems.checks import Answer
from benchmarks.problems.models import MODELS

GROUPS = {
    "small": [f"{name}:200" for name in MODELS],
    "large": [f"{name}:5000" for name in MODELS],
    "grids": ["case118_ieee", "case588_sdet", "case1354_pegase", "case2000_goc"],
    "heavy": ["heated_block:5488", "stiff_beam:2000"],
    "cutest": [
        "DTOC2",
        "DTOC5",
        "HAGER2",
        "LISWET1",
        "LUKVLE1",
        "LUKVLI3",
        "OPTCDEG2",
        "YAO",
        "CVXQP1",
    ],
}
MOST_STEPS = 1000
SECONDS_FOR_IPOPT = 60  # for both strategies, since its own limit waits for a factorisation's end
SECONDS_TO_PREPARE = 150  # for jaxht's compilation and first solve


def run_one(name: str, *, has_peers: bool) -> None:
    harness.use_float64()
    with harness.machine(alone=False):
        model = catalogue.model_of(name)
        case, x0 = catalogue.flattened(name, model), jax.device_put(model.x0)
        solve = jax.jit(lambda x0: jaxht.minimize(model.fun, x0, *model[2:], max_steps=MOST_STEPS))
        ipopts = constrained.ipopts(case) if has_peers else {}
        signal.alarm(SECONDS_FOR_IPOPT)
        answers = {strategy: ipopt() for strategy, ipopt in ipopts.items()}
        harness.emit(ipopt_solves=any(answer.is_optimal(case) for answer in answers.values()))
        signal.alarm(SECONDS_TO_PREPARE)
        result, first_call = harness.once(lambda: solve(x0))
        signal.alarm(0)
        runs: dict[str, Callable[[], Any]] = {"jaxht": lambda: solve(x0), **ipopts}
        answers = {"jaxht": Answer.of(result), **answers}
        if has_peers:
            best = min(STRATEGIES, key=lambda s: (not answers[s].success, answers[s].steps))
            runs["pounce"] = constrained.pounce(case, best)
            answers["pounce"] = runs["pounce"]()
        is_solved = {label: answer.is_optimal(case) for label, answer in answers.items()}
    with harness.machine(alone=True):
        seconds = {label: [harness.once(runs[label]).seconds] for label in runs if is_solved[label]}
        for _ in range(4 * (sum(times[0] for times in seconds.values()) < 1.5)):
            for label, times in seconds.items():
                times.append(harness.once(runs[label]).seconds)
    for label, answer in answers.items():
        harness.emit(
            solver=label,
            size=case.x0.size,
            steps=answer.steps,
            value=float(jax.jit(case.fun)(answer.x)),
            seconds=float(np.median(seconds.get(label, np.inf))),
            is_false=answer.success and not is_solved[label],
            first_call=first_call,
        )


def milliseconds(record: dict[str, Any]) -> str:
    return f"{record['seconds'] * 1e3:,.0f}" if record["seconds"] < np.inf else "failed"


def records_of(name: str) -> list[dict[str, Any]]:
    if records := harness.in_subprocess("sparse", name):
        return records
    records = harness.in_subprocess("sparse", name, "alone")  # IPOPT ran out of time
    unfinished = {"seconds": np.inf, "steps": "out of time", "value": np.nan}
    return records + [unfinished] * 2 * (len(records) > 1)


def main(group: str) -> None:
    rows, ratios, differing, solved, false, by_ipopt = [], [], [], 0, 0, 0
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(records_of, GROUPS[group])
        for name, (outline, *records) in zip(GROUPS[group], found, strict=True):
            print(name, records, file=sys.stderr, flush=True)
            label = name.split(":")[0]
            by_ipopt += outline["ipopt_solves"]
            if not records:
                theirs = "solved" if outline["ipopt_solves"] else "failed"
                rows.append([label, "", "", "", f"did not finish / {theirs}", ""])
                continue
            ours, ipopt = records[0], min(records[1:-1], key=lambda record: record["seconds"])
            solved, false = solved + (ours["seconds"] < np.inf), false + ours["is_false"]
            if 0 < (ratio := ours["seconds"] / ipopt["seconds"]) < np.inf:
                ratios.append(ratio)
                if not np.isclose(ours["value"], ipopt["value"], rtol=1e-4):
                    differing.append(f"{label} {ours['value']:.4g} / {ipopt['value']:.4g}")
            steps = f"{ours['steps']} / {ipopt['steps']}"
            times = f"{milliseconds(ours)} / {milliseconds(ipopt)}", milliseconds(records[-1])
            rows.append([label, f"{ours['size']:,}", f"{ours['first_call']:.0f}", steps, *times])
    note = (
        f"Solved: {solved} / {by_ipopt}. False successes of jaxht: {false}. "
        f"Warm time over IPOPT's: **{harness.geometric_mean(ratios):.2f}**."
    )
    note += f" Objectives that differ: {', '.join(differing)}." if differing else ""
    header = ["jaxht / IPOPT", "Variables", "jaxht's first answer, s", "Steps", "Warm, ms"]
    harness.report(f"sparse-{group}", [*header, "pounce, ms"], rows, note)


if __name__ == "__main__":
    if sys.argv[1] in GROUPS:
        main(sys.argv[1])
    else:
        run_one(sys.argv[1], has_peers=not sys.argv[2:])
