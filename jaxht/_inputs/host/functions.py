"""A user's function and its `jac`, and the callback by which a compiled solve reaches them."""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxht._inputs import checks
from jaxht._inputs.host.differences import Differences, Parabola, first_steps
from jaxht._inputs.host.noise import Function, generic, toward_room
from jaxht._inputs.scipy_constraints import Statement
from jaxht._problem.box import Box

KEPT_JACOBIANS = 2  # a line search may go one trial past the point that it accepts
# A generic move is so many first steps, which float32 resolves, and the box has room for so many.
GENERIC, ROOM = 500, 100


class Linearised(NamedTuple):
    value: np.ndarray
    jacobian: np.ndarray
    parabolas: list[Parabola]  # if it is from differences


class HostFunction:
    """It gets a new float64 array at each call. Without a `jac` it has differences."""

    def __init__(self, given: Statement, x0: np.ndarray, box: Box, least_steps: Any) -> None:
        self.name, self.box, self.calls, self.jacobians = given.name, box, 0, 0
        self.most_calls, self.is_spent = np.inf, False
        self.given = given.function, given.args
        self.function = lambda x: given.function(x, *given.args)
        self._jac, has_jac = lambda x: given.jac(x, *given.args), callable(given.jac)
        self.differences = None if has_jac else Differences(self.evaluate, box, least_steps)
        self._kept: dict[bytes, Linearised] = {}
        self.size: int = self.evaluate(x0).size
        self.is_single = self._is_single_precision(x0)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        if self.calls >= self.most_calls:  # the solver backs off from NaN, and ends
            self.is_spent = True
            return np.full(self.size, np.nan)
        self.calls += 1
        leaves = jax.tree.leaves(checks.returned(self.name, self.function(x.copy())))
        self.returns_jax = any(isinstance(leaf, Array) for leaf in leaves)
        arrays = [np.ravel(leaf) for leaf in leaves]
        self._returns_single = any(array.dtype == np.float32 for array in arrays)
        values = np.concatenate(arrays or [np.zeros(0)])
        if not np.can_cast(values.dtype, np.longdouble):
            raise TypeError(f"{self.name} must return real numbers, not {values!r}")
        if self.calls > 1 and values.size != self.size:
            raise ValueError(f"{self.name} returned {self.size} numbers, and now {values.size}")
        self._last = x.tobytes(), values.astype(np.float64)
        return self._last[1]

    def value(self, x: np.ndarray) -> np.ndarray:
        if kept := self._kept.get(x.tobytes()):
            return kept.value
        return self._last[1] if x.tobytes() == self._last[0] else self.evaluate(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.linearised(x).jacobian

    def linearised(self, x: np.ndarray, afresh: bool = False) -> Linearised:
        """`afresh` chooses the steps of differences again."""
        if afresh or x.tobytes() not in self._kept:
            self.jacobians += 1
            value, parabolas = self.value(x), []  # a `jac` may use what the function has computed
            if self.differences:
                parabolas = self.differences.parabolas(x, value, afresh)
                matrix = np.stack([parabola.slope for parabola in parabolas], axis=1)
            else:
                given = np.nan * np.outer(value, x) if self.is_spent else self._jac(x.copy())
                matrix = self._as_matrix(given, (value.size, x.size))
            new = x.tobytes(), Linearised(value, matrix, parabolas)
            self._kept = dict([*self._kept.items(), new][-KEPT_JACOBIANS:])
        return self._kept[x.tobytes()]

    def _as_matrix(self, given: Any, shape: tuple[int, int]) -> np.ndarray:
        matrix = np.array(given.toarray() if scipy.sparse.issparse(given) else given, np.float64)
        if matrix.size != np.prod(shape) or matrix.shape[-1:] not in ((), (1,), shape[1:]):
            raise ValueError(f"the jac of {self.name} has shape {matrix.shape}, not {shape}")
        return matrix.reshape(shape)

    def _is_single_precision(self, x0: np.ndarray) -> bool:
        """Seen from the values too, since `float` hides a dtype."""

        def fits(values: np.ndarray) -> bool:
            with np.errstate(over="ignore"):
                return np.array_equal(values, values.astype(np.float32))

        if self._returns_single or not fits(first := self.value(x0)):
            return self._returns_single
        other = self.evaluate(x0 + generic_move(x0, self.box))
        return fits(other) and not np.array_equal(first, other)


def generic_move(x: np.ndarray, box: Box) -> np.ndarray:
    """Short and into the box, but long enough for float32; no round number stays round."""
    most = GENERIC * first_steps(x)
    return generic(x.size) * np.clip(toward_room(x, box) / ROOM, -most, most)


# Programs reach a function through its handle, which is data. So one program serves them all.
_LIVE: "weakref.WeakValueDictionary[int, Callback]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


class Callback:
    """A `HostFunction` for JAX, which takes its second derivative for zero."""

    def __init__(self, function: HostFunction, point: Function, call: Callable[..., Any]) -> None:
        """`point` makes the user's x from the solver's, and `call` runs on the caller's thread."""
        self._function, self._point, self._call = function, point, call
        self._handle = next(_HANDLES)
        _LIVE[self._handle] = self

    def __call__(self, x: Array) -> Array:
        return _on_host(self._function.size, np.array([self._handle], np.int32), x)

    def answer(self, kind: str, x: np.ndarray) -> np.ndarray:
        """NaN once the user's code has raised, since no exception can pass through XLA."""
        if np.isfinite(x).all():
            with contextlib.suppress(CancelledError):
                return self._call(lambda: getattr(self._function, kind)(self._point(x)))
        return np.full((self._function.size, x.size if kind == "jacobian" else 1), np.nan)


def _called_back(function: Any, shape: tuple[int, ...], handle: Array, x: Array) -> Array:
    """Numbers travel as bytes, since XLA's threads would round them to JAX's default dtype."""
    shapes = jax.ShapeDtypeStruct((*shape, x.dtype.itemsize), jnp.uint8)
    found = jax.pure_callback(function, shapes, handle, lax.bitcast_convert_type(x, jnp.uint8))
    return lax.bitcast_convert_type(found, x.dtype)


def _answer(kind: str, handle: Any, given: Any) -> np.ndarray:
    size, width = given.shape
    x = np.array(given).view(f"f{width}").ravel()
    found = _LIVE[np.array(handle).item()].answer(kind, x)
    with np.errstate(over="ignore"):
        found = np.ascontiguousarray(found, x.dtype)
    return found.view(np.uint8).reshape((-1, width) if kind == "value" else (-1, size, width))


_VALUE, _JACOBIAN = (functools.partial(_answer, kind) for kind in ("value", "jacobian"))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_host(size: int, handle: Array, x: Array) -> Array:
    return _called_back(_VALUE, (size,), handle, x)


@_on_host.defjvp
def _on_host_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    jacobian = _called_back(_JACOBIAN, (size, primals[1].size), *primals)
    return _called_back(_VALUE, (size,), *primals), jacobian @ tangents[1]
