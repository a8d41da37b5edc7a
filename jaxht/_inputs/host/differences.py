"""A Jacobian from differences, whose steps follow the function's noise and curvature.

With noise σ, the slope of a parabola through points h apart is off by about σ/h + h²|f‴|/6, which
is least at h³|f‴| = 3σ. As in Gill, Murray, Saunders and Wright (1983), "Computing forward-
difference intervals for numerical optimization", trial steps grow tenfold until the higher
difference stands out from the noise, and a step is then kept from point to point. The signs by
which it is chosen again are ours.
"""

from typing import NamedTuple

import numpy as np

from jaxht._inputs.host.noise import EPS, PLACES, RESPACING, Function, Vector, noise_near
from jaxht._problem.box import Box

# The first trial is ∛eps of x, but a large x may be an offset and say nothing of the function.
FIRST_SHARE, LONGEST_FIRST = EPS ** (1 / 3), 1e-3
LONGEST = 0.05  # of x, its box or 1, since a model may fail far from where it was asked
SHORTEST = 4 * EPS  # of x, so that the points differ
GROWTH, MOST_TRIALS = 10, 30  # enough to get from a start of 1e-30 to a scale of 1
# Values of h³|f‴|/σ: the best, one that noise hardly gives, and the most that predicts the best.
BEST, SIGNIFICANT, NEAR = 3, 30, 1e4
MOST_SHRINKAGE = 1e-3  # in one trial, since a far too long step says little of f‴
KINK = 1e-2  # of the change over a step; a smooth function's third difference is far less
AMPLE = 1e10  # times σ: a change that gives the slope to more digits than a solve can use
# A step is chosen again when f″ or σ has changed by the first factors, which moves the best step
# about threefold. σ is measured again then, and when the values' size has changed by the third.
CURVATURE_CHANGE, NOISE_CHANGE, SIZE_CHANGE = 10, 30, 100


def first_steps(x: np.ndarray) -> np.ndarray:
    steps = np.minimum(FIRST_SHARE * np.where(x == 0, 1, abs(x)), LONGEST_FIRST)
    return np.maximum(steps, PLACES[-1] * EPS * abs(x))  # with room for the noise's points


class Parabola(NamedTuple):
    """Through x and two more points on one axis, for each of the function's values."""

    offset: float  # of the first of those points
    change: np.ndarray  # in the values there
    slope: np.ndarray
    curvature: np.ndarray

    @property
    def signal(self) -> np.ndarray:
        return abs(self.slope * self.offset) + abs(self.curvature * self.offset * self.offset)


class Differences:
    """Two calls for each variable, and a few more when its step is chosen. None leaves the box."""

    def __init__(self, function: Function, box: Box, least: Function = np.zeros_like) -> None:
        """`least` gives the shortest steps that the user allows at a point."""
        self._function, self._box, self._least = np.errstate(**np.geterr())(function), box, least
        self.steps, self.noise = np.zeros(box.lower.size), np.zeros(1)
        # Steps that shrank toward a kink would stall a solve short of it. Those that keep about
        # their first length, or the user's, give the slope of a smoothed function.
        self.smooths, self._widest = True, np.zeros(box.lower.size)
        self._sizes = np.zeros(1)  # when σ was measured
        self._choices: dict[int, _Choice] = {}

    @np.errstate(all="ignore")  # the solver backs off from what is not finite
    def parabolas(self, x: np.ndarray, value: np.ndarray, afresh: bool = False) -> list[Parabola]:
        """One for each variable. `afresh` measures the noise and chooses every step again."""
        if not np.isfinite(value).all():
            return [Parabola(0, *[np.nan * value] * 3)] * x.size
        width = np.nan_to_num(self._box.upper - self._box.lower, posinf=0)
        longest = LONGEST * np.maximum(np.maximum(abs(x), 1), width)
        shortest = np.maximum(SHORTEST * abs(x), self._least(x) * self.smooths)
        axes = [_Axis(self._function, self._box, x, value, index) for index in range(x.size)]
        choices = {} if afresh else self._choices
        found = {i: axes[i].parabola(max(self.steps[i], shortest[i])) for i in choices}
        stale = set(range(x.size)) - {i for i in found if choices[i].holds(found[i], longest[i])}
        if stale or _differ(_sizes(value, found), self._sizes, SIZE_CHANGE):
            first = np.maximum(first_steps(x), shortest)
            spacing = np.maximum(first, self.steps / RESPACING)
            known = 0 if afresh else self.noise
            noise = noise_near(self._function, x, self._box, spacing, longest / 4, known)
            self.noise = np.maximum(noise, EPS / 2 * abs(value))
            stale |= {i for i in found if _differ(self.noise, choices[i].noise, NOISE_CHANGE)}
            for i in sorted(stale):
                trial = max(self.steps[i], first[i])
                at_kink = min(self._widest[i], max(first[i], FIRST_SHARE)) * self.smooths
                limits = shortest[i], at_kink, longest[i]
                self.steps[i] = axes[i].best_step(trial, limits, self.noise)
                found[i] = axes[i].parabola(self.steps[i])
                self._choices[i] = _Choice(found[i], self.noise, self.steps[i] >= longest[i])
            self._sizes, self._widest = _sizes(value, found), np.maximum(self._widest, self.steps)
        return [found[index] for index in range(x.size)]


class _Choice(NamedTuple):
    """What a step was chosen for."""

    parabola: Parabola
    noise: np.ndarray
    is_longest: bool

    def holds(self, now: Parabola, longest: float) -> bool:
        then, floor = self.parabola, SIGNIFICANT * self.noise
        if self.is_longest and longest > GROWTH * abs(then.offset):
            return False
        new, old = (abs(one.curvature * now.offset * now.offset) + floor for one in (now, then))
        return not _differ(new, old, CURVATURE_CHANGE)


def _sizes(value: np.ndarray, found: dict[int, Parabola]) -> np.ndarray:
    """The rounding of the result follows the first, and that of x the second."""
    signal = np.max([one.signal for one in found.values()], 0)
    return np.stack([abs(value) + signal, EPS * abs(value) + signal])


def _differ(one: np.ndarray, other: np.ndarray, factor: float) -> bool:
    return not np.all((one <= factor * other) & (other <= factor * one))


class _Axis:
    """The function as one variable moves from x."""

    def __init__(self, function: Function, box: Box, x: Vector, value: Vector, index: int) -> None:
        self._function, self._box, self._x, self._index = function, box, x, index
        self._values = {x[index]: value}
        self._limits = box.lower[index], box.upper[index]

    def _changes(self, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Offsets and the changes in the values there: around x, or to one side near a bound."""
        own, (lower, upper) = self._x[self._index], self._limits
        if min(own - lower, upper - own) >= step * (count // 2):
            multiples = np.array([1, -1, 2, -2][:count])
        else:
            room = upper - own if upper - own >= own - lower else lower - own
            multiples, step = np.arange(1, count + 1), np.clip(room / count, -step, step)
        places = np.clip(own + multiples * ((own + step) - own), lower, upper)
        for place in places:
            if place not in self._values:
                point = self._x.copy()
                point[self._index] = place
                self._values[place] = self._function(point)
        return places - own, np.array([self._values[place] for place in places]) - self._values[own]

    def parabola(self, step: float) -> Parabola:
        (near, other), (first, second) = self._changes(step, 2)
        if near in (0, other):  # the bounds leave no room
            return Parabola(0, *[np.zeros_like(first)] * 3)
        half = (second / other - first / near) / (other - near)
        return Parabola(near, first, first / near - half * near, 2 * half)

    def _truncation(self, step: float) -> np.ndarray:
        """h³|f‴|. Where symmetry cancels that, the fourth difference stands in."""
        offsets, changes = self._changes(step, 4)
        places = np.append(offsets / abs(offsets[0]), 0)
        order = np.argsort(places)
        places, table = places[order], np.vstack([changes, 0 * changes[0]])[order]
        for k in (1, 2, 3):  # divided differences, since the places are rounded
            table = k * np.diff(table, axis=0) / (places[k:] - places[:-k])[:, None]
        return np.maximum(abs(table[0] + table[1]) / 2, abs(table[1] - table[0]) / 4)

    def _excess(self, step: float, noise: np.ndarray) -> tuple[float, bool]:
        """The largest h³|f‴|/σ, and whether the points span a kink."""
        own, (lower, upper), signal = self._x[self._index], self._limits, self.parabola(step).signal
        if not signal.any():
            return 0, False
        truncation = np.where(signal == 0, 0, self._truncation(step))
        ratio = np.max(truncation / np.where(signal == 0, 1, np.maximum(noise, EPS * signal)))
        is_central = min(own - lower, upper - own) >= 2 * step  # else a bound may be singular
        is_kink = is_central and NEAR < ratio < np.inf and np.any(truncation > KINK * signal)
        return (np.inf if np.isnan(ratio) else ratio), bool(is_kink)

    def best_step(self, step: float, limits: tuple[float, float, float], noise: Vector) -> float:
        """Trials start at `step`. One that spans a kink shrinks no further than `at_kink`."""
        shortest, at_kink, longest = limits
        width = self._limits[1] - self._limits[0]
        if width <= 4 * shortest:
            return step
        longest = min(longest, width / 8)  # four such steps fit on one side
        step, has_shrunk = max(min(step, longest), shortest), False
        flat = 0.0  # a step that changed nothing
        for _ in range(MOST_TRIALS):
            signal, (ratio, is_kink) = self.parabola(step).signal, self._excess(step, noise)
            flat = flat if signal.any() else step
            if flat and (has_shrunk or ratio > SIGNIFICANT):
                # Either x is on a plateau, or this variable is rounded more than the others.
                axis = np.arange(self._x.size) == self._index
                spacings = flat * axis, longest / 4 * axis
                own = noise_near(self._function, self._x, self._box, *spacings)
                if has_shrunk and np.all(own <= NOISE_CHANGE * noise):
                    break
                noise, shortest, flat, has_shrunk = np.maximum(noise, own), flat, 0.0, False
            elif is_kink and at_kink:
                if step <= max(at_kink, shortest):
                    break
                step, has_shrunk = max(at_kink, shortest), True
            elif ratio > SIGNIFICANT:
                step = max(step * max(np.cbrt(BEST / ratio), MOST_SHRINKAGE), shortest)
                has_shrunk = True
                if (ratio < NEAR or step == shortest) and self.parabola(step).signal.any():
                    break
            elif has_shrunk or step >= longest:
                break
            elif not signal.any():
                step = min(RESPACING * step, longest)
            elif np.all((signal == 0) | (signal >= AMPLE * noise)):
                break
            else:
                shortest, step = step, min(GROWTH * step, longest)
        return step
