"""Reading a user's bounds, and rounding so that their dtypes stay inside them exactly."""

import functools
from collections.abc import Iterable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._inputs.pandas.tables import is_table
from jaxht._inputs.tree_prefixes import spread
from jaxht._jax.trees import PyTree, is_numbers, is_traced, widest_dtype
from jaxht._problem.box import Box, is_valid


def split_bounds(bounds: Any) -> Box:
    """The two sides of `bounds`. Two (min, max) pairs are refused, since they look like sides."""
    if bounds is None or isinstance(bounds, Box):
        return bounds or Box(None, None)
    is_matrix = getattr(bounds, "ndim", 0) == 2 and bounds.shape[1] == 2
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [bounds.lb, bounds.ub]
    elif (is_matrix or isinstance(bounds, tuple | list)) and len(bounds) == 2:
        if is_matrix or _may_be_two_pairs(bounds):
            raise ValueError(
                f"bounds={bounds!r} could be (lower, upper) or two (min, max) pairs. Write "
                "bounds=(np.array([lower0, lower1]), np.array([upper0, upper1])), or "
                "bounds=iter([(min0, max0), (min1, max1)])."
            )
        return Box(*bounds)
    elif is_matrix:
        sides = [getattr(bounds, "iloc", bounds)[:, side] for side in (0, 1)]
    else:
        sides = _sides_of_pairs(bounds)
    # As in SciPy, one pair serves for all variables.
    return Box(*(side[0] if _is_single(side) else side for side in sides))


def _sides_of_pairs(bounds: Any) -> list[Any]:
    pairs = [tuple(p) if _is_ordered(p) else () for p in bounds] if _is_ordered(bounds) else []
    if not pairs or not all(len(pair) == 2 and all(map(_is_limit, pair)) for pair in pairs):
        raise ValueError(
            "bounds must be a tuple (lower, upper), or an iterable of (min, max) pairs that has "
            "not been used up"
        )
    flat = [[v.reshape(()) if getattr(v, "ndim", 0) else v for v in pair] for pair in pairs]
    sides = list(map(list, zip(*flat, strict=True)))
    if is_table(bounds):  # a Series of pairs keeps its labels
        return [type(bounds)(side, bounds.index, dtype=object) for side in sides]
    return sides


def _is_ordered(value: Any) -> bool:
    if type(value) in (tuple, list):  # the usual pair, spared the slow abstract classes
        return True
    is_iterable = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return is_iterable and not isinstance(value, str | bytes | Mapping | Set)


def _is_limit(value: Any) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "shape", None) in ((), (1,))


def _is_single(side: Any) -> bool:
    """A table is left as it is, for its label to be checked."""
    return not is_table(side) and ((len(side),) if type(side) is list else np.shape(side)) == (1,)


def _may_be_two_pairs(bounds: Any) -> bool:
    """A tuple of lists or arrays is two sides, unless its lists make better sense as pairs."""

    def is_pair(entry: Any) -> bool:
        if not isinstance(entry, tuple | list):
            return getattr(entry, "shape", None) == (2,)
        return len(entry) == 2 and all(map(_is_limit, entry))

    if not all(map(is_pair, bounds)):
        return False
    if isinstance(bounds, list) or tuple in map(type, bounds):
        return True
    if not all(map(is_numbers, bounds)):
        return False
    limits = np.array(bounds, float)  # with NaN for None
    return bool(np.any(limits[0] == limits[1]) and not np.any(limits[:, 0] >= limits[:, 1]))


def read_bounds(bounds: Any, point: PyTree) -> Box:
    """Bounds with the structure and dtypes of `point`; leaves are not yet broadcast."""
    lower, upper = split_bounds(bounds)
    leaves, structure = jax.tree.flatten(point)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    if {type(lower), type(upper)} <= {type(None), int, float}:
        pairs = [_read_numbers(lower, upper, dtype) for dtype in dtypes]
    else:
        sides = _arrays(lower, point, -np.inf), _arrays(upper, point, np.inf)
        pairs = [_round_inward(*entry) for entry in zip(*sides, dtypes, strict=True)]
    return Box(*(jax.tree.unflatten(structure, [pair[i] for pair in pairs]) for i in (0, 1)))


@functools.lru_cache
def _read_numbers(lower: float | None, upper: float | None, dtype: Any) -> tuple[Any, Any]:
    """Cached, since NumPy takes longer over two numbers than a small solve takes."""
    return _round_inward(_as_array(lower, -np.inf), _as_array(upper, np.inf), dtype)


def broadcast_box(box: Box, point: PyTree) -> Box:
    def broadcast(side: Array, leaf: Array) -> Array:
        try:
            return jnp.broadcast_to(side, jnp.shape(leaf))
        except (TypeError, ValueError):
            given, wanted = jnp.shape(side), jnp.shape(leaf)
            message = f"bounds of shape {given} do not fit variables of shape {wanted}"
            raise ValueError(message) from None

    return Box(*(jax.tree.map(broadcast, side, point) for side in box))


def _arrays(side: Any, point: PyTree, missing: float) -> list[Any]:
    """One for each leaf of `point`. A part that serves many leaves is converted once."""
    parts = spread("bounds", side, point)
    arrays = {key: _as_array(p, missing) for key, p in {id(p): p for p in parts}.items()}
    return [arrays[id(part)] for part in parts]


def _as_array(side: Any, missing: float) -> Any:
    if not is_traced(side) and not isinstance(side, jax.Array):
        side = np.asarray(side)
        if side.dtype == object:
            side = np.array(np.where(np.equal(side, np.array(None)), missing, side).tolist())
    elif isinstance(side, list | tuple):
        side = jnp.asarray([missing if entry is None else entry for entry in side])
    if not (jnp.issubdtype(side.dtype, jnp.floating) or jnp.issubdtype(side.dtype, jnp.integer)):
        raise TypeError(f"bounds must hold real numbers, not {side.dtype}")
    return side


def _round_inward(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """Cast to the leaf's dtype so that the cast box lies within the given one."""
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        message = f"bounds differ in shape: lower is {lower.shape} and upper is {upper.shape}"
        raise ValueError(message) from None
    least = -np.inf if is_traced(lower) else np.asarray(lower, np.float64)
    most = np.inf if is_traced(upper) else np.asarray(upper, np.float64)
    if np.isnan(least).any() or np.isnan(most).any():
        raise ValueError("bounds contain NaN; use None or an infinity for no bound")
    if not np.all(is_valid(least, most)):
        raise ValueError("bounds leave no room: each lower bound must be at most its upper bound")
    low, high = _cast_toward(lower, dtype, np.inf), _cast_toward(upper, dtype, -np.inf)
    if low is lower and high is upper:
        return low, high
    xp: Any = jnp if is_traced((lower, upper)) else np
    nearest = lower.astype(dtype)
    # A fixed variable, or a gap that holds no number of this dtype, takes the nearest one.
    crossed = xp.greater(*xp.broadcast_arrays(low, high))
    if xp is np and not crossed.any():
        return low, high
    wide = jnp.result_type(float) if xp is jnp else np.float64
    crossed &= xp.less_equal(*xp.broadcast_arrays(lower.astype(wide), upper.astype(wide)))
    return xp.where(crossed, nearest, low), xp.where(crossed, nearest, high)


def _cast_toward(side: Any, dtype: np.dtype, direction: float) -> Any:
    if side.dtype == dtype and not getattr(side, "weak_type", False):
        return side
    if not is_traced(side):
        exact = np.asarray(side, np.float64)
        with np.errstate(over="ignore"):
            rounded = exact.astype(dtype)
        outside = (np.less if direction > 0 else np.greater)(rounded.astype(np.float64), exact)
        return np.where(outside, np.nextafter(rounded, np.asarray(direction, dtype)), rounded)
    wide = jnp.result_type(float)
    given, nearest = side.astype(wide), jnp.asarray(side, dtype)
    stored = _stored(nearest, wide)
    return _nudge(nearest, stored < given if direction > 0 else stored > given, direction)


def _stored(value: Array, wide: Any) -> Array:
    """`value` as it will be stored: XLA may otherwise carry extra digits of narrow floats."""
    info = jnp.finfo(value.dtype)
    return lax.reduce_precision(value.astype(wide), info.nexp, info.nmant)


def _nudge(value: Array, where: Array, direction: float) -> Array:
    """Move to the next float in `direction`, leaving derivatives as they are."""
    frozen = lax.stop_gradient(value)
    return value + jnp.where(where, jnp.nextafter(frozen, direction) - frozen, 0)


def after_update(param: Array, update: Array) -> Array:
    """What `optax.apply_updates` will store, in at least float32."""
    wide = widest_dtype([param.dtype, update.dtype])
    total = param.astype(wide) + _stored(update, wide)
    return _stored(total.astype(param.dtype), wide)


def update_into(param: Array, target: Array, lower: Array, upper: Array, dtype: Any) -> Array:
    """`target - param` in `dtype`, nudged so that adding it to `param` cannot round out of the box.

    From afar, the box may lie between the sums with two neighbouring floats. The update then stops
    short of it, since a loss that is defined at the start and in the box may not be beyond it.
    """
    wide = widest_dtype([target.dtype, dtype])
    start, target, lower, upper = (x.astype(wide) for x in (param, target, lower, upper))

    def is_beyond(update: Array) -> tuple[Array, Array]:
        landing = after_update(param, update).astype(wide)
        return landing < lower, landing > upper

    update = (target - start).astype(dtype)
    is_below, is_above = is_beyond(update)
    nudged = _nudge(_nudge(update, is_below, np.inf), is_above, -np.inf)
    is_below, is_above = is_beyond(nudged)
    return jnp.where((is_below & (start > upper)) | (is_above & (start < lower)), update, nudged)
