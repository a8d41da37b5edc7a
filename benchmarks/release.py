"""Batches beside version 0.1.0, in one process: `python -m benchmarks.release`, in a git clone."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxht
from benchmarks import box_batches, families, harness, peers

RELEASE = "a73f48d"


def released(folder: str) -> ModuleType:
    """The release, under a name of its own."""
    archive = subprocess.run(
        ["git", "archive", f"{RELEASE}:jaxht"],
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
    solve: Callable[..., Any]  # (package, *row) -> x
    data: Any
    is_solved: Callable[[Any], bool]
    repeats: int


def box_batch(family: families.Family) -> Batch:
    def solve(package: ModuleType, *row: Any) -> Any:
        bounds = family.lower, family.upper
        return package.minimize(family.fun, family.x0, row, bounds, tol=peers.TOL).x

    return Batch(
        family.name, solve, family.data, lambda xs: box_batches.solved_share(family, xs) == 1, 15
    )


def dc3_batch(name: str, best: float) -> Batch:
    data = families.DC3()
    fun = getattr(data, name)

    def solve(package: ModuleType, start: Any, x: Any) -> Any:
        return package.minimize(fun, start, (x,), eq=data.eq, ineq=data.ineq).x

    def is_solved(ys: Any) -> bool:
        return data.violation(ys) <= 1e-8 and abs(data.mean_objective(fun, ys) - best) <= 1e-6

    return Batch(f"DC3, {name}", solve, (data.starts, data.X), is_solved, 5)


def row(batch: Batch, packages: list[ModuleType]) -> list[str]:
    data = jax.device_put(batch.data)
    with ThreadPoolExecutor(2) as pool:
        compiling = [
            pool.submit(jax.jit(jax.vmap(lambda *r, p=p: batch.solve(p, *r))).lower(*data).compile)
            for p in packages
        ]
    runs = [lambda c=c: c.result()(*data) for c in compiling]
    old, new = timings = harness.warm(*runs, repeats=batch.repeats)
    assert all(batch.is_solved(np.asarray(timing.output)) for timing in timings)
    cells = [f"{timing.seconds / len(data[0]) * 1e6:,.0f}" for timing in timings]
    return [batch.name, *cells, f"{new.seconds / old.seconds:.2f}"]


if __name__ == "__main__":
    harness.use_float64()
    batches = [box_batch(make(box_batches.COUNT)) for make in box_batches.FAMILIES]
    # The mean objectives that OSQP and SLSQP reach.
    batches += [dc3_batch("quadratic", -15.046859), dc3_batch("nonconvex", -11.592252)]
    with tempfile.TemporaryDirectory() as scratch:
        both = [released(scratch), jaxht]
        rows = [row(batch, both) for batch in batches]
    harness.report("release", ["µs a problem, one `vmap`", "0.1.0", "Now", "Ratio"], rows)
