"""Checking the arguments of `minimize`, and sorting them into data and program."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._parts import gains, trees
from jaxht._parts.box import Box, read_bounds, split_bounds
from jaxht._parts.normalisers import check_normaliser
from jaxht._parts.result import Multipliers, Result
from jaxht._parts.trees import PyTree

METHODS = (None, "accelerated_tuner", "high_order_tuner")


class Inputs(NamedTuple):
    """The arguments that may change between calls without a new compilation."""

    x0: PyTree
    args: tuple[Any, ...]  # with None where `Recipe.constants` has the leaf
    box: Box
    tol: Any
    feasibility_tol: Any
    max_steps: Any
    gamma: Any
    beta: Any
    normaliser: Any
    nu0: PyTree
    multipliers: Multipliers | None


class Recipe(NamedTuple):
    """The arguments that select a compiled program."""

    fun: Callable[..., Any]
    eq: Callable[..., Any] | None
    ineq: Callable[..., Any] | None
    normaliser: Callable[..., Any] | str | None
    constants: tuple[tuple[type, Hashable], ...]
    has_bounds: bool
    method: str | None
    gain: str
    history: int


def read_arguments(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    method: str | None = None,
    tol: Any = None,
    max_steps: Any = None,
    *,
    gamma: Any = None,
    beta: Any = None,
    normaliser: Any = None,
    gain: str = "coordinate",
    nu0: PyTree = None,
    feasibility_tol: Any = None,
    history: bool | int = False,
    **unknown: Any,
) -> tuple[Recipe, Inputs]:
    """Check all that does not depend on shapes, which a batch has only after it is mapped."""
    if unknown:
        raise TypeError(f"{next(iter(unknown))} is not an option of minimize")
    for name, function in (("fun", fun), ("eq", eq), ("ineq", ineq)):
        if not callable(function) and (name == "fun" or function is not None):
            raise TypeError(f"{name} must be a function of (x, *args), not {function!r}")
    _check_method(method, gamma=gamma, beta=beta, normaliser=normaliser, nu0=nu0, gain=gain)
    multipliers = None
    if isinstance(x0, Result):
        x0, multipliers = x0.x, x0.multipliers
    x0 = trees.read_floats(x0, "x0")
    if not trees.is_traced(x0) and not all(np.isfinite(v).all() for v in jax.tree.leaves(x0)):
        raise ValueError("x0 contains NaN or an infinity")
    dtype = trees.working_dtype(x0)

    if max_steps is None:
        is_newton = method is None and (eq is not None or ineq is not None)
        max_steps = 1000 if is_newton else 10_000
    gains.check_number("max_steps", max_steps, lambda n: (n >= 0) & (n % 1 == 0), "a count")
    if tol is not None:
        gains.check_number("tol", tol, lambda t: t >= 0, "zero or more")
    if feasibility_tol is not None:
        gains.check_number("feasibility_tol", feasibility_tol, gains.is_positive, "positive")

    def number(value: Any, dtype: Any = dtype) -> Any:
        return None if value is None else _strongly_typed(value, dtype)

    data, constants = _split_args(args if isinstance(args, tuple) else (args,), dtype)
    is_constant = not (callable(normaliser) or isinstance(normaliser, str))
    has_bounds = any(side is not None for side in split_bounds(bounds))
    recipe = Recipe(
        fun, eq, ineq, None if is_constant else normaliser, constants, has_bounds, method, gain,
        _history_rows(history, max_steps),
    )  # fmt: skip
    inputs = Inputs(
        x0=x0,
        args=data,
        box=read_bounds(bounds, x0),
        tol=number(tol),
        feasibility_tol=number(feasibility_tol),
        max_steps=number(
            max_steps if trees.is_traced(max_steps) else min(max_steps, 2**31 - 1), np.int32
        ),
        gamma=number(gamma),
        beta=number(beta),
        normaliser=number(normaliser) if is_constant else None,
        nu0=None if nu0 is None else trees.read_floats(nu0, "nu0"),
        multipliers=multipliers if eq is not None or ineq is not None else None,
    )
    return recipe, inputs


def _check_method(method: Any, gain: str, **tuner_options: Any) -> None:
    if not isinstance(method, str | None) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    gains.check_gain(gain)
    if method != "high_order_tuner":
        given = [name for name, value in tuner_options.items() if value is not None]
        if given or gain != "coordinate":
            raise ValueError(f"{(given or ['gain'])[0]} needs method='high_order_tuner'")
        return
    if tuner_options["gamma"] is None or tuner_options["beta"] is None:
        raise ValueError("method='high_order_tuner' needs gamma and beta")
    gains.check_gamma(tuner_options["gamma"])
    gains.check_beta(tuner_options["beta"])
    check_normaliser(tuner_options["normaliser"], ("hessian", "lanczos"))


def _history_rows(history: Any, max_steps: Any) -> int:
    if history is True:
        if trees.is_traced(max_steps):
            raise ValueError("history=True needs a fixed max_steps; pass history=<rows> instead")
        return int(max_steps) + 1
    if not isinstance(history, int | np.integer) or history < 0:
        raise ValueError(f"history must be True, False or a number of rows, not {history!r}")
    return int(history)


def _strongly_typed(value: Any, dtype: Any) -> Any:
    """Python numbers and arrays must look the same to `jit`, or each mix would compile anew."""
    return (jnp if isinstance(value, jax.Array) else np).asarray(value, dtype)


def _split_args(args: tuple[Any, ...], dtype: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Arrays and floats are data; integers, strings and the like select the program."""
    leaves, structure = jax.tree.flatten(args, is_leaf=lambda leaf: leaf is None)
    data, constants = [], []
    for leaf in leaves:
        is_weak = type(leaf) is float or (
            getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating)
        )
        if is_weak or isinstance(leaf, jax.Array | np.ndarray | np.generic):
            data.append(_strongly_typed(leaf, dtype) if is_weak else leaf)
        elif isinstance(leaf, Hashable):
            data.append(None)
            constants.append((type(leaf), leaf))
        else:
            raise TypeError(f"args holds a {type(leaf).__name__}: convert it to an array")
    return jax.tree.unflatten(structure, data), tuple(constants)
