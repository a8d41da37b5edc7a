"""The first call on a function that a Python loop has unrolled, beside compiling its gradient."""

import signal
import sys

import jax

import jaxht
from benchmarks import harness
from benchmarks.problems import heavy

MODELS = {"Mixture": heavy.looped_likelihood, "GARCH": heavy.looped_recurrence}
SECONDS = 60


def run_one(name: str, task: str) -> None:
    harness.use_float64()
    model = MODELS[name]()
    signal.alarm(SECONDS)
    if task == "solve":
        result, seconds = harness.once(lambda: jaxht.minimize(*model))
        assert result.success
    else:
        seconds = harness.once(lambda: jax.jit(jax.grad(model.fun))(model.x0)).seconds
    harness.emit(text=f"{seconds:.1f} s, {harness.peak_megabytes():,.0f} MB")


def cell(name: str, task: str) -> str:
    records = harness.in_subprocess("long_trace", name, task)
    return records[0]["text"] if records else f"Over {SECONDS} s"


if __name__ == "__main__":
    if sys.argv[1:]:
        run_one(*sys.argv[1:])
    else:
        rows = [[name, cell(name, "solve"), cell(name, "gradient")] for name in MODELS]
        harness.report("long-trace", ["235 data", "The solve", "`jit(grad(fun))` alone"], rows)
