"""What `verbose=True` prints: the method, a line for each step of one solve, and one at the end.

Values are summed over the lanes first, since a mapped callback would be compiled once a lane.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._jax.lanes import sum_over_lanes
from jaxht._problem.result import Result, Status
from jaxht._problem.run import Run

_started = [0.0]  # when the last solve did


def print_compiling() -> None:
    print("compiling", flush=True)


def show_step(method: str, run: Run, is_first: Array, is_new: Array) -> None:
    value = run.point.value
    row = 1, is_first, is_new, run.steps, value, run.optimality, run.violation
    totals = sum_over_lanes(jnp.stack([jnp.asarray(entry, value.dtype) for entry in row]))
    is_shown = (totals[0] == 1) & (totals[1] + totals[2] > 0)
    show = functools.partial(_print_step, method)
    lax.cond(is_shown, lambda: jax.debug.callback(show, totals[1:]), lambda: None)


def _print_step(method: str, row: Any) -> None:
    is_first, is_new, *entries = np.asarray(row)
    if is_first:
        _started[0] = time.perf_counter()
        print(f"method: {method}", flush=True)
    if is_new:
        line = "step {:>4.0f}  fun {: .8e}  optimality {:8.2e}  violation {:8.2e}  {:.2f} s"
        print(line.format(*entries, time.perf_counter() - _started[0]), flush=True)


def show_end(result: Result) -> None:
    """Inside a program."""
    is_status = jnp.arange(len(Status), dtype=jnp.int32) == result.status
    counts, steps = is_status.astype(jnp.int32), result.steps.astype(jnp.float32)
    jax.debug.callback(_print_end, sum_over_lanes(counts), sum_over_lanes(steps))


def print_end(result: Result) -> None:
    """On the host."""
    _print_end(np.bincount(np.ravel(result.status)), np.sum(np.asarray(result.steps)))


def _print_end(counts: Any, steps: Any) -> None:
    tally = {Status(code).name: int(n) for code, n in enumerate(np.asarray(counts)) if n}
    total = sum(tally.values())
    if total == 1:
        print(f"{next(iter(tally))} after {int(steps)} steps", flush=True)
    elif total:
        statuses = ", ".join(f"{n} {name}" for name, n in tally.items())
        print(f"{total} problems: {statuses}; {float(steps) / total:.1f} steps each", flush=True)
