"""Which functions of SciPy's call may be traced, and whether a trace still stands for its function.

Tracing can change a meaning: it clamps indices, freezes counters and random numbers, and takes the
wrong branch of an `except`. It also leaves a tracer wherever the function keeps something.
"""

import functools
import gc
import operator
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._inputs.host.differences import SIGNIFICANT, Differences
from jaxht._inputs.host.functions import ROOM, HostFunction, generic_move
from jaxht._inputs.host.noise import generic
from jaxht._jax import jaxprs, modes, trees
from jaxht._problem.box import Box

ROUNDING = 100  # in eps, of x and of the values: a trace and a call sum in different orders
SLOPE_AGREEMENT = 1e-2  # a derivative that is stopped or rounded away is off by far more


class Trace:
    """A function's jaxpr, made under the caller's JAX settings."""

    def __init__(self, host: HostFunction, x: np.ndarray) -> None:
        self._host, self._largest = host, np.zeros(1)
        host.calls += 1
        self._jaxpr = jax.make_jaxpr(host.function)(x)
        self._dtype = self._jaxpr.in_avals[0].dtype
        self._jacobian = jax.jit(functools.partial(_jacobian, self))
        self._eps = float(np.finfo(np.float32 if host.is_single else np.float64).eps)

    def __call__(self, x: Any) -> Array:
        outputs = jaxprs.evaluate(*jaxprs.opened(self._jaxpr), jnp.asarray(x, self._dtype))
        return trees.flatten(outputs, self._dtype)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._jacobian(x.astype(self._dtype)), np.float64)

    def agrees_at(self, x: np.ndarray, value: Any) -> bool:
        """Whether its `value` is that of a call, to within the rounding of both and of x."""
        called, traced = self._host.value(x), np.asarray(value, np.float64)
        self._largest = np.fmax(self._largest, abs(called))
        allowed = self._eps**0.5 * abs(called) + ROUNDING * self._eps * self._largest
        if not np.isfinite(called).all():
            return np.array_equal(np.isfinite(traced), np.isfinite(called))
        if np.all(abs(traced - called) <= allowed):
            return True
        for seed in (0, 1):  # twice, since the terms of one move may cancel
            moved = x * (1 + ROUNDING * self._eps * (4 * generic(x.size, seed) - 3))
            allowed += abs(np.asarray(self(np.clip(moved, *self._host.box))) - traced)
        return bool(np.all(abs(traced - called) <= allowed))

    def slope(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        x, move = x.astype(self._dtype), move.astype(self._dtype)
        return np.ravel(_jacobian(lambda at: self(x + at * move), jnp.zeros(1, self._dtype)))


def _jacobian(function: Any, x: Array) -> Array:
    forward, reverse = modes.has_forward_mode, modes.has_reverse_mode
    is_forward = forward(function, x) if x.size == 1 else not reverse(function, x)
    return (jax.jacfwd if is_forward else jax.jacrev)(function)(x)


def trace_of(host: HostFunction, x0: np.ndarray) -> Trace | None:
    """If the function is plainly JAX's: given a NumPy array it returns a JAX array, the same one
    each time, and keeps nothing. The trace must then have its value and its slope."""
    if not host.differences or not host.returns_jax:
        return None
    first, move = host.value(x0), generic_move(x0, host.box)
    x, before = x0 + move, list(_reachable(host.given))
    value = host.evaluate(x)
    is_repeatable = np.array_equal(value, host.evaluate(x))
    after = list(_reachable(host.given))
    if not is_repeatable or len(before) != len(after) or not all(map(operator.is_, before, after)):
        return None
    try:
        trace = Trace(host, x)
        slope = trace.slope(x, move)
    except Exception:  # it has just run on NumPy's numbers, so the tracer is the cause
        return None
    if not trace.agrees_at(x, trace(x)) or not np.isfinite([slope, value]).all():
        return None
    if np.all(abs(value - first - slope) < SLOPE_AGREEMENT * abs(slope)):
        return trace
    # Curvature or rounding may explain the mismatch, so a difference with a chosen step decides.
    ray = Box(np.zeros(1), np.full(1, ROOM - 1.0))
    line = Differences(lambda at: host.evaluate(x + at * move), ray)
    (parabola,) = line.parabolas(np.zeros(1), value)
    allowed = SLOPE_AGREEMENT * abs(slope) + SIGNIFICANT * line.noise / line.steps
    return trace if np.all(abs(parabola.slope - slope) <= allowed) else None


def _reachable(root: Any) -> Iterator[Any]:
    """The objects that a function could keep something in, and what they hold."""
    waiting, seen = [root], set()
    while waiting:
        yield (one := waiting.pop())
        if id(one) in seen or isinstance(one, types.ModuleType) or _is_opaque(type(one).__module__):
            continue
        seen.add(id(one))
        if not isinstance(one, types.FunctionType):
            waiting += gc.get_referents(one)
        else:
            waiting += [one.__closure__, one.__defaults__, one.__kwdefaults__, vars(one)]
            if not _is_opaque(one.__globals__.get("__name__")):
                waiting += map(one.__globals__.get, _names(one.__code__))


def _is_opaque(module: Any) -> bool:
    """JAX's caches and those of `isinstance` change at any time, and hold nothing of the user's."""
    return str(module).partition(".")[0] in ("jax", "jaxlib", "_abc")


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
