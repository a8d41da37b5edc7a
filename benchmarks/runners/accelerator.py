"""Answers and times on whatever device JAX has. On a CPU it forces the accelerators' code."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import jaxht
from benchmarks import harness
from benchmarks.platforms import as_on
from benchmarks.problems import families, heavy, models, small_programs
from benchmarks.problems.small_programs import LANES, Program, by_clarabel
from benchmarks.runners import small_batches

Run = Callable[[], Any]

CHECKED, STEP, SAME_SLOPE = 64, 1e-5, 2e-2  # lanes of a gradient, against differences
SAME = {"float64": 1e-6, "float32": 1e-3}
CORES_EACH = 4 / 3  # for the processes that compile side by side


class Work(NamedTuple):
    label: str
    ours: Run
    count_wrong: Callable[[Any], int]
    by_qpax: Sequence[Sequence[Run]] = ()  # for each back end, from the loosest tolerance on


def repeated(lanes: np.ndarray, copies: int) -> np.ndarray:
    return np.concatenate([lanes] * copies)


def programs(name: str, copies: int, dtype: str) -> Work:
    program = small_batches.PROGRAMS[name]().astype(dtype)
    pairs = zip(program, program.axes, strict=True)
    data = jax.device_put(Program(*(p if a is None else repeated(p, copies) for p, a in pairs)))
    exact = functools.cache(lambda: np.array([by_clarabel(program.lane(i)) for i in range(LANES)]))

    def runs(solve: Any) -> list[Run]:
        batch = jax.jit(jax.vmap(solve, (program.axes, None)))
        return [functools.partial(batch, data, tol) for tol in small_batches.TOLERANCES[dtype]]

    def count_wrong(x: Any) -> int:
        errors = np.abs(np.asarray(x) - repeated(exact(), copies)).max(1)
        return int(np.sum(~(errors <= small_batches.SAME_X[dtype])))

    ours, *theirs = map(runs, small_batches.SOLVERS.values())
    return Work(f"{copies * LANES:,} × {name}", ours[0], count_wrong, theirs)


def gradient(_: int, dtype: str) -> Work:
    """Of a weighted sum of x by the costs."""
    program = small_programs.layer()
    weights, change = np.random.default_rng(0).normal(size=(2, *program.q.shape))
    moved = [program._replace(q=program.q + step * change) for step in (STEP, -STEP)]
    above, below = (np.array([by_clarabel(p.lane(i)) for i in range(CHECKED)]) for p in moved)
    slopes = np.sum(weights[:CHECKED] * (above - below), 1) / (2 * STEP)
    data = jax.device_put(program.astype(dtype))

    def by_qpax(lane: Program, tol: Any) -> Any:
        return qpax.solve_qp_primal(*lane, solver_tol=tol, target_kappa=10 * tol)

    def run(solve: Any, tol: float) -> Run:
        def total(q: Any) -> Any:
            x = jax.vmap(lambda lane: solve(lane, tol), (data.axes,))(data._replace(q=q))
            return jnp.sum(weights.astype(dtype) * x)

        return functools.partial(jax.jit(jax.grad(total)), data.q)

    def count_wrong(found: Any) -> int:
        errors = np.sum(np.asarray(found) * change, 1)[:CHECKED] - slopes
        return int(np.sum(~(np.abs(errors) <= SAME_SLOPE * np.maximum(np.abs(slopes), 1))))

    ours, tol = run(small_batches.by_jaxht, 0), small_batches.TOLERANCES[dtype][-1]
    return Work(f"gradient of {LANES:,} QP layers", ours, count_wrong, [[run(by_qpax, tol)]])


def fits(copies: int, dtype: str) -> Work:
    """They are convex, so the projected gradient checks them."""
    family = families.robust_fits(LANES)
    designs, targets = (repeated(part.astype(dtype), copies) for part in family.data)
    given = family.fun, family.x0, (designs, targets), (family.lower, family.upper)

    def count_wrong(result: jaxht.Result) -> int:
        x = np.asarray(result.x, float)
        residuals = np.einsum("bij,bj->bi", designs, x) - targets
        slopes = np.einsum("bij,bi->bj", designs, residuals / np.hypot(1, residuals))
        errors = np.abs(x - np.clip(x - slopes, family.lower, family.upper)).max(1)
        return int(np.sum(~(np.asarray(result.success) & (errors <= SAME[dtype]))))

    ours = functools.partial(jaxht.minimize_batch, *given, in_axes=(None, 0, None))
    return Work(f"{len(targets):,} robust fits by `minimize_batch`", ours, count_wrong)


def sparse(label: str, build: Any, size: int, by_ipopt: float, _: int, dtype: str) -> Work:
    model = build(size)
    solve = jax.jit(lambda x0: jaxht.minimize(model.fun, x0, *model[2:]))

    def count_wrong(result: jaxht.Result) -> int:
        worst = max(np.abs(rows).max() for rows in jax.tree.leaves(model.eq(result.x)))
        excess = float(model.fun(result.x)) / by_ipopt - 1
        return int(not (result.success and max(worst, excess) <= SAME[dtype]))

    return Work(label, functools.partial(solve, jax.device_put(model.x0)), count_wrong)


FILTER, CONTROLLER = (functools.partial(programs, n) for n in ("safety filter", "controller of 30"))
CART_POLE = functools.partial(sparse, "cart-pole of 200 knots", models.cart_pole, 1000, 58.827826)
PLATE = functools.partial(sparse, "heated plate of 224²", models.heated_plate, 10**5, 0.05212949)
BLOCK = functools.partial(sparse, "heated block of 14³", heavy.heated_block, 5488, 0.04430404)
# With the copies of its lanes that an accelerator gets.
WORKS: list[tuple[Callable[[int, str], Work], int, str]] = [
    (FILTER, 1, "float32"),
    *((FILTER, 64, dtype) for dtype in SAME),
    *((CONTROLLER, 16, dtype) for dtype in SAME),
    *((gradient, 1, dtype) for dtype in SAME),
    (fits, 16, "float32"),
    *((CART_POLE, 1, dtype) for dtype in SAME),
    (BLOCK, 1, "float64"),
    (PLATE, 1, "float64"),
]


class Entry(NamedTuple):
    wrong: int
    first: float
    run: Run

    @classmethod
    def of(cls, work: Work, runs: Sequence[Run]) -> "Entry":
        """The first of these runs that has the fewest wrong."""
        tries = [harness.once(run) for run in runs]
        wrong = [work.count_wrong(output) for output, _ in tries]
        return cls(min(wrong), tries[0].seconds, runs[int(np.argmin(wrong))])


def measured(build: Callable[[int, str], Work], copies: int, dtype: str) -> list[str]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    has_accelerator = jax.default_backend() != "cpu"
    with harness.machine(alone=False):
        work = build(copies if has_accelerator else 1, dtype)
        entries = [Entry.of(work, runs) for runs in ([work.ours], *work.by_qpax)]
        if has_accelerator:
            with jax.default_device("cpu"):
                harness.once(on_host := build(copies, dtype).ours)
    with harness.machine(alone=True):
        times = [timing.seconds for timing in harness.warm(*(e.run for e in entries), repeats=3)]
        with jax.default_device("cpu"):
            host = f"{1e3 * harness.once(on_host).seconds:,.0f}" if has_accelerator else ""
    ours, *peers = ((e.wrong, 1e3 * t, e.first) for e, t in zip(entries, times, strict=True))
    columns = zip(ours, *sorted(peers)[:1], strict=True)
    cells = [" / ".join(f"{figure:,.0f}" for figure in column) for column in columns]
    return [work.label, dtype, *cells, host]


def main() -> None:
    def records(index: int) -> list[dict[str, Any]]:
        return harness.in_subprocess("accelerator", index)

    with ThreadPoolExecutor(max(int((os.cpu_count() or 1) / CORES_EACH), 1)) as pool:
        rows = [r["row"] for found in pool.map(records, range(len(WORKS))) for r in found]
    distinct = {tuple(row[:2]): row for row in rows}  # on a CPU, some differ only in their copies
    header = ["jaxht / qpax", "Precision", "Wrong", "Warm, ms", "First call, s", "On its CPU, ms"]
    device = jax.devices()[0]
    forced = ", with the accelerators' code forced" * (device.platform == "cpu")
    note = f"Device: {device.device_kind}{forced}. JAX {jax.__version__}."
    harness.report("accelerator", header, distinct.values(), note)
    sys.exit(len(rows) < len(WORKS))


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the device
    if not sys.argv[1:]:
        main()
    with as_on(is_cpu=False) if jax.default_backend() == "cpu" else contextlib.nullcontext():
        harness.emit(row=measured(*WORKS[int(sys.argv[1])]))
