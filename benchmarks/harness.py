"""Timing, isolation and reporting that the benchmarks share."""

import contextlib
import fcntl
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
CACHE = Path(tempfile.gettempdir(), "jaxht-benchmarks")  # of outcomes and compiled programs
BATCH_TIMES = "First batch, s", "Warm, ms each"


def use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


class Timing(NamedTuple):
    output: Any
    seconds: float


def once(run: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    output = jax.block_until_ready(run())
    return Timing(output, time.perf_counter() - start)


class Wait(NamedTuple):
    output: Any
    first: float  # with compilation
    seconds: float

    @classmethod
    def of_loop(cls, run: Callable[[], Any]) -> "Wait":
        """For a peer that compiles nothing, so that one run tells both."""
        output, seconds = once(run)
        return cls(output, seconds, seconds)


def first_and_warm(*runs: Callable[[], Any], repeats: int = 5) -> list[Wait]:
    """Median times after a first call that compiles. Runs take turns, so drift hits all alike."""
    firsts = [once(run) for run in runs]
    seconds = np.median([[once(run).seconds for run in runs] for _ in range(repeats)], axis=0)
    return [Wait(*first, float(s)) for first, s in zip(firsts, seconds, strict=True)]


def warm(*runs: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    return [Timing(wait.output, wait.seconds) for wait in first_and_warm(*runs, repeats=repeats)]


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this is not inherited from the parent process
        return int(re.findall(r"VmHWM:\s+(\d+)", status.read_text())[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@contextlib.contextmanager
def machine(*, alone: bool) -> Iterator[None]:
    """Worker processes compile side by side, but each is timed with the machine to itself."""
    folder = Path(tempfile.gettempdir())
    with (folder / "jaxht-gate").open("w") as gate, (folder / "jaxht-lock").open("w") as lock:
        fcntl.flock(gate, fcntl.LOCK_EX)
        fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        fcntl.flock(gate, fcntl.LOCK_UN)
        yield


def emit(**record: Any) -> None:
    print("RECORD", json.dumps(record), flush=True)


def in_subprocess(runner: str, *arguments: Any, cwd: Path = DOCS.parent) -> list[dict[str, Any]]:
    """What a fresh process emits before it ends. It imports the jaxht that is in `cwd`."""
    command = [sys.executable, "-m", "benchmarks", runner, *map(str, arguments)]
    env = os.environ | {"PYTHONPATH": str(DOCS.parent)}
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, check=False)
    if done.returncode > 0:
        print(done.stderr[-2000:], file=sys.stderr)
    return [json.loads(line[7:]) for line in done.stdout.splitlines() if line.startswith("RECORD ")]


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def report(
    section: str, header: Sequence[str], rows: Iterable[Sequence[Any]], note: str = ""
) -> None:
    """Print a table, and put it between its two markers in docs/benchmarks.md."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    text += f"\n\n{note}" if note else ""
    print(text, end="\n\n", flush=True)
    page, marker = DOCS / "benchmarks.md", f"<!-- {section} -->"
    before, _, after = page.read_text().split(marker)
    page.write_text(f"{before}{marker}\n{text}\n{marker}{after}")
