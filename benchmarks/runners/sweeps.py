"""Sweeps and large batches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxht
from benchmarks import harness
from benchmarks.problems import families
from jaxht import problems

NESTEROV = problems.nesterov


def grid_of(*shape: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gains so small that no run ends early, so that every run takes the same steps."""
    return (
        np.geomspace(1e-3, 1e-2, shape[0]),
        np.linspace(0.05, 1, shape[1]),
        np.linspace(0.5, 2, shape[2]),
    )


def run_sweep(shape: tuple[int, ...], steps: int) -> jaxht.SweepResult:
    gammas, betas, starts = grid_of(*shape)
    return jaxht.sweep(
        NESTEROV.loss,
        starts,
        gammas,
        betas,
        NESTEROV.bounds,
        tol=0,
        max_steps=steps,
        progress=False,
    )


def against_bare_loop(steps: int = 500) -> list[Any]:
    def bare(gamma: Array, beta: Array, start: Array) -> Array:
        def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            theta, nu = carry
            rate = gamma / (1 + jnp.maximum(jax.hessian(NESTEROV.loss)(theta), 0))
            bar = jnp.clip(theta - rate * beta * jax.grad(NESTEROV.loss)(theta), *NESTEROV.bounds)
            theta = bar - beta * (bar - nu)
            return theta, jnp.clip(nu - rate * jax.grad(NESTEROV.loss)(theta), *NESTEROV.bounds)

        return lax.fori_loop(0, steps, step, (start, start))[0]

    shape = (64, 64, 16)
    flat, loop = (
        [axis.ravel() for axis in np.meshgrid(*grid_of(*shape), indexing="ij")],
        jax.jit(jax.vmap(bare)),
    )
    mine, theirs = harness.warm(lambda: run_sweep(shape, steps), lambda: loop(*flat), repeats=3)
    assert np.all(mine.output.steps == steps)
    np.testing.assert_allclose(mine.output.x.ravel(), theirs.output, atol=1e-10)
    return [
        f"64×64×16 sweep, {steps} steps, against a bare `vmap` loop",
        f"{mine.seconds:.2f} s against {theirs.seconds:.2f} s: "
        f"{mine.seconds / theirs.seconds:.2f}× the time",
    ]


def against_plain_vmap(label: str, slow_every: int | None) -> list[Any]:
    family, count = families.robust_fits(1), 8192
    design, target = (part[0] for part in family.data)
    targets = target + 0.1 * np.random.default_rng(0).normal(size=(count, 64))
    # The paper's tuner needs steps in proportion to N, so N sets how slow a problem is.
    slowness = np.where(
        np.arange(count) % (slow_every or count) == 50, 20.0 if slow_every else 1.0, 1.0
    )
    design = np.linalg.qr(design)[0]

    def fun(x: Array, target: Array, slowness: Array) -> Array:
        return family.fun(x, design, target / 10)

    options = {
        "bounds": (family.lower, family.upper),
        "method": "high_order_tuner",
        "gamma": 0.1,
        "beta": 1.0,
        "normaliser": lambda x, target, slowness: slowness,
        "tol": 1e-6,
    }
    plain = jax.jit(jax.vmap(lambda *row: jaxht.minimize(fun, family.x0, row, **options)))
    mine, theirs = harness.warm(
        lambda: jaxht.minimize_batch(
            fun, family.x0, (targets, slowness), in_axes=(None, 0, None), progress=False, **options
        ),
        lambda: plain(targets, slowness),
        repeats=2,
    )
    assert mine.output.success.all() and theirs.output.success.all()
    steps = mine.output.steps
    return [
        f"{count:,} fits, {label} (median {np.median(steps):.0f} steps, most {steps.max()})",
        f"`minimize_batch` {mine.seconds:.2f} s, plain `vmap` {theirs.seconds:.2f} s: "
        f"{theirs.seconds / mine.seconds:.1f}× as fast",
    ]


def main() -> None:
    rows = [against_bare_loop()]
    rows += [against_plain_vmap("1 in 100 slow", 100), against_plain_vmap("all alike", None)]
    harness.report("sweeps", ["Work", "Measured"], rows)


if __name__ == "__main__":
    harness.use_float64()
    main()
