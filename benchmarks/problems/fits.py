"""Hard fits: families of curves with seeded parameters, noise and far starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FAR = 10  # the factor by which a start may be off, in each parameter
NOISES = 1e-4, 1e-2  # of the curve's size


class Family(NamedTuple):
    curve: Callable[[Any, Any, Any], Any]  # of the array module, the parameters and the times
    typical: list[float]
    times: np.ndarray
    located: tuple[int, ...] = ()  # parameters that are places, and start within a fifth


def _peak(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def _span(first: float, last: float, count: int = 40) -> np.ndarray:
    return np.linspace(first, last, count)


FAMILIES = {
    "two decays": Family(
        lambda xp, p, t: p[0] + p[1] * xp.exp(-p[2] * t) + p[3] * xp.exp(-p[4] * t),
        [0.5, 3, 0.02, -2, 0.07], _span(0, 250),
    ),
    "three decays": Family(
        lambda xp, p, t: sum(p[k] * xp.exp(-p[k + 1] * t) for k in (0, 2, 4)),
        [0.3, 0.6, 1, 2.5, 2, 8], _span(0, 2),
    ),
    "damped wave": Family(
        lambda xp, p, t: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]),
        [40, 0.4, 3, 0.5], _span(0, 6), (2,),
    ),
    "viscosity": Family(
        lambda xp, p, t: p[0] * xp.exp(p[1] / (t + p[2])), [0.02, 2000, 200], _span(20, 120, 20)
    ),
    "inhibition": Family(
        lambda xp, p, t: p[0] * t * (t + p[1]) / (t * t + p[2] * t + p[3]),
        [3, 0.4, 0.2, 0.3], np.geomspace(0.05, 6, 16),
    ),
    "rational": Family(
        lambda xp, p, t: (p[0] + p[1] * t + p[2] * t * t) / (1 + p[3] * t + p[4] * t * t),
        [2, -0.1, 4e-3, 1e-2, 1e-4], _span(1, 300),
    ),
    "one peak": Family(_peak, [0.4, 620, 25], _span(500, 750), (1,)),
    "two peaks": Family(
        lambda xp, p, t: _peak(xp, p, t) + _peak(xp, p[3:], t) + p[6] * xp.exp(-p[7] * t),
        [80, 35, 7, 50, 65, 10, 60, 0.03], _span(0, 100, 80), (1, 4),
    ),
    "saturation": Family(
        lambda xp, p, t: p[0] * (1 - xp.exp(-p[1] * t)), [500, 0.4], _span(1, 12, 8)
    ),
    "Richards": Family(
        lambda xp, p, t: p[0] / (1 + xp.exp(p[1] - p[2] * t)) ** (1 / p[3]),
        [300, 4, 0.5, 1.5], _span(1, 20, 20),
    ),
    "Gompertz": Family(
        lambda xp, p, t: p[0] * xp.exp(-p[1] * xp.exp(-p[2] * t)), [9e4, 6, 0.08], _span(0, 60, 25)
    ),
    "power law": Family(
        lambda xp, p, t: p[0] * (p[1] + t) ** (-1 / p[2]), [-900, 15, 1.2], _span(4, 14)
    ),
}  # fmt: skip


class Draws(NamedTuple):
    truths: np.ndarray
    starts: np.ndarray
    data: np.ndarray


def draw(family: Family, count: int, seed: int = 0, far: float = FAR) -> Draws:
    rng, size = np.random.default_rng(seed), len(family.typical)
    is_place = np.isin(np.arange(size), family.located)
    truths = family.typical * np.where(is_place, 1.05, 1.3) ** rng.uniform(-1, 1, (count, size))
    starts = truths * np.where(is_place, 1.2, far) ** rng.uniform(-1, 1, (count, size))
    curves = np.stack([family.curve(np, truth, family.times) for truth in truths])
    noise = rng.choice(NOISES, (count, 1)) * curves.std(1, keepdims=True)
    data = curves + noise * rng.normal(size=curves.shape)
    return Draws(truths, starts, data.astype(np.float32).astype(float))
