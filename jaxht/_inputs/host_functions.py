"""Functions that JAX cannot trace, called back from a compiled solve."""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxht._jax.primitives import enable_x64
from jaxht._problem.box import Box

STEP = 1 / 3  # as a power of eps, which balances rounding and a second-order formula's truncation
# A step grows while its effect is within so many eps of the value, as when its variable is merely
# near zero or the output is rounded. It ends at a share of the variable or its box.
STEP_GROWTH, LOST, LONGEST_STEP = 100, 100, 0.05
GENERIC = 1e-3 * np.pi  # a share of x by which no round number stays round

# Programs reach a function through its handle, which is data. So one program serves them all.
_LIVE: "weakref.WeakValueDictionary[int, HostFunction]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


class HostFunction:
    """A NumPy function of a vector, with its Jacobian or else differences inside the box.

    JAX takes its second derivative for zero, so a solve must ask for quasi-Newton curvature.
    An exception cannot pass through XLA. It is put in `failures`, and all then answer NaN.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[np.ndarray], Any],
        jacobian: Callable[[np.ndarray], Any] | None,
        x0: np.ndarray,
        box: Box,
        least_steps: tuple[Any, Any],
        failures: list[BaseException],
    ) -> None:
        self._name, self._function, self._jacobian = name, function, jacobian
        self._x0, self._box, self._least_steps, self._failures = x0, box, least_steps, failures
        self.calls = self.jacobians = 0
        self._last: dict[str, tuple[bytes, np.ndarray]] = {}
        self.size = self.value(x0).size
        self.is_single = self._is_single_precision()
        self._handle = next(_HANDLES)
        _LIVE[self._handle] = self

    def __call__(self, x: Array) -> Array:
        handle = np.array([self._handle], np.int64)
        return _on_host(self.size, handle, x.astype(jnp.float64)).astype(x.dtype)

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._recalled("value", self._evaluate, x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._recalled("jacobian", self._differentiate, x)

    def answer(self, kind: str, x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if not self._failures and np.isfinite(x).all():
            try:
                with enable_x64(True):  # which this thread has not inherited
                    return getattr(self, kind)(x).reshape(shape)
            except BaseException as failure:
                self._failures.append(failure)
        return np.full(shape, np.nan)

    def _recalled(self, kind: str, compute: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        if kind not in self._last or self._last[kind][0] != x.tobytes():
            self._last[kind] = x.tobytes(), compute(x)
        return self._last[kind][1]

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        values = np.ravel(self._function(x.copy()))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{self._name} must return real numbers, not {values!r}")
        return values.astype(np.float64)

    def _differentiate(self, x: np.ndarray) -> np.ndarray:
        self.jacobians += 1
        if self._jacobian is None:
            return np.stack([self._column(x, index) for index in range(x.size)], axis=1)
        given = self._jacobian(x.copy())
        matrix = np.array(given.toarray() if scipy.sparse.issparse(given) else given, np.float64)
        if matrix.size != self.size * x.size or matrix.shape[-1:] not in ((), (1,), (x.size,)):
            raise ValueError(
                f"the jac of {self._name} has shape {matrix.shape}, not {(self.size, x.size)}"
            )
        return matrix.reshape(self.size, x.size)

    def _column(self, x: np.ndarray, index: int) -> np.ndarray:
        """From the parabola through x and two more points, on one side if a bound is near."""
        here, eps = self.value(x), np.finfo(np.float32 if self.is_single else np.float64).eps
        own, lower, upper = x[index], self._box.lower[index], self._box.upper[index]
        size = max(abs(own), min(abs(self._x0[index]), 1) or 1.0)
        absolute, relative = (np.broadcast_to(least, x.shape)[index] for least in self._least_steps)
        room = (upper - own if upper - own >= own - lower else lower - own) / 2
        # A constraint need not depend on every variable, but an objective that does not is suspect.
        whole = max(size, 1, upper - lower if upper - lower < np.inf else 0)
        most = LONGEST_STEP * whole / float(eps) ** STEP if self._name == "fun" else 1.0
        while True:
            step = max(max(float(eps) ** STEP, relative) * size, absolute)
            near = (own + np.clip(room, -step, step)) - own
            if near == 0:
                return np.zeros(self.size)
            other = -near if lower <= own - near <= upper else 2 * near
            places = np.clip([own + near, own + other], lower, upper)
            values = [self._evaluate(np.where(np.arange(x.size) == index, p, x)) for p in places]
            with np.errstate(all="ignore"):  # the solver backs off from what is not finite
                first, second = values - here
                least = eps ** (1 - STEP) if size < 1 else LOST * eps
                is_lost = np.all(abs(first) + abs(second) <= least * abs(here))
                if size >= most or not is_lost:
                    return (first * other / near - second * near / other) / (other - near)
            size = min(STEP_GROWTH * size, most)

    def _is_single_precision(self) -> bool:
        """Seen from the values, since `float` hides a dtype."""

        def fits(values: np.ndarray) -> bool:
            with np.errstate(over="ignore"):
                return np.array_equal(values, values.astype(np.float32))

        if not fits(first := self.value(self._x0)):
            return False
        other = self._evaluate(generic_point(self._x0, self._box))
        return fits(other) and not np.array_equal(first, other)


def generic_point(x0: np.ndarray, box: Box) -> np.ndarray:
    """Near x0 and in the box, with no round or equal entries."""
    most = np.where(x0 == 0, 1, abs(x0)) / np.sqrt(1 + np.arange(x0.size))
    room = np.where(box.upper - x0 >= x0 - box.lower, box.upper - x0, box.lower - x0)
    return x0 + GENERIC * np.clip(room, -most, most)


def _called_back(function: Any, shape: tuple[int, ...], handle: Array, x: Array) -> Array:
    """Numbers travel as their bits, since XLA's threads would round them to JAX's default dtype."""
    bits = jax.pure_callback(
        function,
        jax.ShapeDtypeStruct((*shape, 2), jnp.uint32),
        *(lax.bitcast_convert_type(array, jnp.uint32) for array in (handle, x)),
    )
    return lax.bitcast_convert_type(bits, jnp.float64)


def _answer(kind: str, handle: Any, bits: Any) -> np.ndarray:
    function = _LIVE[np.array(handle).view(np.int64).item()]
    x = np.array(bits).view(np.float64).ravel()
    shape = (function.size,) if kind == "value" else (function.size, x.size)
    return np.ascontiguousarray(function.answer(kind, x, shape)).view(np.uint32).reshape(*shape, 2)


_VALUE, _JACOBIAN = (functools.partial(_answer, kind) for kind in ("value", "jacobian"))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_host(size: int, handle: Array, x: Array) -> Array:
    return _called_back(_VALUE, (size,), handle, x)


@_on_host.defjvp
def _on_host_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    jacobian = _called_back(_JACOBIAN, (size, primals[1].size), *primals)
    return _called_back(_VALUE, (size,), *primals), jacobian @ tangents[1]
