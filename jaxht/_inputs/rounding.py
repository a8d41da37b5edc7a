"""Data in `args` that JAX's default of 32 bits would lose."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Section

CLUSTERED = 100  # times their spread from zero, values lose two of float32's seven digits
LOST = 1e-2  # of a result or a spread: with more error than this, two digits are not left
LARGE = 2**17  # from here on float32 has no second decimal, so a small spread is no mere noise
MAGNIFIED = 16 * 2.0**-23  # the largest relative error in the second run: enough ulps to show


def without_wrapping(leaf: Any) -> Any:
    """Integers that JAX would wrap around, as floats."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return leaf
    fits = np.array_equal(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), leaf)
    return leaf if fits else leaf.astype(np.float64)


def check_args(name: str, section: Section, args: Sequence[Any], example: Sequence[Any]) -> None:
    """Refuse clustered float64 data, such as timestamps, if the function needs their differences.

    Those that it centres are found by running its work on the data alone twice: as rounded,
    and with their rounding errors magnified. `example` has the shapes of one problem of a batch.
    """
    doubtful = [index for index, leaf in enumerate(args) if _is_doubtful(leaf)]
    used = jaxprs.used_by(section) if doubtful else set()
    inputs = section.invars[len(section.invars) - len(args) :]
    doubtful = [index for index in doubtful if inputs[index] in used]
    if not doubtful:
        return
    errors = {index: _error(args[index]) for index in doubtful}
    worst = max(np.max(np.abs(e) / np.fmax(np.abs(args[i]), 1e-30)) for i, e in errors.items())
    if not worst:
        return
    gain, rounded = MAGNIFIED / worst, list(map(_concrete, args))
    magnified = [a + (gain - 1) * errors[i] if i in errors else a for i, a in enumerate(rounded)]
    axes = [0 if np.ndim(a) > np.ndim(one) else None for a, one in zip(args, example, strict=True)]

    def loses_a_result(*runs: list[Any]) -> Any:
        pairs = zip(*(_results_of_data(section, data) for data in runs), strict=True)
        lost = [_mean_size(new - old) > gain * LOST * _mean_size(old) for old, new in pairs]
        return jnp.any(jnp.array(lost, bool))

    with jax.ensure_compile_time_eval(), jax.debug_nans(False), jax.debug_infs(False):
        is_lost = jax.vmap(loses_a_result, (axes, axes), axis_size=_batch_size(args, axes))
        if any(_has_collapsed(args[i]) for i in doubtful) or is_lost(rounded, magnified).any():
            size = max(np.nanmax(np.abs(args[index])) for index in doubtful)
            raise ValueError(
                f"args holds values near {size:.3g} whose differences float32 loses before {name} "
                "can use them. Centre them before the call, or set "
                'jax.config.update("jax_enable_x64", True).'
            )


def _batch_size(args: Sequence[Any], axes: list[Any]) -> int:
    return next((len(leaf) for leaf, axis in zip(args, axes, strict=True) if axis == 0), 1)


def _spreads(array: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """With the sizes beside them, along each axis: one column of a matrix may be timestamps."""
    ends = [(np.fmin.reduce(array, a), np.fmax.reduce(array, a)) for a in range(array.ndim)]
    with np.errstate(invalid="ignore"):
        return [(high - low, np.maximum(-low, high)) for low, high in ends]


def _is_doubtful(leaf: Any) -> bool:
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype != np.float64 or not leaf.size:
        return False
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return False
    if leaf.size == 1:  # which another may be taken from
        return bool(LARGE < np.abs(leaf).max() < np.inf)
    return any(np.any((s > 0) & (size > CLUSTERED * s)) for s, size in _spreads(np.asarray(leaf)))


def _has_collapsed(array: np.ndarray) -> bool:
    """Whether the rounding of large values hides their spread, so that no use can be trusted.

    Along one axis at least, all must be so: two entries of a short row may be close by chance.
    """
    errors = np.abs(_error(array))
    for axis, (spread, size) in enumerate(_spreads(np.asarray(array))):
        is_lost = (size > LARGE) & (spread > 0) & (np.fmax.reduce(errors, axis) > LOST * spread)
        if is_lost.any() if array.shape[axis] >= np.size(is_lost) else is_lost.all():
            return True
    return False


def _error(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(array - np.asarray(array, np.float32), posinf=0, neginf=0)


def _results_of_data(section: Section, data: list[Any]) -> list[Any]:
    """The floats that the function computes without x."""
    results: list[Any] = []

    def compute(equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if equation.effects or any(v is None for v in operands):
            return [None] * len(equation.outvars)
        outputs = jaxprs.bind(equation, operands)
        results.extend(v for v in outputs if jnp.issubdtype(v.dtype, jnp.floating) and v.size)
        return outputs

    unknown = [None] * (len(section.invars) - len(data))
    jaxprs.propagate(section, [*unknown, *data], compute, _concrete)
    return results


def _concrete(constant: Any) -> Any:
    return None if isinstance(constant, jax.core.Tracer) else constant


def _mean_size(values: Any) -> Any:
    return jnp.mean(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
