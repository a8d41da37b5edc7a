"""Errors that name the argument, for numbers, options and functions."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._jax.trees import is_traced
from jaxht._tuner.gains import is_fraction, is_positive

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_X_AND_ARGS = "x, then each entry of its args if that is a tuple"


def named(name: str, function: Any, gets: str = _X_AND_ARGS) -> Callable[..., Any]:
    """The function, with an error that names it if JAX cannot trace it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")

    def call(*args: Any, **keywords: Any) -> Any:
        try:
            return returned(name, function(*args, **keywords))
        except OverflowError as error:
            raise OverflowError(
                f"{name} uses a number, from args or elsewhere, that is too large: {error}. "
                "Write a large integer as a float."
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            # NumPy raises a ValueError of its own where JAX has refused to give it a number.
            cause = error.__cause__ if type(error) is ValueError else error
            if not isinstance(cause, _NEEDS_A_VALUE):
                if not _accepts(function, args, keywords):
                    error.add_note(f"{name} gets {gets}.")
                raise
            own = getattr(function, "__name__", type(function).__name__)
            raise TypeError(
                f"{name} ({own}) cannot be traced by JAX. Write it with jax.numpy in place of "
                "NumPy or math, and with jnp.where in place of if, min and max. Wrap other code in "
                "jax.pure_callback, with a jax.custom_vjp for its gradient."
            ) from cause

    return call


def returned(name: str, output: Any) -> Any:
    if output is None:
        raise TypeError(f"{name} returns None. Is a return missing?")
    return output


def named_leaves(args: Any, is_leaf: Any = None) -> list[tuple[str, Any]]:
    """Beside a module's fixed leaves, `args` is a named tuple whose fields are the names."""
    prefix, pairs = "args" * (not hasattr(args, "x0")), jax.tree.leaves_with_path(args, is_leaf)
    return [((prefix + jax.tree_util.keystr(path)).lstrip("."), leaf) for path, leaf in pairs]


def _accepts(function: Callable[..., Any], args: Any, keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*args, **keywords)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature
    return True


def named_rows(name: str, function: Any, has_aux: bool = False) -> Callable[..., Any]:
    """The same, for a function in whose pytree of values a None would vanish."""
    function = named(name, function)

    def call(x: Any, *args: Any) -> Any:
        output = function(x, *args)
        rows = output[0] if has_aux and isinstance(output, tuple | list) and output else output
        # A tree that is mapped from x has None wherever x has.
        if _holds_none(returned(name, rows)) and not _holds_none(x):
            raise TypeError(f"{name} returns None among its values. Leave it out, or use [].")
        return output

    return call


def _holds_none(tree: Any) -> bool:
    return any(leaf is None for leaf in jax.tree.leaves(tree, lambda node: node is None))


def named_constraint(name: str, function: Any) -> Callable[..., Any]:
    """The same, for a function whose False would pass for a constraint that holds."""
    if isinstance(function, list | tuple):
        raise TypeError(f"{name} must be one function, which may return a list of values")
    function = named_rows(name, function)

    def call(*args: Any) -> Any:
        output = function(*args)
        if any(dtype in (bool, np.bool_) for dtype in _dtypes(output)):
            raise TypeError(
                f"{name} returns booleans. Return a - b for a == b or a >= b, and b - a for a <= b."
            )
        return output

    return call


def _dtypes(output: Any) -> list[Any]:
    return [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(output)]


def check_real(name: str, output: Any) -> None:
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in _dtypes(output)):
        raise TypeError(f"{name} returns complex numbers; it must be real")


def check_choice(name: str, value: Any, choices: tuple[Any, ...], hint: str = "") -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}{hint}")


def check_number(name: str, value: Any, holds: Any, wanted: str, ndim: int = 0) -> None:
    """Raise unless `value` is real, has `ndim` axes and, where it is not traced, `holds`."""
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    is_real = jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)
    if not is_real or array.ndim != ndim:
        kind = "a real number" if ndim == 0 else "a list of real numbers"
        raise TypeError(f"{name} must be {kind}, not {value!r}")
    if not is_traced(array) and not np.all(holds(array)):
        raise ValueError(f"{name} must be {wanted}, not {value}")


def check_gamma(gamma: Any, ndim: int = 0) -> None:
    check_number("gamma", gamma, is_positive, "positive and finite", ndim)


def check_beta(beta: Any, ndim: int = 0) -> None:
    check_number("beta", beta, is_fraction, "in (0, 1]", ndim)


def check_scheduled(check: Callable[[Any], None], gain: Any) -> None:
    """A schedule may touch 0, and `optax.inject_hyperparams` passes its values as JAX arrays."""
    is_zero = isinstance(gain, jax.Array) and not is_traced(gain) and not gain.ndim and gain == 0
    if not callable(gain) and not is_zero:
        check(gain)


def check_gain(gain: Any) -> None:
    check_choice("gain", gain, ("coordinate", "scalar"))
