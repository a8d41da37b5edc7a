"""A small cache of compiled programs, so that a repeated solve is traced once."""

import collections
import dis
import functools
import itertools
import threading
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxht._front.arguments import Recipe
from jaxht._parts.trees import is_traced

_KEPT = 32
_DEPTH = 3


class Program:
    """A jitted function, and the values that the user's functions had captured when it was traced.

    `jax.jit` alone would go on solving the old problem after a global or closed-over value changed.
    """

    def __init__(self, recipe: Recipe, compiled: Any) -> None:
        self._functions = (recipe.fun, recipe.eq, recipe.ineq, recipe.normaliser)
        self._compiled = compiled
        self._seen = self._captured()

    def _captured(self) -> list[Any]:
        return [value for function in self._functions for value in _captured(function, _DEPTH)]

    def holds_tracers(self) -> bool:
        return is_traced(self._seen)

    def is_current(self) -> bool:
        now = self._captured()
        return len(now) == len(self._seen) and all(map(_is_same, now, self._seen))

    def __enter__(self) -> Any:
        return self._compiled

    def __exit__(self, *_: object) -> None:
        self._seen = self._captured()  # tracing may itself change a value, such as a counter


_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.Lock()


def program_for(build: Callable[..., Any], recipe: Recipe, *static: Hashable) -> Program:
    """The cached `build(recipe, *static)`. The oldest are dropped, with their memory."""
    key = (build, tuple(part if _is_hashable(part) else id(part) for part in recipe), static)
    with _lock:
        program = _programs.pop(key, None)
        if program is None or not program.is_current():
            program = Program(recipe, build(recipe, *static))
        if not program.holds_tracers():  # it could not be reused, and would leak them
            _programs[key] = program
        while len(_programs) > _KEPT:
            _programs.popitem(last=False)
    return program


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _is_same(new: Any, old: Any) -> bool:
    return new is old or (type(new) is type(old) and np.isscalar(new) and bool(new == old))


def _captured(value: Any, depth: int) -> Iterator[Any]:
    """The numbers, arrays and functions that `value` can reach in a few hops."""
    if np.isscalar(value) or isinstance(value, jax.Array | np.ndarray):
        yield value
    elif depth >= 0:
        if isinstance(value, types.FunctionType):
            yield value
        for reached in _neighbours(value):
            yield from _captured(reached, depth - 1)


def _neighbours(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "numpy", "optax"):
            return []
        reached = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        for cell in value.__closure__ or ():
            try:
                reached.append(cell.cell_contents)
            except ValueError:  # a variable that is not assigned yet
                continue
        return reached
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        members = list(value.values() if isinstance(value, dict) else value)
        return members if len(members) <= 64 else []
    if isinstance(value, types.ModuleType | type):
        return []
    return list(getattr(value, "__dict__", {}).values())[:64]


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = [_global_names(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return tuple(itertools.chain(own, *inner))
