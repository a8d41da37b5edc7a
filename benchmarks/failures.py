"""Constrained batches in which some problems have no solution: `python -m benchmarks.failures`."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxht
from benchmarks import harness

LINKS = 6
BATCHES = (4000, 0), (4000, 0.01), (4000, 1 / 3)  # size, and share out of reach


def effort(bends: Array, target: Array) -> Array:
    return jnp.sum(bends**2)


def joints(bends: Array) -> Array:
    angles = jnp.cumsum(bends)
    return jnp.cumsum(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), axis=0) / LINKS


def reaching(package: ModuleType, count: int, share: float) -> Callable[[], Any]:
    """An arm of length 1 reaches for a target, and stays above the floor."""
    rng = np.random.default_rng(0)
    is_hopeless, bearing = rng.permutation(count) < share * count, rng.uniform(0.4, 1.2, count)
    distance = np.where(is_hopeless, rng.uniform(1.05, 1.5, count), rng.uniform(0.6, 0.95, count))
    targets = distance[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], axis=1)

    def solve() -> Any:
        result = package.minimize_batch(
            effort, np.full(LINKS, 0.3), (targets,), (-1.5, 1.5), eq=miss, ineq=clearance,
            in_axes=(None, 0, None), progress=False,
        )  # fmt: skip
        assert np.all(result.success != is_hopeless)
        return result

    return solve


def miss(bends: Array, target: Array) -> Array:
    return joints(bends)[-1] - target


def clearance(bends: Array, target: Array) -> Array:
    return joints(bends)[:, 1] + 0.05


def main() -> None:
    rows = []
    for count, share in BATCHES:
        result, seconds = harness.warm(reaching(jaxht, count, share), repeats=3)[0]
        cells = f"{seconds / count * 1e6:,.0f}", f"{result.steps.mean():.1f}"
        rows.append([f"{count:,}", f"{share:.0%}", *cells])
    harness.report("failures", ["Problems", "Out of reach", "µs each", "Mean steps"], rows)


if __name__ == "__main__":
    harness.use_float64()
    main()
