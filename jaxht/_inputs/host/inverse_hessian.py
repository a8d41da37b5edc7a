"""`hess_inv`. It holds only numbers, so it can be stored and never calls the function again."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.optimize

from jaxht._inputs.host.differences import Differences, Parabola
from jaxht._inputs.host.functions import ROOM
from jaxht._inputs.host.noise import EPS, Function, Vector
from jaxht._problem.box import Box

Axes = list[Parabola]
MEASURED_AT_MOST = 50  # variables; measuring takes n²/2 values or about 4n gradients
DENSE_AT_MOST = 500  # variables, or 2 MB
MEMORY = 30  # steps
ILL = 1e-2  # a scaled curvature that magnifies the errors of the entries a hundredfold


class DenseInverse(np.ndarray):
    """An array, as from BFGS, that also answers as L-BFGS-B's operator does."""

    def todense(self) -> np.ndarray:
        return np.array(self)

    def matvec(self, other: Any) -> np.ndarray:
        return np.asarray(self) @ other

    matmat = __call__ = matvec

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]  # what is computed from it is a plain array or number


class LimitedInverse(scipy.optimize.LbfgsInvHessProduct):
    """L-BFGS-B's operator, which becomes an array when it is used as one."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]


@np.errstate(all="ignore")
def inverse_hessian(hessian: np.ndarray | None, points: Iterable[Any], size: int) -> Any:
    """Of a measured Hessian that is positive definite; else BFGS's, from pairs (x, gradient)."""
    if hessian is not None and np.isfinite(hessian).all() and np.all(np.diag(hessian) > 0):
        scale = np.outer(*[np.diag(hessian) ** -0.5] * 2)
        values, vectors = np.linalg.eigh(scale * (hessian + hessian.T) / 2)
        if values[0] > size * EPS:
            return (scale * ((vectors / values) @ vectors.T)).view(DenseInverse)
    pairs = [np.subtract(later, earlier) for earlier, later in itertools.pairwise(points)]
    pairs = [(s, y) for s, y in pairs if s @ y > EPS * (abs(s) @ abs(y))]
    limited = LimitedInverse(*np.reshape(pairs, (-1, 2, size)).swapaxes(0, 1))
    return limited.todense().view(DenseInverse) if size <= DENSE_AT_MOST else limited


def hessian_from_gradients(gradient: Function, x: np.ndarray, box: Box) -> np.ndarray:
    return np.array([one.slope for one in Differences(gradient, box).parabolas(x, gradient(x))])


def hessian_from_values(function: Function, x: Vector, value: Vector, box: Box, axes: Axes) -> Any:
    """Along the axes a flat direction is a difference of large curvatures, and mostly their error.

    So an ill-conditioned Hessian is measured again along its own eigenvectors.
    """
    hessian, room = _along(function, x, value, box, axes), np.minimum(x - box.lower, box.upper - x)
    diagonal, has_room = np.diag(hessian), np.all(room > [ROOM * abs(a.offset) for a in axes])
    if not (has_room and np.isfinite(hessian).all() and np.all(diagonal > 0)):
        return hessian
    values, vectors = np.linalg.eigh(hessian / np.sqrt(np.outer(diagonal, diagonal)))
    if values[0] > ILL:
        return hessian
    moves, reach = vectors / np.sqrt(diagonal)[:, None], np.minimum(room, np.maximum(abs(x), 1))
    moves /= 2 * np.max(abs(moves) / reach[:, None], 0)  # so that any two stay within reach

    def turned(u: np.ndarray) -> np.ndarray:
        return function(np.clip(x + moves @ u, *box))

    origin, cube, back = 0 * x, Box(0 * x - 1, 0 * x + 1), np.linalg.inv(moves)
    axes = Differences(turned, cube).parabolas(origin, value)
    return back.T @ _along(turned, origin, value, cube, axes) @ back


def _along(function: Function, x: Vector, value: Vector, box: Box, axes: Axes) -> np.ndarray:
    """The gradient's parabolas give the diagonal, and each other entry takes one more value."""
    hessian = np.diag([axis.curvature[0] for axis in axes])
    for i, j in itertools.combinations(np.flatnonzero([axis.offset for axis in axes]), 2):
        corner = x.copy()
        corner[[i, j]] += axes[i].offset, axes[j].offset
        change = function(np.clip(corner, *box)) - value - axes[i].change - axes[j].change
        hessian[i, j] = hessian[j, i] = change[0] / axes[i].offset / axes[j].offset
    return hessian
