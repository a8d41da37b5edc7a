"""How far differences can be trusted at the point where a solve has ended."""

import numpy as np

from jaxht._inputs.host.differences import SIGNIFICANT
from jaxht._inputs.host.functions import HostFunction

MATTERS = 1e-3  # of a step: at a minimum, about the solve's tolerance on x
BLURRED = 1e-10  # of a constraint's terms: a solve in float64 aims as near as this to its limit
# Of x or 1, and short of a sign change. Halving cannot skip the next tread of a staircase.
BEYOND = [sign * 0.8 / 2**halvings for halvings in range(10) for sign in (-1, 1)]


def corrects_slopes(hosts: list[HostFunction], x: np.ndarray) -> bool:
    """Choose every step again at x, and say whether a slope has changed by more than noise."""
    has_changed = False
    for host in hosts:
        assert host.differences
        host.differences.smooths = False
        before, now = host.linearised(x).parabolas, host.linearised(x, afresh=True).parabolas
        for old, new in zip(before, now, strict=True):
            allowed = MATTERS * new.signal + SIGNIFICANT * host.differences.noise
            has_changed |= bool(np.any(abs((new.slope - old.slope) * new.offset) > allowed))
    return has_changed


def is_on_a_ledge(host: HostFunction, x: np.ndarray, first_value: float) -> bool:
    """Whether the differences saw no change at all, though there is lower ground farther off."""
    (value,), _, parabolas = host.linearised(x)
    flat = [index for index, parabola in enumerate(parabolas) if not parabola.signal.any()]
    moves = (share * max(abs(x[i]), 1) * (np.arange(x.size) == i) for i in flat for share in BEYOND)
    has_climbed = len(flat) == x.size and first_value < value
    return has_climbed or any(host.evaluate(np.clip(x + move, *host.box)) < value for move in moves)


def slope_error(host: HostFunction, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The most that noise and the rounding of x may do to each slope of this sum of its values."""
    assert host.differences
    curvatures = np.array([parabola.curvature for parabola in host.linearised(x).parabolas])
    errors = host.differences.noise / host.differences.steps[:, None]
    errors += abs(curvatures * np.spacing(x)[:, None])
    return SIGNIFICANT * np.sum(errors * abs(weights), 1)


def is_blurred(host: HostFunction, x: np.ndarray) -> bool:
    """Whether a constraint has too much noise for a solve to tell how near its limit is."""
    assert host.differences
    value, jacobian, _ = host.linearised(x)
    terms = abs(value) + abs(jacobian) @ abs(x)
    return bool(np.any((host.differences.noise > BLURRED * terms) & (terms > 0)))
