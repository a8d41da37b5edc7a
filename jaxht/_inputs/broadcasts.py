"""A column of data that meets a flat array as long as itself, and broadcasts to a square.

That pairs each entry with every other, so a fit finds the mean. The square is taken for a mistake
only if nothing shows that it is meant: the function does not spell out both axes, and returns or
sums the square without its meeting a true matrix. A column of the function's own making is doubted
only where a model meets data; and one that `[:, None]` makes on the spot, only in least squares.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Section

_RESHAPING = ("broadcast_in_dim", "reshape", "transpose")
_SUMMING = "add", "sub", "neg", "reduce_sum", "dot_general", "concatenate", "convert_element_type"
_QUADRATIC = *_SUMMING, "mul", "div", "square", "integer_pow", "sqrt"


class _Trait(NamedTuple):
    moves: bool = False  # with x
    has_data: bool = False  # it depends on an array other than x
    is_made: bool = False  # its shape is the function's own doing
    is_spelt: bool = False  # it has just been given an axis, or is the square of one that had
    side: int = 0  # of the doubtful square that it comes from


def check_broadcasts(name: str, section: Section, leaves: int, trace: Callable[[], Any]) -> None:
    """x is the first so many `leaves` of the inputs, and `trace` traces the function again."""
    if not jaxprs.has_shape(section, _is_square):
        return
    inputs = [_Trait(True)] * leaves + [_of_constant(v.aval) for v in section.invars[leaves:]]
    side = max((t.side for t in jaxprs.propagate(section, inputs, _rule, _of_constant)), default=0)
    if not side:
        return
    try:
        with jax.numpy_rank_promotion("raise"):
            trace()
    except ValueError:
        raise ValueError(
            f"{name} combines arrays of shapes ({side},) and ({side}, 1), which broadcast to "
            f"({side}, {side}). Flatten the column with .ravel(); or if every pair is meant, give "
            "each flat array its second axis, as in row[None, :]."
        ) from None


def _of_constant(value: Any) -> _Trait:
    return _Trait(has_data=getattr(value, "size", 1) > 1)


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _rule(equation: Equation, operands: list[_Trait]) -> Sequence[_Trait]:
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
    found = _Trait(any(t.moves for t in operands), any(t.has_data for t in operands))
    if len(equation.outvars) != 1 or not all(hasattr(aval, "size") for aval in avals):
        return [found] * len(equation.outvars)
    result, pairs = equation.outvars[0].aval, list(zip(operands, avals, strict=True))
    square = max(operands, key=lambda trait: trait.side, default=found)
    if name in _RESHAPING:
        is_spelt = square.is_spelt if square.side else name == "broadcast_in_dim"
        return [square._replace(is_made=True, is_spelt=is_spelt)]
    alike = [trait.is_made for trait, aval in pairs if aval.shape == result.shape]
    is_product = name == "dot_general"
    found = found._replace(is_made=bool(alike) and all(alike) and not is_product)
    if not square.side:
        n = result.shape[0] if _is_square(result.shape) and not is_product else -1
        row, column = ({a.shape: t for t, a in pairs}.get(shape) for shape in ((1, n), (n, 1)))
        if row and column and row.is_made and (not column.is_made or _is_fit(row, column)):
            return [found._replace(is_spelt=column.is_spelt, side=n)]
        return [found._replace(has_data=found.has_data or name == "iota")]
    size = max(aval.size for trait, aval in pairs if trait.side)
    meets_a_matrix = any(a.size >= size > 1 and not (t.side or t.is_made) for t, a in pairs)
    is_summed = result.size == 1 and found.moves and (is_product or name == "reduce_sum")
    is_kept = (result.size == size and not is_product) or is_summed
    goes_on = name == "concatenate" or (is_kept and not meets_a_matrix)
    if not goes_on or (square.is_spelt and name not in _QUADRATIC):
        return [found]
    return [found._replace(is_spelt=square.is_spelt, side=square.side)]


def _is_fit(one: _Trait, other: _Trait) -> bool:
    """Whether one is a model of data, and the other is data alone."""
    return one.has_data and other.has_data and one.moves != other.moves
