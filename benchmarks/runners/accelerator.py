"""Answers and times on whatever device JAX has. On a CPU it forces the accelerators' code."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from jax import lax

import jaxht
from benchmarks import harness
from benchmarks.problems import models, small_programs
from benchmarks.problems.small_programs import LANES, by_clarabel
from benchmarks.runners import small_batches
from jaxht._jax import platforms, primitives
from jaxht._kkt import choice
from jaxht._linalg.elimination import Elimination
from jaxht._tracing import programs

BATCHES, KNOTS, CHECKED = ("safety filter", "controller of 16"), 200, 64
CART_POLE_COST = 58.827826  # of IPOPT's local minimum, for these knots
STEP, SAME_SLOPE, SAME_COST = 1e-5, 2e-2, {"float64": 1e-6, "float32": 1e-3}


@contextlib.contextmanager
def as_on(is_cpu: bool) -> Iterator[None]:
    """Every choice that jaxht makes by platform."""
    target = functools.partial(primitives.Target, is_cpu)

    def chosen(*operands: Any, cpu: Any, default: Any) -> Any:
        return (cpu if is_cpu else default)(*operands)

    with (
        mock.patch.object(platforms, "is_on_cpu", lambda: is_cpu),
        mock.patch.object(primitives, "Target", lambda _, is_export: target(is_export)),
        mock.patch.object(lax, "platform_dependent", chosen),
    ):
        yield


def batch_row(name: str, dtype: str) -> list[Any]:
    return small_batches.table({(name, dtype): small_batches.measured(name, dtype)})[1][0]


def sparse_row(dtype: str) -> list[Any]:
    model = models.cart_pole(5 * KNOTS)
    solve = jax.jit(lambda x0: jaxht.minimize(model.fun, x0, *model[2:]))
    (wait,) = harness.first_and_warm(lambda: solve(model.x0), repeats=3)
    result, same = wait.output, SAME_COST[dtype]
    worst = max(np.abs(rows).max() for rows in model.eq(result.x))
    is_right = result.success and worst <= same and result.fun / CART_POLE_COST - 1 <= same
    times = f"{1e3 * wait.seconds:,.0f}", f"{wait.first:.1f}"
    return [f"cart-pole of {KNOTS} knots", dtype, int(not is_right), *times]


def gradient_row(dtype: str) -> list[Any]:
    """Of a weighted sum of x by the costs. Some lanes are checked by Clarabel's differences."""
    program = small_programs.layer()
    weights, change = np.random.default_rng(0).normal(size=(2, *program.q.shape))
    moved = [program._replace(q=program.q + step * change) for step in (STEP, -STEP)]
    above, below = (np.array([by_clarabel(p.lane(i)) for i in range(CHECKED)]) for p in moved)
    slopes = np.sum(weights[:CHECKED] * (above - below), 1) / (2 * STEP)
    data, tol = jax.device_put(program.astype(dtype)), small_batches.TOLERANCES[dtype][-1]

    def by_qpax(lane: Any) -> Any:
        return qpax.solve_qp_primal(*lane, solver_tol=tol, target_kappa=10 * tol)

    def total(solve: Any, q: Any) -> Any:
        return jnp.sum(weights.astype(dtype) * jax.vmap(solve, (data.axes,))(data._replace(q=q)))

    solvers = small_batches.by_jaxht, by_qpax
    gradients = (jax.jit(jax.grad(functools.partial(total, solve))) for solve in solvers)
    waits = harness.first_and_warm(*(functools.partial(g, data.q) for g in gradients), repeats=3)
    errors = (np.sum(wait.output * change, 1)[:CHECKED] - slopes for wait in waits)
    wrong = (np.sum(~(np.abs(e) <= SAME_SLOPE * np.maximum(np.abs(slopes), 1))) for e in errors)
    warm, first = zip(*((f"{1e3 * w.seconds:,.0f}", f"{w.first:.1f}") for w in waits), strict=True)
    cells = (" / ".join(map(str, pair)) for pair in (wrong, warm, first))
    return [f"gradient of {LANES:,} QP layers", dtype, *cells]


def rounds(knots: int, is_cpu: bool) -> int:
    """The height of a cart-pole's elimination tree."""
    model, plans, plan = models.cart_pole(5 * knots), [], Elimination.of

    def kept(*given: Any) -> Elimination:
        plans.append(plan(*given))
        return plans[-1]

    with as_on(is_cpu), mock.patch.object(Elimination, "of", kept):
        jax.eval_shape(lambda x0: jaxht.minimize(model.fun, x0, *model[2:]), model.x0)
    return plans[-1].height


def main() -> None:
    """Each precision has a process, which must have the device to itself."""
    rows = [r for dtype in SAME_COST for r in harness.in_subprocess("accelerator", dtype)]
    header = ["jaxht / qpax", "Precision", "Wrong", "Warm, ms", "First call, s"]
    device = jax.devices()[0]
    forced = ", with the accelerators' code forced" * (device.platform == "cpu")
    note = f"Device: {device.device_kind}{forced}."
    harness.report("accelerator", header, [record["row"] for record in rows], note)
    counts = [
        [f"{n:,}", *(f"{rounds(n, on):,}" for on in (True, False))] for n in (100, 1000, 10**4)
    ]
    harness.report("rounds", ["Knots", "In a CPU's order", "In an accelerator's"], counts)
    sys.exit(len(rows) < len(SAME_COST) * (len(BATCHES) + 2))


if __name__ == "__main__":
    if not sys.argv[1:]:
        main()
    dtype = sys.argv[1]
    jax.config.update("jax_enable_x64", dtype == "float64")
    with as_on(is_cpu=False):
        for row in (
            *(functools.partial(batch_row, name) for name in BATCHES),
            sparse_row,
            gradient_row,
        ):
            harness.emit(row=row(dtype))
