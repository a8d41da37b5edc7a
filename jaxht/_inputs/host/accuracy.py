"""How far differences can be trusted at the point where a solve has ended."""

import numpy as np

from jaxht._inputs.host.differences import SIGNIFICANT
from jaxht._inputs.host.functions import HostFunction

MATTERS = 1e-3  # of a step: at a minimum, about the solve's tolerance on x
BLURRED = 1e-10  # of a constraint's terms: a solve in float64 aims as near as this to its limit


def corrects_slopes(hosts: list[HostFunction], x: np.ndarray) -> bool:
    """Choose every step again at x, and say whether a slope has changed by more than noise."""
    has_changed = False
    for host in hosts:
        assert host.differences
        host.differences.smooths_kinks = False
        before, now = host.linearised(x).parabolas, host.linearised(x, afresh=True).parabolas
        for old, new in zip(before, now, strict=True):
            allowed = MATTERS * new.signal + SIGNIFICANT * host.differences.noise
            has_changed |= bool(np.any(abs((new.slope - old.slope) * new.offset) > allowed))
    return has_changed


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
