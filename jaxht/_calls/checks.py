"""Errors that name the argument, for numbers and options."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxht._jax.trees import is_traced
from jaxht._tuner.gains import is_fraction, is_positive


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


def check_gain(gain: Any) -> None:
    if gain not in ("coordinate", "scalar"):
        raise ValueError(f"gain must be 'coordinate' or 'scalar', not {gain!r}")


def check_normaliser(normaliser: Any, names: tuple[str, ...]) -> None:
    if isinstance(normaliser, str):
        if normaliser not in names:
            raise ValueError(
                f"normaliser must be a number, a function or one of {names}, not {normaliser!r}"
            )
    elif normaliser is not None and not callable(normaliser):
        check_number("normaliser", normaliser, is_positive, "positive and finite")
