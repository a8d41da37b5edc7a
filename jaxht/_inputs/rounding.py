"""Data in `args` that JAX's default of 32 bits would lose.

What a function computes from the data alone is computed at both widths, and compared where it
meets x. So it does not matter how the data are stored, and what is never read is never refused.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxht._inputs.checks import named_leaves
from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Section
from jaxht._jax.trees import PyTree, is_traced

LOST = 1e-2  # of a size or a spread: with more error than this, two digits are not left
LARGE = 2**21  # from here on float32 has no first decimal, so what it merges are no mere ties
NOISE = 1e-13  # of a size: what float64's own rounding leaves of a zero
_WIDE = {np.dtype(f"{kind}4"): np.dtype(f"{kind}8") for kind in "fiu"}
_NARROW = {wide: narrow for narrow, wide in _WIDE.items()}
# At a tie, or in a sum of centred data, the two widths differ and neither is the right one.
_ARBITRARY = "floor", "ceil", "round", "sign", "rem", "reduce_sum"


class _Data(NamedTuple):
    narrow: Any
    wide: Any = None  # None if nothing can have been lost
    names: frozenset[str] = frozenset()  # of the arguments that it may have been lost from

    @classmethod
    def of(cls, narrow: np.ndarray, wide: np.ndarray, names: frozenset[str]) -> "_Data":
        """An integer may yet overflow, and a large float cancel."""
        is_safe = wide.dtype.kind not in "iu" and _size(wide) < LARGE
        is_kept = is_safe and np.allclose(narrow, wide, NOISE, 0, equal_nan=True)
        return cls(narrow) if is_kept else cls(narrow, wide, names)


def without_wrapping(leaf: Any) -> Any:
    """Integers that JAX would wrap around, as floats."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return leaf
    fits = np.array_equal(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), leaf)
    return leaf if fits else leaf.astype(np.float64)


def check_args(name: str, section: Section, args: PyTree, example: PyTree) -> None:
    """`example` has the shapes of one problem of a batch."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return

    def check(values: Sequence[Any], is_lost: Callable[..., Any] = _is_lost) -> None:
        for data in values:
            if data and data.names and data.wide.size and is_lost(data.narrow, data.wide):
                raise ValueError(
                    f"What {name} computes from {', '.join(sorted(data.names)[:3])} is lost in "
                    "JAX's 32 bits. Before the call, centre timestamps, number IDs from 0 and make "
                    'floats of large integers; or set jax.config.update("jax_enable_x64", True).'
                )

    def rule(equation: Equation, operands: list[Any]) -> Sequence[Any]:
        results: list[Any] = [None] * len(equation.outvars)
        unfollowed = operands
        if all(operands) and jaxprs.is_arithmetic(equation):
            with contextlib.suppress(TypeError, ValueError, NameError):  # keys, bits, collectives
                results, unfollowed = _at_both_widths(equation, operands)
        check(unfollowed)
        check(results, _has_overflowed)
        return results

    pairs = zip(named_leaves(args), jax.tree.leaves(example), strict=True)
    leaves = [(path, leaf, leaf.ndim > one.ndim) for (path, leaf), one in pairs]
    mapped = [leaf for _, leaf, is_mapped in leaves if is_mapped and _is_narrowed(leaf)]
    if not any(_is_narrowed(leaf) for _, leaf, _ in leaves):
        return
    with np.errstate(all="ignore"):
        for row in {row for leaf in mapped for row in _most_at_risk(leaf)} or {0}:
            data = [_read(path, a[row] if is_mapped else a) for path, a, is_mapped in leaves]
            if any(one and one.names for one in data):
                inputs = [None] * (len(section.invars) - len(data)) + data
                check(jaxprs.propagate(section, inputs, rule, lambda value: _read("", value)))


def _is_narrowed(leaf: Any) -> bool:
    """A single modest float is a setting, with no differences to lose."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype not in _NARROW or not leaf.size:
        return False
    return leaf.size > 1 or leaf.dtype.kind != "f" or abs(leaf.item()) >= LARGE


def _read(name: str, leaf: Any) -> _Data | None:
    if name and _is_narrowed(leaf):
        return _Data.of(np.asarray(leaf, _NARROW[leaf.dtype]), np.asarray(leaf), frozenset([name]))
    return None if is_traced(leaf) else _Data(leaf)


def _most_at_risk(batch: np.ndarray) -> list[Any]:
    """The problems with the largest values, and with the most clustered."""
    rows = np.nan_to_num(batch.reshape(len(batch), -1), posinf=0, neginf=0)
    sizes, spreads = abs(rows).max(1), np.ptp(rows, 1)
    return [sizes.argmax(), np.where(spreads > NOISE * sizes, sizes / spreads, 0).argmax()]


def _at_both_widths(equation: Equation, operands: list[_Data]) -> tuple[list[_Data], list[_Data]]:
    """Its results; and its operands, if what they have lost is followed no further."""
    narrow = jaxprs.computed(equation, [data.narrow for data in operands], {})
    name = equation.primitive.name
    names = frozenset().union(*(data.names for data in operands))
    floats = [data.wide for data in operands if data.names and data.wide.dtype.kind == "f"]
    size = max(map(_size, floats), default=0)
    is_arbitrary = name in _ARBITRARY or narrow[0].dtype.kind != "f" or narrow[0].size == 1
    if not names or (floats and size < LARGE and is_arbitrary):
        return list(map(_Data, narrow)), operands
    wide = jaxprs.computed(equation, [d.wide if d.names else d.narrow for d in operands], _WIDE)
    if floats and name in ("add", "sub"):  # constant data may cancel a rounded copy of themselves
        left = abs(wide[0]) if size >= LARGE else _along(np.ptp, wide[0])
        wide = [np.where(left <= NOISE * size, narrow[0], wide[0])]
    return [_Data.of(*pair, names) for pair in zip(narrow, wide, strict=True)], []


def _has_overflowed(narrow: np.ndarray, wide: np.ndarray) -> bool:
    return narrow.dtype.kind in "iu" and not np.array_equal(wide, wide.astype(narrow.dtype))


def _is_lost(narrow: np.ndarray, wide: np.ndarray) -> bool:
    """Large values that are used as they are may be timestamps, so they must keep their spread."""
    wide = wide.astype(np.result_type(wide, np.float64))
    error = np.where(np.isfinite(wide), np.nan_to_num(abs(narrow - wide), nan=np.inf), 0)
    size = _along(np.mean, np.nan_to_num(abs(wide), posinf=0))
    is_lost = _along(np.mean, error) > LOST * size + np.finfo(np.float32).tiny
    spread = _along(np.fmax.reduce, wide.real) - _along(np.fmin.reduce, wide.real)
    is_clustered = (size >= LARGE) & (spread > NOISE * size)
    return bool(np.any(is_lost | (is_clustered & (_along(np.max, error) > LOST * spread))))


def _along(reduce: Any, values: np.ndarray) -> np.ndarray:
    """Along the longest axis, since one column of a matrix may be timestamps."""
    axis = np.argmax(values.shape) if values.ndim else None
    return reduce(values, axis, keepdims=True)


def _size(values: np.ndarray) -> float:
    return float(np.max(abs(values), initial=0, where=np.isfinite(values)))
