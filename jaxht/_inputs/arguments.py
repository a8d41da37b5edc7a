"""Checking the arguments of `minimize`, and sorting them into data and program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._inputs import checks, complex_residuals, normalisers
from jaxht._inputs.bounds import read_bounds
from jaxht._inputs.canonical_form import Forms, Given, canonicalise
from jaxht._inputs.pandas.stand_ins import StandIn
from jaxht._inputs.rounding import without_wrapping
from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box
from jaxht._problem.fit import LOSSES
from jaxht._problem.result import Multipliers
from jaxht._solve.slices import Watch
from jaxht._tuner.gains import is_positive

METHODS = (None, "accelerated_tuner", "high_order_tuner")
HESSIANS = (None, "exact", "quasi_newton")
_FOR_SCIPY = "To keep SciPy's call, use scipy.optimize.minimize(..., method=jaxht.scipy_method)."


class Inputs(NamedTuple):
    """The arguments that may change between calls without a new compilation."""

    x0: PyTree
    args: tuple[Any, ...]  # with None where `Request.fixed_args` has the leaf
    box: Box
    tol: Any = None
    feasibility_tol: Any = None
    max_steps: Any = None
    gamma: Any = None
    beta: Any = None
    normaliser: Any = None
    nu0: PyTree = None
    multipliers: Multipliers | None = None
    f_scale: Any = None
    smoothing: Any = None
    constants: Any = None  # what the functions close over, once they are traced


class Settings(NamedTuple):
    """The options that are compiled in."""

    has_bounds: bool = False
    method: str | None = None
    gain: str = "coordinate"
    curvature: str | None = None  # a normaliser given by name
    history: int = 0
    verbose: bool = False
    hessian: str | None = None
    loss: str | None = None  # with one, `fun` returns residuals
    covariance: bool = False
    is_smoothed: bool = False


class Request(NamedTuple):
    """The arguments that are not data."""

    fun: Callable[..., Any]
    settings: Settings
    fixed_args: tuple[Any, ...] = ()
    eq: Callable[..., Any] | None = None
    ineq: Callable[..., Any] | None = None
    normaliser: Callable[..., Any] | None = None
    aux: Callable[..., Any] | None = None

    def call(self, name: str, x: PyTree, data: tuple[Any, ...]) -> PyTree:
        fixed = iter(self.fixed_args)
        args = jax.tree.map(lambda a: next(fixed) if a is None else a, data, is_leaf=_is_none)
        return getattr(self, name)(x, *args)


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
    constraints: Any = (),
    has_aux: bool = False,
    verbose: bool = False,
    hessian: str | None = None,
    loss: str | None = None,
    f_scale: Any = None,
    covariance: bool = False,
    smoothing: Any = None,
    in_axes: tuple[Any, Any, Any] = (None, None, None),
    **unknown: Any,
) -> tuple[Request, Inputs, Forms]:
    """Check all that does not depend on shapes, which a batch has only after it is mapped."""
    refuse_scipy_keywords(unknown)
    if unknown:
        raise TypeError(f"{next(iter(unknown))} is not an option of minimize or least_squares")
    _check_method(method, gamma=gamma, beta=beta, normaliser=normaliser, nu0=nu0, gain=gain)
    checks.check_choice("hessian", hessian, HESSIANS)
    if hessian is not None and method is not None:
        raise ValueError(f"hessian needs method=None; method={method!r} does not use one")
    checks.check_choice("loss", loss, (*LOSSES, None))
    if f_scale is not None and loss is None:
        raise ValueError("f_scale needs a loss")
    f_scale = 1 if f_scale is None else f_scale
    for name, flag in {"covariance": covariance, "has_aux": has_aux, "verbose": verbose}.items():
        if not isinstance(flag, int | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")
    if not isinstance(normaliser, str | None) and not normalisers.is_single(normaliser):
        of_x = normaliser if normalisers.is_function(normaliser, x0) else None
        normaliser = of_x or functools.partial(_constant, normaliser)
    optional = {"eq": eq, "ineq": ineq, "normaliser": normaliser if callable(normaliser) else None}
    fun = checks.named_rows("residuals", fun, has_aux) if loss else fun
    functions = {"fun": fun} | {name: f for name, f in optional.items() if f is not None}
    given = Given(functions, x0, args if isinstance(args, tuple) else (args,), bounds, nu0)
    given, forms = canonicalise(given, constraints, has_aux, in_axes)
    functions, x0, args, bounds, nu0, multipliers = given
    if of_x := functions.get("normaliser"):
        functions["normaliser"] = lambda x, *args: normalisers.flat(of_x(x, *args), x)
    if loss:
        functions["fun"] = complex_residuals.as_real(functions["fun"])
    if not trees.is_traced(x0) and not all(np.isfinite(v).all() for v in jax.tree.leaves(x0)):
        raise ValueError("x0 contains NaN or an infinity")
    dtype = trees.working_dtype(x0)

    def number(name: str, value: Any, holds: Any = None, wanted: str = "") -> Any:
        if value is not None and holds:
            checks.check_number(name, value, holds, wanted)
        return None if value is None else _strongly_typed(value, dtype)

    has_bounds = any(side is not None for side in bounds)
    smoothing = number("smoothing", smoothing, is_smoothing, "zero or more, and finite")
    is_none = not trees.is_traced(smoothing) and not smoothing
    if is_none or not (has_bounds or "ineq" in functions):
        smoothing = None
    elif method is not None or covariance:
        raise ValueError("smoothing needs method=None and covariance=False")
    is_interior = smoothing is not None or {"eq", "ineq"} & functions.keys()
    if max_steps is None:
        max_steps = 1000 if method is None and is_interior else 10_000
    checks.check_number("max_steps", max_steps, lambda n: (n >= 0) & (n % 1 == 0), "a count")
    most_steps = max_steps if trees.is_traced(max_steps) else min(max_steps, 2**31 - 1)
    data, fixed_args = split_args(args, dtype)
    rows = _history_rows(history, max_steps)
    curvature = normaliser if isinstance(normaliser, str) else None
    flags = bool(covariance), smoothing is not None
    settings = Settings(
        has_bounds, method, gain, curvature, rows, bool(verbose), hessian, loss, *flags
    )
    inputs = Inputs(
        x0=x0,
        args=data,
        box=read_bounds(bounds, x0),
        tol=number("tol", tol, lambda t: t >= 0, "zero or more"),
        feasibility_tol=number("feasibility_tol", feasibility_tol, is_positive, "positive"),
        max_steps=_strongly_typed(most_steps, np.int32),
        gamma=number("gamma", gamma),
        beta=number("beta", beta),
        normaliser=number("normaliser", None if callable(normaliser) or curvature else normaliser),
        nu0=nu0,
        multipliers=multipliers,
        f_scale=loss and number("f_scale", f_scale, is_positive, "positive and finite"),
        smoothing=smoothing,
    )
    return Request(fixed_args=fixed_args, settings=settings, **functions), inputs, forms


def _constant(value: Any, *_: Any) -> Any:
    return value


def is_smoothing(value: Any) -> Any:
    return (value >= 0) & (value < np.inf)


def refuse_scipy_keywords(keywords: dict[str, Any]) -> None:
    for name in ("jac", "hess", "hessp", "options"):
        if name in keywords:
            raise TypeError(f"{name} is SciPy's, and not an option of minimize. {_FOR_SCIPY}")


def read_watch(callback: Any, max_seconds: Any) -> Watch:
    if callback is not None:
        checks.named("callback", callback)
    if max_seconds is None:
        return Watch(callback)
    if trees.is_traced(max_seconds):
        refuse_time_limit(Watch(None, max_seconds))
    checks.check_number("max_seconds", max_seconds, lambda seconds: seconds >= 0, "zero or more")
    return Watch(callback, float(max_seconds))


def refuse_time_limit(watch: Watch) -> None:
    if watch.max_seconds is not None:
        raise ValueError(
            "max_seconds cannot be used under jit, vmap or grad, where no clock can stop a solve. "
            "Use max_steps."
        )


def _check_method(method: Any, gain: str, **tuner_options: Any) -> None:
    checks.check_choice("method", method, METHODS, f". For any of SciPy's, use None. {_FOR_SCIPY}")
    checks.check_gain(gain)
    if method != "high_order_tuner":
        given = [name for name, value in tuner_options.items() if value is not None]
        if given or gain != "coordinate":
            raise ValueError(f"{(given or ['gain'])[0]} needs method='high_order_tuner'")
        return
    if tuner_options["gamma"] is None or tuner_options["beta"] is None:
        raise ValueError("method='high_order_tuner' needs gamma and beta")
    checks.check_gamma(tuner_options["gamma"])
    checks.check_beta(tuner_options["beta"])
    normalisers.check_normaliser(tuner_options["normaliser"], ("hessian", "lanczos"))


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


def split_args(args: tuple[Any, ...], dtype: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Arrays and floats are data; integers and other objects reach the functions as they are."""

    def read(name: str, leaf: Any) -> Any:
        if isinstance(leaf, StandIn):
            return None
        if type(leaf) is float:  # rounded only once `rounding` has seen it
            return np.asarray(leaf, None if dtype == jnp.result_type(float) else dtype)
        if getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return _strongly_typed(leaf, dtype)
        if isinstance(leaf, np.ma.MaskedArray):
            raise TypeError(f"{name} is a masked array: pass only the entries that are not masked")
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "mMOSU":
            hint = ", as in (t - t[0]) / np.timedelta64(1, 's')" * (leaf.dtype.kind in "mM")
            raise TypeError(f"{name} holds {leaf.dtype}: convert it to numbers{hint}")
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return without_wrapping(leaf)
        if hasattr(type(leaf), "__array__") and type(leaf).__hash__ is None:
            raise TypeError(f"{name} is a {type(leaf).__name__}: convert it to an array")
        return None

    leaves = checks.named_leaves(args, _is_none)
    data = [read(*pair) for pair in leaves]
    fixed = tuple(leaf for (_, leaf), datum in zip(leaves, data, strict=True) if datum is None)
    return jax.tree.unflatten(jax.tree.structure(args, _is_none), data), fixed


def _is_none(leaf: Any) -> bool:
    return leaf is None
