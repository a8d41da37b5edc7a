"""Tracking a grid's optimum as its loads drift."""

from typing import Any

import jax
import numpy as np
import optax
from jax import Array, lax

import jaxht
from benchmarks import harness
from benchmarks.peers import constrained
from benchmarks.peers.constrained import ipopt_for
from benchmarks.problems.power_flow import Grid

STEPS = 288  # a day, every five minutes


def drifting_loads(grid: Grid) -> np.ndarray:
    """Each bus swings between 0.8 and 1 of its load, up to two hours early or late, with noise."""
    rng, buses = np.random.default_rng(0), grid.load.shape[1]
    hours = np.arange(STEPS + 1)[:, None] * 24 / STEPS + rng.uniform(-2, 2, buses)
    factors = 0.9 + 0.1 * np.sin(2 * np.pi * hours / 24) + 0.002 * rng.normal(size=hours.shape)
    return grid.load[None] * factors[:, None, :]


def tracker(grid: Grid) -> Any:
    opt = jaxht.accelerated_tuner(
        grid.bounds, eq=grid.balance, ineq=grid.limits, constraint_args=(grid.load,)
    )

    def step(carry: Any, load: Array) -> Any:
        x, state = carry
        value, gradient = jax.value_and_grad(grid.cost)(x, load)
        updates, state = opt.update(gradient, state, x, value=value, constraint_args=(load,))
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.jit(lambda x, loads: lax.scan(step, (x, opt.init(x)), loads)[1])


def main() -> None:
    grid = Grid("case118_ieee")
    (first,), loads = np.split(drifting_loads(grid), [1])
    (start, found), warm, track = (
        ipopt_for(grid)(first),
        ipopt_for(grid, **constrained.WARM_IPOPT),
        tracker(grid),
    )

    def solved_again() -> Any:
        last, xs = found, []
        for load in loads:
            x, last = warm(load, last)
            xs.append(x)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *xs)

    (ours,) = harness.first_and_warm(lambda: track(start, loads))
    theirs = harness.Wait.of_loop(solved_again)
    best, rows = jax.vmap(grid.cost)(theirs.output, loads), []
    for label, (xs, first_run, seconds) in (
        ("jaxht, one update a step", ours),
        ("IPOPT, warm", theirs),
    ):
        cost, balance, limits = (
            jax.vmap(f)(xs, loads) for f in (grid.cost, grid.balance, grid.limits)
        )
        excess, worst = cost / best - 1, max(np.abs(balance).max(), -np.min(limits))
        cells = f"{worst:.0e}", f"{excess.mean():.3%}", f"{excess.max():.3%}"
        rows.append([label, *cells, f"{first_run:.1f}", f"{seconds / STEPS * 1e3:.1f}"])
    header = [
        f"{STEPS} steps on case118",
        "Worst violation",
        "Mean excess cost",
        "Worst",
        "First run, s",
        "Then, ms a step",
    ]
    harness.report("tracking", header, rows)


if __name__ == "__main__":
    harness.use_float64()
    main()
