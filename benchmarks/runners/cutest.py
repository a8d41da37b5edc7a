"""CUTEst beside the peers. Name `box` or `constrained`."""

import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.peers import box as box_peers
from benchmarks.peers import constrained
from benchmarks.problems import cutest
from benchmarks.problems.cutest import LISTED, Case

SECONDS_TO_SOLVE = 8
SECONDS_TO_COMPILE = 120


def solvers(case: Case) -> dict[str, Callable[[], Callable[[], Any]]]:
    """For each solver, a function that compiles it. Those that may overrun come last."""
    bounds = case.lower, case.upper

    def compiled(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        program = jax.jit(solve).lower(case.x0).compile()
        return lambda: program(case.x0)

    def ours(method: str | None) -> Callable[[], Any]:
        return compiled(
            lambda x0: jaxht.minimize(case.fun, x0, (), bounds, case.eq, case.ineq, method)
        )

    def lbfgsb() -> Callable[[], Any]:
        solve = box_peers.scipy_lbfgsb(case.fun, *bounds)
        return lambda: solve(case.x0)

    if case.eq or case.ineq:
        return {
            "jaxht": lambda: ours(None),
            "SciPy SLSQP": lambda: constrained.scipy_slsqp(case),
            "IPOPT": lambda: constrained.ipopt(case),
        }
    return {
        "jaxht": lambda: ours(None),
        "jaxht, tuner alone": lambda: ours("accelerated_tuner"),
        "SciPy L-BFGS-B": lbfgsb,
        **{
            name: lambda peer=peer: compiled(peer(case.fun, *bounds))
            for name, peer in reversed(box_peers.JAX_PEERS.items())
        },
    }


def run_one(name: str) -> None:
    harness.use_float64()
    with harness.machine(alone=False):
        case = cutest.load(name)
    finished = []
    for label, prepare in solvers(case).items():
        if label == "jaxopt LBFGSB":  # time the others first: this one may end the process
            time_and_emit(case, finished)
        with harness.machine(alone=False):
            signal.alarm(SECONDS_TO_COMPILE)
            solve, compile_seconds = harness.once(prepare)
            signal.alarm(SECONDS_TO_SOLVE if label == "jaxopt LBFGSB" else SECONDS_TO_COMPILE)
            output, first = harness.once(solve)
            signal.alarm(0)
            record = {"solver": label, "first": compile_seconds + first, **verdict(case, output)}
            finished.append((solve, first, record))
    time_and_emit(case, finished)


def verdict(case: Case, output: Any) -> dict[str, bool]:
    if not isinstance(output, jaxht.Result):
        return {"solved": case.is_solved(output)}
    is_optimal = (
        case.violation(output.x) <= 1e-8
        and (case.kkt_error(output) if case.eq or case.ineq else case.projected_gradient(output.x))
        <= 1e-6
    )
    # The two evaluations at the start come on top of the steps.
    in_budget = (
        case.eq
        or case.ineq
        or output.evaluations + output.hessian_products <= box_peers.GRADIENTS + 2
    )
    solved = case.is_solved(output.x) and bool(in_budget)
    return {"solved": solved, "success": bool(output.success), "optimal": bool(is_optimal)}


def time_and_emit(case: Case, finished: list[Any]) -> None:
    with harness.machine(alone=True):
        for solve, first, record in finished:
            repeats = (3 if first < 0.5 else 1) if record["solved"] else 0
            seconds = [harness.once(solve).seconds for _ in range(repeats)]
            harness.emit(name=case.name, seconds=float(np.median(seconds or [np.inf])), **record)
    finished.clear()


def draw_profiles(warm: dict[str, np.ndarray], first: dict[str, np.ndarray]) -> None:
    import matplotlib.pyplot as plt

    limits = np.geomspace(1e-4, 100, 400)
    _, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    titles = "Warm: compiled already", "First answer, with compilation"
    for ax, seconds, title in zip(axes, (warm, first), titles, strict=True):
        for label, own in seconds.items():
            ax.semilogx(limits, [np.sum(own <= limit) for limit in limits], label=label)
        ax.set(xlabel="seconds for one problem", title=title, ylim=(0, len(own)))
    axes[0].set(ylabel=f"problems solved, of {len(own)}")
    axes[0].legend(loc="lower right")
    plt.savefig(harness.DOCS / "profiles.png", dpi=100)


def main(kind: str) -> None:
    names = cutest.names(kind)
    with ThreadPoolExecutor(2) as pool:
        batches = pool.map(lambda name: harness.in_subprocess("cutest", name), names)
        records = {(r["solver"], r["name"]): r for batch in batches for r in batch}
    labels = list(dict.fromkeys(solver for solver, _ in records))
    unsolved = {"seconds": np.inf, "first": np.inf}
    seconds, first = (
        {s: np.array([records.get((s, n), unsolved)[key] for n in names]) for s in labels}
        for key in unsolved
    )
    first = {s: np.where(np.isfinite(seconds[s]), first[s], np.inf) for s in labels}
    is_large = np.array([int(LISTED[name]["n"]) >= 1000 for name in names])

    def against_ours(label: str, among: Any = True) -> str:
        both = among & np.isfinite(seconds[label]) & np.isfinite(seconds["jaxht"])
        ratios = seconds[label][both] / seconds["jaxht"][both]
        return (
            f"{harness.geometric_mean(ratios):.1f}× ({both.sum()})" if both.any() else "none solved"
        )

    def median(times: np.ndarray) -> str:
        return f"{np.median(times[np.isfinite(times)]):.2f}"

    header = ["Solver", f"Solved of {len(names)}", "Median first answer, s", "Median warm, ms"]
    header.append("Warm, against jaxht (problems both solve)")
    rows = [
        [s, np.isfinite(own).sum(), median(first[s]), median(1e3 * own), against_ours(s)]
        for s, own in seconds.items()
    ]
    if is_large.any():
        header.append("The same, n ≥ 1,000")
        rows = [[*row, against_ours(row[0], is_large)] for row in rows]
    ours = [r for r in records.values() if "success" in r]
    default = [r for r in ours if r["solver"] == "jaxht"]
    missed = [
        r["name"] + (" (another KKT point)" if r["optimal"] and kind != "box" else "")
        for r in default
        if not r["solved"]
    ]
    rival = labels[2 if kind == "box" else 1]
    slower = [
        n for n, a, b in zip(names, seconds["jaxht"], seconds[rival], strict=True) if b < a < np.inf
    ]
    note = (
        f"False successes of jaxht: {sum(r['success'] and not r['optimal'] for r in ours)}. "
        f"Missed: {', '.join(missed) or 'none'}. "
        f"Slower warm than {rival} on: {', '.join(slower) or 'none'}."
    )
    harness.report(f"cutest-{kind}", header, rows, note)
    if kind == "constrained":
        draw_profiles(seconds, first)


if __name__ == "__main__":
    (run_one if sys.argv[1] in LISTED else main)(sys.argv[1])
