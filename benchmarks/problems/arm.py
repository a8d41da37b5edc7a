"""An arm of six links that reaches for targets."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

LINKS = 6


def effort(bends: Array, target: Array) -> Array:
    return jnp.sum(bends**2)


def joints(bends: Array) -> Array:
    angles = jnp.cumsum(bends)
    return jnp.cumsum(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), axis=0) / LINKS


def reaching(package: ModuleType, count: int) -> Callable[[], Any]:
    """An arm of length 1 reaches for a target, and stays above the floor."""
    rng = np.random.default_rng(0)
    bearing, distance = rng.uniform(0.4, 1.2, count), rng.uniform(0.6, 0.95, count)
    targets = distance[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], axis=1)

    def solve() -> Any:
        return package.minimize_batch(
            effort, np.full(LINKS, 0.3), (targets,), (-1.5, 1.5), eq=miss, ineq=clearance,
            in_axes=(None, 0, None), progress=False,
        )  # fmt: skip

    return solve


def miss(bends: Array, target: Array) -> Array:
    return joints(bends)[-1] - target


def clearance(bends: Array, target: Array) -> Array:
    return joints(bends)[:, 1] + 0.05
