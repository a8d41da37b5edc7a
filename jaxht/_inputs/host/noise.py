"""A function's noise, by ECnoise: Moré and Wild, "Estimating computational noise" (2011).

Along a line, the k-th differences of a smooth function die away as k grows. Those of noise with
deviation σ have the mean square σ², if their weights have unit norm. Our points are uneven, since
at even ones the rounding errors of a straight line often fall on a line too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxht._problem.box import Box

Vector = np.ndarray
Function = Callable[[Vector], Vector]

EPS = float(np.finfo(np.float64).eps)
PLACES = np.array([0, 17, 41, 58, 83, 97, 126])  # integers, so that no point is rounded
AGREEMENT = 4  # theirs: three orders in a row must give σ within this factor
RESPACING = 100  # theirs too, for points that are too close or too far apart
SUSPECT = 1e-5  # of the values; so much noise may be a feature that is finer than the spacing
PERSISTING = 0.1  # of its level, which noise keeps at a finer spacing and a smooth feature does not


def generic(size: int, seed: int = 0) -> np.ndarray:
    """Entries in [1/2, 1), none of them round and no two alike."""
    return np.random.default_rng(seed).uniform(0.5, 1, size)


def toward_room(x: np.ndarray, box: Box) -> np.ndarray:
    """The move to each variable's farther bound."""
    return np.where(box.upper - x >= x - box.lower, box.upper - x, box.lower - x)


def noise_near(
    function: Function, x: Vector, box: Box, spacing: Vector, widest: Vector, known: Any = 0
) -> Vector:
    """Each value's σ, from points in the box that are about this far apart in each variable.

    A level near one that is `known` from another point is not suspect.
    """

    def table(apart: np.ndarray) -> np.ndarray:
        return np.array([function(point) for point in _line(x, box, apart)])

    values = table(spacing)
    (level, is_found), is_flat = ecnoise(values), _is_flat(values)
    is_suspect = ~is_flat & (~is_found | (level > SUSPECT * abs(values).max(0)))
    is_suspect &= ~(PERSISTING * level <= known)
    finer, finest = spacing / RESPACING, EPS * np.maximum(abs(x), spacing)
    while is_suspect.any() and np.any(finer > finest):
        values, finer = table(finer), finer / RESPACING
        less, is_found = ecnoise(values)
        is_suspect &= ~_is_flat(values)
        level = np.where(is_suspect & (less <= PERSISTING * level), less, level)
        is_suspect &= ~is_found | (less > SUSPECT * abs(values).max(0))
    level, wider = np.where(is_flat, 0, level), spacing
    while is_flat.any() and np.any(wider < widest):
        values = table(wider := np.minimum(RESPACING * wider, widest))
        if (has_changed := is_flat & ~_is_flat(values)).any():
            # Rounded values are flat everywhere. Beyond the edges of a plateau they are not.
            ends = _line(x, box, wider)[[0, -1]] + np.outer([1, -1], spacing / RESPACING)
            beside = np.array([function(np.clip(end, *box)) for end in ends])
            is_rounded = np.all(beside == values[[0, -1]], 0)
            level = np.where(has_changed & is_rounded, ecnoise(values)[0], level)
            is_flat &= ~has_changed
    return np.where(level < np.inf, level, 0)


def _line(x: np.ndarray, box: Box, spacing: np.ndarray) -> np.ndarray:
    """Toward the room, and clear of x: a kink or a singularity there would pass for noise."""
    room = toward_room(x, box)
    span = np.minimum((PLACES.size - 1) * spacing * generic(x.size), abs(room) / 2)
    ulp = np.spacing(abs(x) + 2 * span)
    unit = np.sign(room) * ulp * np.ceil(span / PLACES[-1] / ulp)
    return np.clip(x + np.outer(PLACES[-1] + PLACES, unit), *box)


def _is_flat(values: np.ndarray) -> np.ndarray:
    return np.mean(values[1:] == values[:-1], 0) >= 1 / 2


@np.errstate(all="ignore")
def ecnoise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, σ and whether it was found. If not, the least that any order gives."""
    weights, tables = np.eye(PLACES.size), []
    for k in range(1, PLACES.size):
        weights = np.diff(weights, axis=0) / (PLACES[k:] - PLACES[:-k])[:, None]
        tables.append(weights / np.linalg.norm(weights, axis=1)[:, None] @ (values - values[0]))
    levels = np.array([np.hypot.reduce(abs(table), 0) / len(table) ** 0.5 for table in tables])
    runs = np.lib.stride_tricks.sliding_window_view(levels, 3, 0)
    has_both_signs = np.array([(t.min(0) < 0) & (t.max(0) > 0) for t in tables[: len(runs)]])
    is_noise = has_both_signs & (runs.max(-1) <= AGREEMENT * runs.min(-1))
    first = np.take_along_axis(levels, is_noise.argmax(0)[None], 0)[0]
    level = np.where(is_noise.any(0), first, levels[: len(runs) + 1].min(0))
    is_finite = np.isfinite(values).all(0)
    rounding = EPS / 2 * abs(values).max(0)
    is_found = is_noise.any(0) | (level <= AGREEMENT * rounding)
    return np.where(is_finite, np.maximum(level, rounding), np.inf), is_found & is_finite
