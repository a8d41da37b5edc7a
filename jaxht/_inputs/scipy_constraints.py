"""SciPy's constraints as rows of `eq` and `ineq`, and those rows' multipliers as theirs."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxht._inputs import checks
from jaxht._inputs.key_order import check_order, typed_paths
from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._problem.box import is_valid
from jaxht._problem.result import Multipliers

Function = Callable[..., Any]
_LIMITS = {"eq": (0, 0), "ineq": (0, np.inf)}
_SIGNS = 1, 1, -1  # of a value in its rows: an equality, a lower limit and an upper one


class Constraint(NamedTuple):
    """`lower <= values(x) <= upper`. Limits and masks are scalars, or have an entry a value."""

    values: Callable[[PyTree], Array]
    lower: Any
    upper: Any
    masks: tuple[np.ndarray, ...]  # which values have a row of each kind, in the order of _SIGNS

    def equalities(self, x: PyTree) -> Array | None:
        is_equal = self.masks[0]
        return _picked(self.values(x) - self.lower, is_equal) if is_equal.any() else None

    def inequalities(self, x: PyTree) -> tuple[Array | None, Array | None]:
        if not np.any(self.masks[1:]):
            return None, None
        values = self.values(x)
        above, below = _over(values, self.lower), _over(-values, -self.upper)
        return _picked(above, self.masks[1]), _picked(below, self.masks[2])

    def multiplier(self, *of_rows: Any) -> Array | None:
        """NumPy does this where it can, since each operation of JAX's would compile."""
        xp: Any = jnp if trees.is_traced(of_rows) else np
        terms = []
        for mask, sign, y in zip(self.masks, _SIGNS, of_rows, strict=True):
            if y is not None:
                spread = xp.asarray(y)[..., np.cumsum(mask) - 1 if mask.ndim else slice(None)]
                terms.append(xp.where(np.broadcast_to(mask, spread.shape), sign * spread, 0))
        return jnp.asarray(sum(terms)) if terms else None

    def of_rows(self, multiplier: Any) -> list[Any]:
        """The inverse of `multiplier`."""
        xp: Any = jnp if trees.is_traced(multiplier) else np
        y = xp.asarray(0.0 if multiplier is None else multiplier)
        return list(map(_picked, (y, xp.maximum(y, 0), xp.maximum(-y, 0)), self.masks))

    def fits(self, multiplier: Any) -> bool:
        if multiplier is None:
            return not np.any(self.masks)
        return self.masks[0].shape in ((), np.shape(multiplier)[-1:])


def _picked(values: Any, mask: np.ndarray) -> Any:
    return None if not mask.any() else values if mask.all() else values[..., np.flatnonzero(mask)]


def _over(values: Array, limit: Any) -> Array:
    """A traced limit always has a row, which is slack if the limit turns out to be infinite."""
    slack = values - limit
    return jnp.where(limit == -np.inf, 1, slack) if trees.is_traced(limit) else slack


def joined(constraints: Sequence[Constraint], own: dict[str, Function]) -> dict[str, Function]:
    """An `eq` and an `ineq` that return the user's own rows, and a list of the constraints'."""

    def call(name: str, rows: Function, x: PyTree, *args: Any) -> Any:
        return own[name](x, *args) if name in own else None, [rows(one, x) for one in constraints]

    own, kinds = dict(own), {"eq": Constraint.equalities, "ineq": Constraint.inequalities}
    return {name: functools.partial(call, name, rows) for name, rows in kinds.items()}


def by_constraint(constraints: Sequence[Constraint], found: Multipliers) -> Multipliers:
    """From multipliers shaped like the outputs of `joined`."""
    (eq, equal), (ineq, limited) = found.eq, found.ineq
    own = [c.multiplier(y, *z) for c, y, z in zip(constraints, equal, limited, strict=True)]
    return Multipliers(found.bounds, eq, ineq, constraints=own)


def by_row(constraints: Sequence[Constraint], warm: Multipliers) -> Multipliers | None:
    """The inverse of `by_constraint`; None for the multipliers of other constraints."""
    given = warm.constraints or []
    if len(given) != len(constraints) or not all(map(Constraint.fits, constraints, given)):
        return None
    rows = list(map(Constraint.of_rows, constraints, given))
    equal, limited = [row[0] for row in rows], [row[1:] for row in rows]
    return Multipliers(warm.bounds, (warm.eq, equal), (warm.ineq, limited))


class Statement(NamedTuple):
    """A constraint in any of SciPy's forms: `limits` on `function(x, *args)`, or `matrix @ x`."""

    name: str
    limits: tuple[Any, ...]
    function: Any = None
    args: tuple[Any, ...] = ()
    matrix: Any = None
    jac: Any = None  # only SciPy's own call uses it


def statements(given: Any) -> list[Statement]:
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        return [] if given is None else [_statement("constraints", given)]
    return [_statement(f"constraints[{index}]", one) for index, one in enumerate(given)]


def _statement(name: str, given: Any) -> Statement:
    has_limits = hasattr(given, "lb") and hasattr(given, "ub")
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if has_limits and hasattr(given, "A"):
        return Statement(name, (given.lb, given.ub), matrix=given.A)
    if has_limits and hasattr(given, "fun"):
        function = checks.named_constraint(name, given.fun)
        return Statement(name, (given.lb, given.ub), function, jac=getattr(given, "jac", None))
    raise TypeError(
        f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}. "
        "Pass a bare function as eq or ineq."
    )


def read_constraint(statement: Statement, dtype: Any, typed: list[str]) -> Constraint:
    """`typed` has the leaves of x0 in the order in which the user wrote them."""
    name, limits, function, args, *_ = statement
    function = function or functools.partial(_product, statement, dtype, typed)
    lower, upper = (_limit(name, limit) for limit in limits)
    masks = _masks(name, lower, upper, limits[0] is limits[1])

    def values(x: PyTree) -> Array:
        output = function(x, *args)
        checks.check_real(name, output)
        flat = trees.flatten(output, dtype)
        if masks[0].shape not in ((), flat.shape):
            raise ValueError(f"{name} has {flat.size} values, but {masks[0].size} limits")
        for order in (typed_paths(output), typed):  # a dict that is mapped from x comes sorted
            check_order(name, None, (lower, upper), output, order)
        return flat

    with np.errstate(over="ignore"):
        return Constraint(values, lower.astype(dtype), upper.astype(dtype), masks)


def _from_dict(name: str, given: Mapping[str, Any]) -> Statement:
    """As in SciPy other keys are ignored, but not one that must have been meant for `args`."""
    misspelt = [key for key in given if str(key).lower() in ("arg", "args")]
    if misspelt and "args" not in given:
        raise ValueError(f"{name} has the key {misspelt[0]!r}; write 'args'")
    limits = _LIMITS.get(str(given.get("type")).lower())
    if limits is None:
        raise ValueError(f"{name} must have the type 'eq' or 'ineq', not {given.get('type')!r}")
    function, args = checks.named_constraint(name, given.get("fun")), given.get("args", ())
    if not np.iterable(args):  # SciPy calls fun(x, *args), whatever args is
        raise TypeError(f"The args of {name} must be a sequence. For one, write 'args': (value,).")
    return Statement(name, limits, function, tuple(args), jac=given.get("jac"))


def _product(statement: Statement, dtype: Any, typed: list[str], x: PyTree) -> Array:
    name, matrix = statement.name, statement.matrix
    x = jax.tree.map(lambda leaf: leaf if trees.is_inexact(leaf) else None, x)
    vector = trees.flatten(x, dtype)
    if matrix.shape[1] != vector.size:
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but x has {vector.size} entries")
    check_order(name, matrix, statement.limits, x, typed)
    if not scipy.sparse.issparse(matrix):
        return jnp.matmul(matrix.astype(dtype), vector)
    entries = matrix.tocoo()
    terms = entries.data.astype(dtype) * vector[entries.col]
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])


def _limit(name: str, limit: Any) -> Any:
    try:
        array = (jnp if trees.is_traced(limit) else np).asarray(limit, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must have real numbers as limits, not {limit!r}") from error
    return array.reshape(() if array.size == 1 else -1)


def _masks(name: str, lower: Any, upper: Any, is_one_object: bool) -> tuple[np.ndarray, ...]:
    """Traced limits are known to be equal only if they are one object."""
    if () not in (lower.shape, upper.shape) and lower.shape != upper.shape:
        raise ValueError(f"{name} has {lower.size} lower limits, but {upper.size} upper ones")
    most = np.finfo(float).max
    low = np.full(lower.shape, -most) if trees.is_traced(lower) else lower
    high = np.full(upper.shape, most) if trees.is_traced(upper) else upper
    if not np.all(is_valid(low, high)):
        raise ValueError(f"{name} must have lb <= ub, with an infinity for no limit, and no NaN")
    is_equal = (low == high) | is_one_object
    masks = is_equal, ~is_equal & (low > -np.inf), ~is_equal & (high < np.inf)
    return tuple(map(np.asarray, masks))
