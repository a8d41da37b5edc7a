"""Batches beside version 0.1.0, in one process: `python -m benchmarks.release`, in a git clone."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxht
from benchmarks import box_batches, families, harness, peers

FIRST_RELEASE, LAST_RELEASE = "a73f48d", "5c70135"


def released(folder: str, revision: str = FIRST_RELEASE) -> ModuleType:
    """The release, under a name of its own."""
    archive = subprocess.run(
        ["git", "archive", f"{revision}:jaxht"],
        capture_output=True,
        check=True,
        cwd=harness.DOCS.parent,
    )
    package = Path(folder, "released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(package, filter="data")
    for file in package.rglob("*.py"):
        file.write_text(file.read_text().replace("jaxht", "released"))
    sys.path.append(folder)
    return importlib.import_module("released")


class Batch(NamedTuple):
    name: str
    given: dict[str, Any]  # to `minimize_batch`, with one start for each problem
    is_solved: Callable[[Any], bool]
    repeats: int


def box_batch(family: families.Family) -> Batch:
    starts = np.tile(family.x0, (len(family.data[0]), 1))
    given = {"fun": family.fun, "x0": starts, "args": family.data, "tol": peers.TOL}
    given["bounds"] = family.lower, family.upper
    return Batch(family.name, given, lambda xs: box_batches.solved_share(family, xs) == 1, 7)


def dc3_batch(name: str, best: float) -> Batch:
    data = families.DC3()
    fun = getattr(data, name)

    def is_solved(ys: Any) -> bool:
        return data.violation(ys) <= 1e-8 and abs(data.mean_objective(fun, ys) - best) <= 1e-6

    given = {"fun": fun, "x0": data.starts, "args": (data.X,), "eq": data.eq, "ineq": data.ineq}
    return Batch(f"DC3, {name}", given, is_solved, 3)


def processor_seconds(run: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - start


def own_share(given: dict[str, Any], solve: Callable[[], jaxht.Result]) -> float:
    """The processor time of the solve's evaluations and Hessian products alone, over its own."""
    result, functions = solve(), [given[name] for name in ("fun", "eq", "ineq") if name in given]

    def total(x: Any, args: Any) -> Any:
        return sum(function(x, *args).sum() for function in functions)

    def timer(derivative: Any, repeats: int) -> Callable[[], float]:
        def one(row: Any) -> Any:
            def again(_: Any, x: Any) -> Any:  # in a loop, so that its data stay in the cache
                return x + 1e-30 * sum(
                    leaf.sum() for leaf in jax.tree.leaves(derivative(x, row[1]))
                )

            return jax.lax.fori_loop(0, repeats, again, row[0])

        program = jax.jit(lambda rows: jax.lax.map(one, rows, batch_size=64))
        return lambda: processor_seconds(lambda: program((result.x, given["args"]))) / repeats

    gradient, hessian = timer(jax.value_and_grad(total), 16), timer(jax.hessian(total), 2)
    gradients = float(result.evaluations.mean())
    hessians = float(result.hessian_products.mean()) / result.x.shape[1]
    # They take turns, so that drift hits all alike. The first turn compiles.
    shares = [
        (gradient() * gradients + hessian() * hessians) / processor_seconds(solve) for _ in range(6)
    ]
    return float(np.median(shares[1:]))


def row(batch: Batch, packages: list[ModuleType]) -> list[str]:
    x0, args = data = jax.device_put((batch.given["x0"], batch.given["args"]))
    given = batch.given | {"x0": x0, "args": args}

    def mapped(package: ModuleType) -> Callable[[], Any]:
        solve = jax.vmap(lambda x0, args: package.minimize(**given | {"x0": x0, "args": args}))
        return functools.partial(jax.jit(solve).lower(*data).compile(), *data)

    chunked = [functools.partial(p.minimize_batch, **given, progress=False) for p in packages]
    with ThreadPoolExecutor(2) as pool:
        compiling = pool.map(mapped, packages)
        runs = [*compiling, *chunked]
    timings = harness.warm(*runs, repeats=batch.repeats)
    assert all(batch.is_solved(np.asarray(timing.output.x)) for timing in timings)
    times = [timing.seconds / len(x0) * 1e6 for timing in timings]
    cells = [f"{old:,.0f} / {new:,.0f}" for old, new in (times[:2], times[2:])]
    speed = min(times[::2]) / min(times[1::2])
    return [batch.name, *cells, f"{speed:.2f}×", f"{own_share(given, chunked[1]):.0%}"]


if __name__ == "__main__":
    harness.use_float64()
    batches = [box_batch(make(box_batches.COUNT)) for make in box_batches.FAMILIES]
    # The mean objectives that OSQP and SLSQP reach.
    batches += [dc3_batch("quadratic", -15.046859), dc3_batch("nonconvex", -11.592252)]
    with tempfile.TemporaryDirectory() as scratch:
        both = [released(scratch), jaxht]
        rows = [row(batch, both) for batch in batches]
    header = ["µs a problem, 0.1.0 / now", "One `vmap`", "`minimize_batch`"]
    harness.report("release", [*header, "Speed, best against best", "The user's functions"], rows)
