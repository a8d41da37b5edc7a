"""A column of data that meets a flat array as long as itself, and broadcasts to a square.

That pairs each entry with every other, so a fit finds the mean. The square is taken for a mistake
only if nothing shows that it is meant: the function did not make the column itself, does not spell
out both axes, and returns or sums the square without its meeting a true matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Section

_RESHAPING = ("broadcast_in_dim", "reshape", "transpose")


class _Trait(NamedTuple):
    moves: bool = False  # with x
    is_made: bool = False  # its shape is the function's own doing
    side: int = 0  # of the doubtful square that it comes from


def check_broadcasts(name: str, section: Section, leaves: int, trace: Callable[[], Any]) -> None:
    """x is the first so many `leaves` of the inputs, and `trace` traces the function again."""
    if not jaxprs.has_shape(section, _is_square):
        return
    inputs = [_Trait(index < leaves) for index in range(len(section.invars))]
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


def _of_constant(_: Any) -> _Trait:
    return _Trait()


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _rule(equation: Equation, operands: list[_Trait]) -> Sequence[_Trait]:
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
    moves = any(trait.moves for trait in operands)
    if len(equation.outvars) != 1 or not all(hasattr(aval, "size") for aval in avals):
        return [_Trait(moves)] * len(equation.outvars)
    result, pairs = equation.outvars[0].aval, list(zip(operands, avals, strict=True))
    side = max((trait.side for trait in operands), default=0)
    if name in _RESHAPING:
        return [_Trait(moves, True, side)]
    alike = [trait.is_made for trait, aval in pairs if aval.shape == result.shape]
    is_made, is_product = bool(alike) and all(alike), name == "dot_general"
    if not side:
        n = result.shape[0] if _is_square(result.shape) and not is_product else -1
        has_row = any(aval.shape == (1, n) and trait.is_made for trait, aval in pairs)
        has_column = any(aval.shape == (n, 1) and not trait.is_made for trait, aval in pairs)
        return [_Trait(moves, is_made and not is_product, n if has_row and has_column else 0)]
    size = max(aval.size for trait, aval in pairs if trait.side)
    meets_a_matrix = any(a.size >= size > 1 and not (t.side or t.is_made) for t, a in pairs)
    is_summed = result.size == 1 and moves and (is_product or name == "reduce_sum")
    is_kept = (result.size == size and not is_product) or is_summed
    goes_on = name == "concatenate" or (is_kept and not meets_a_matrix)
    return [_Trait(moves, is_made, side if goes_on else 0)]
