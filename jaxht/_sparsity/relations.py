"""Which entries of a linear primitive's result each entry of an operand can reach.

A relation is a list of boolean matrices from flat operand to flat result, applied in turn. Two
factors often take far fewer entries than their product, as for a sum that is then broadcast.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import lax
from scipy.sparse import csr_array

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation

Relation = list[csr_array]
Shape = Sequence[int]

MOST_ENTRIES = 40_000_000  # in any one matrix, which takes about a second and 200 MB


class TooDense(Exception):
    pass


class Operand(NamedTuple):
    shape: Shape
    exact: np.ndarray | None  # its value, if it is made of known integers or booleans
    mask: np.ndarray | None  # False where it is known to be zero, if that counts as structure


def check_size(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise TooDense


def numbered(shape: Shape) -> np.ndarray:
    check_size(math.prod(shape))
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def picking(sources: np.ndarray, size: int) -> csr_array:
    """Each result is the entry that `sources` names, or none where that is out of range."""
    sources = np.ravel(sources)
    is_taken = (sources >= 0) & (sources < size)
    starts = np.concatenate([[0], np.cumsum(is_taken)])
    taken = sources[is_taken]
    return csr_array((np.ones(taken.size, bool), taken, starts), (sources.size, size))


def _adding(targets: np.ndarray, size: int) -> csr_array:
    return picking(targets, size).T.tocsr()


def _groups(shape: Shape, axes: Sequence[int]) -> tuple[np.ndarray, int]:
    """One number for all entries that differ only along `axes`, and how many numbers there are."""
    kept = numbered([1 if axis in axes else length for axis, length in enumerate(shape)])
    return np.broadcast_to(kept, shape), kept.size


def blockwise(shape: Shape, result: Shape, batch_axes: int = 0) -> Relation:
    """Everything reaches everything, within each entry of the leading `batch_axes`."""
    sources, targets = (_groups(s, range(batch_axes, len(s))) for s in (shape, result))
    return [_adding(*sources), picking(*targets)]


def evaluated(equation: Equation, inputs: Sequence[Any]) -> list[np.ndarray]:
    """The equation's results. NumPy takes the commonest, for which XLA would compile each time."""
    name, params = equation.primitive.name, equation.params
    first: Any = inputs[0] if inputs else None
    shape = equation.outvars[0].aval.shape
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [np.reshape(first, shape)]
    if name == "broadcast_in_dim":
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(first, added), shape)]
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "pad" and np.all(np.array(params["padding_config"]) >= 0):
        padded, places = (
            np.full(shape, inputs[1]),
            zip(params["padding_config"], shape, strict=True),
        )
        padded[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in places)] = first
        return [padded]
    if name == "transpose":
        return [np.transpose(first, params["permutation"])]
    if name == "concatenate":
        return [np.concatenate(inputs, params["dimension"])]
    with jax.ensure_compile_time_eval():
        return [np.asarray(output) for output in jaxprs.bind(equation, inputs)]


Rule = Callable[[Equation, Sequence[Operand], int, int], Relation | None]


def relation(
    equation: Equation, operands: Sequence[Operand], source: int, target: int
) -> Relation | None:
    """From operand `source` to result `target`; None unless a rule knows this equation."""
    return _rule_for(equation)(equation, operands, source, target) if is_known(equation) else None


def _rule_for(equation: Equation) -> Any:
    return _RULES.get(equation.primitive.name.replace("-", "_"))


def is_known(equation: Equation) -> bool:
    """Whether it has a rule, no effect, and no parameter in use that the rule was not made for."""
    rule = _rule_for(equation)
    if rule is None or equation.effects:
        return False
    known = f"{_PARAMETERS[rule]} {_HARMLESS}".split()
    if equation.primitive.name in ("scatter-add", "scatter-sub"):  # else it is `.at[].apply`
        known.append("update_jaxpr")
    return all(name in known or _is_unset(value) for name, value in equation.params.items())


def _is_unset(parameter: Any) -> bool:
    return parameter is None or (isinstance(parameter, tuple) and not parameter)


def _result(equation: Equation, target: int = 0) -> Shape:
    return equation.outvars[target].aval.shape


def _entrywise(equation: Equation, operands: Sequence[Operand], source: int, _: int) -> Relation:
    name, shape, kept = equation.primitive.name, operands[source].shape, None
    if name == "mul":
        kept = operands[1 - source].mask
    elif name == "select_n" and operands[0].mask is not None and len(operands) == 3:
        kept = operands[0].mask == (source == 2)
    if kept is None and shape == _result(equation):
        return []
    sources = np.broadcast_to(numbered(shape), _result(equation))
    return [picking(sources if kept is None else np.where(kept, sources, -1), math.prod(shape))]


def _moved(equation: Equation, operands: Sequence[Operand], source: int, target: int) -> Relation:
    """A primitive that only moves data can move the entries' numbers instead."""
    inputs = [
        numbered(operand.shape) if index == source else np.full(operand.shape, -1, np.int32)
        for index, operand in enumerate(operands)
    ]
    return [picking(evaluated(equation, inputs)[target], inputs[source].size)]


def _summed(equation: Equation, operands: Sequence[Operand], *_: int) -> Relation:
    return [_adding(*_groups(operands[0].shape, equation.params["axes"]))]


def _along_axes(shape: Shape, relations: dict[int, Any]) -> csr_array:
    """The product of a relation for each axis; the identity for those not given."""
    parts = [relations.get(axis, scipy.sparse.eye_array(n)) for axis, n in enumerate(shape)]
    check_size(math.prod(part.nnz for part in parts))
    product = csr_array(np.ones((1, 1)))
    for part in parts:
        product = scipy.sparse.kron(product, part, "csr")
    return product.astype(bool)


def _accumulated(equation: Equation, operands: Sequence[Operand], *_: int) -> Relation:
    shape, axis = operands[0].shape, equation.params["axis"]
    check_size(shape[axis] * math.prod(shape) / 2)
    triangle = csr_array(np.tri(shape[axis], dtype=bool))
    return [_along_axes(shape, {axis: triangle.T if equation.params["reverse"] else triangle})]


def _contracted(equation: Equation, operands: Sequence[Operand], source: int, _: int) -> Relation:
    contracted, batched = equation.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With axes (batch, contracted, own)."""
        named = [*batched[side], *contracted[side]]
        own = [axis for axis in range(array.ndim) if axis not in named]
        groups = batched[side], contracted[side], own
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose(named + own).reshape(sizes)

    sources, other = arranged(numbered(operands[source].shape), source), operands[1 - source]
    mask = arranged(
        np.broadcast_to(True if other.mask is None else other.mask, other.shape), 1 - source
    )
    batches, _, own = sources.shape
    sides = (own, mask.shape[2]) if source == 0 else (mask.shape[2], own)
    targets = np.moveaxis(numbered([batches, *sides]), 1 + source, 2)  # (batch, other's, own)
    if other.mask is None:
        groups, count = _groups(sources.shape, [1])
        summed = _pairs(groups, sources, (count, sources.size))
        return [summed, _pairs(targets, _groups(targets.shape, [1])[0], (targets.size, count))]
    batch, inner, outer = np.nonzero(mask)
    check_size(batch.size * own)
    return [_pairs(targets[batch, outer], sources[batch, inner], (targets.size, sources.size))]


def _pairs(targets: np.ndarray, sources: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(targets.size, bool), (targets.ravel(), sources.ravel())), shape)


def _looked_up(
    shape: Shape, indices: Operand, numbers: lax.GatherDimensionNumbers, window: Shape, mode: Any
) -> Relation:
    """A gather. Where the indices are unknown, it may reach anywhere along their axes."""
    groups, count = _groups(shape, numbers.start_index_map if indices.exact is None else ())
    starts = np.zeros(indices.shape, np.int32) if indices.exact is None else indices.exact
    mode = mode if mode == lax.GatherScatterMode.FILL_OR_DROP else "clip"
    with jax.ensure_compile_time_eval():
        found = lax.gather(groups, starts, numbers, tuple(window), mode=mode, fill_value=-1)
    return [_adding(groups, count)] * (indices.exact is None) + [picking(np.asarray(found), count)]


def _gathered(equation: Equation, operands: Sequence[Operand], *_: int) -> Relation:
    numbers, window, mode = (
        equation.params[k] for k in ("dimension_numbers", "slice_sizes", "mode")
    )
    return _looked_up(operands[0].shape, operands[1], numbers, window, mode)


def _written(read: Relation, source: int, is_overwritten: bool) -> Relation:
    """Updates go where a gather would read, and the first operand shows through elsewhere."""
    if source:
        return [factor.T.tocsr() for factor in reversed(read)]
    if not is_overwritten:
        return []
    sources = numbered(read[0].shape[1:])
    sources[read[0].indices] = -1
    return [picking(sources, sources.size)]


def _scattered(equation: Equation, operands: Sequence[Operand], source: int, _: int) -> Relation:
    (shape, *_rest), indices, updates = operands
    given, mode = equation.params["dimension_numbers"], equation.params["mode"]
    is_overwritten = equation.primitive.name == "scatter" and indices.exact is not None
    if source == 0:
        if not is_overwritten:
            return []
        mode = lax.GatherScatterMode.FILL_OR_DROP  # only these writes are certain
    lengths = iter(updates.shape[axis] for axis in given.update_window_dims)
    single = (*given.inserted_window_dims, *given.operand_batching_dims)
    window = [1 if axis in single else next(lengths) for axis in range(len(shape))]
    read = _looked_up(shape, indices, lax.GatherDimensionNumbers(*given), window, mode)
    return _written(read, source, is_overwritten)


def _window(shape: Shape, starts: Sequence[Operand], window: Shape) -> Relation:
    unknown = [axis for axis, start in enumerate(starts) if start.exact is None]
    groups, count = _groups(shape, unknown)
    firsts = [
        0 if start.exact is None else int(np.clip(int(start.exact), 0, length - size))
        for start, length, size in zip(starts, shape, window, strict=True)
    ]
    found = groups[tuple(slice(i, i + size) for i, size in zip(firsts, window, strict=True))]
    return [_adding(groups, count)] * bool(unknown) + [picking(found, count)]


def _sliced(equation: Equation, operands: Sequence[Operand], *_: int) -> Relation:
    return _window(operands[0].shape, operands[1:], _result(equation))


def _updated(equation: Equation, operands: Sequence[Operand], source: int, _: int) -> Relation:
    read = _window(operands[0].shape, operands[2:], operands[1].shape)
    return _written(read, source, is_overwritten=len(read) == 1)


def _stencil(
    lengths: tuple[int, int], taps: int, stride: int, low: int, spread: int, tap_spread: int
) -> csr_array:
    """One axis of a window that slides over an input which is spread out, then padded by `low`."""
    targets, offsets = np.indices((lengths[0], taps))
    sources, between = np.divmod(targets * stride + offsets * tap_spread - low, spread)
    is_read = (between == 0) & (sources >= 0) & (sources < lengths[1])
    return _pairs(targets[is_read], sources[is_read], lengths)


def _convolved(
    equation: Equation, operands: Sequence[Operand], source: int, _: int
) -> Relation | None:
    params = equation.params
    if source or params["batch_group_count"] > 1:
        return None
    sources, taps, targets = (
        numbered(shape).transpose(order)  # to (batch, feature, space...)
        for shape, order in zip(
            (operands[0].shape, operands[1].shape, _result(equation)),
            params["dimension_numbers"],
            strict=True,
        )
    )
    groups = params["feature_group_count"]
    features = np.ones((targets.shape[1] // groups, sources.shape[1] // groups))
    axes = {1: scipy.sparse.kron(scipy.sparse.eye_array(groups), features, "csr")}
    for axis in range(2, sources.ndim):
        stride, (low, _high), spread, tap_spread = (
            params[name][axis - 2]
            for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
        )
        lengths = targets.shape[axis], sources.shape[axis]
        axes[axis] = _stencil(lengths, taps.shape[axis], stride, low, spread, tap_spread)
    slid = _along_axes(sources.shape, axes)
    return [picking(sources, sources.size), slid, _adding(targets, targets.size)]


def _solved(equation: Equation, operands: Sequence[Operand], source: int, _: int) -> Relation:
    return blockwise(operands[source].shape, _result(equation), len(_result(equation)) - 2)


def _transformed(equation: Equation, operands: Sequence[Operand], *_: int) -> Relation:
    shape = operands[0].shape
    return blockwise(shape, _result(equation), len(shape) - len(equation.params["fft_lengths"]))


MOVES = (
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
_ENTRYWISE = (
    "add add_any sub neg mul div select_n convert_element_type copy real imag complex conj name "
    "reduce_precision sharding_constraint"
)
_RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES.split(), _moved),
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(("scatter", "scatter_add", "scatter_sub"), _scattered),
    "reduce_sum": _summed,
    "cumsum": _accumulated,
    "dot_general": _contracted,
    "gather": _gathered,
    "dynamic_slice": _sliced,
    "dynamic_update_slice": _updated,
    "conv_general_dilated": _convolved,
    "triangular_solve": _solved,
    "fft": _transformed,
}
_PARAMETERS: dict[Rule, str] = {
    _moved: (
        "axis broadcast_dimensions dimension dimensions limit_indices new_sizes padding_config "
        "permutation reps shape sizes start_indices strides"
    ),
    _entrywise: "context_mesh exponent_bits layout mantissa_bits name unconstrained_dims",
    _scattered: "dimension_numbers indices_are_sorted mode unique_indices",
    _summed: "axes",
    _accumulated: "axis reverse",
    _contracted: "dimension_numbers",
    _gathered: "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    _sliced: "slice_sizes",
    _updated: "",
    _convolved: (
        "batch_group_count dimension_numbers feature_group_count lhs_dilation padding "
        "rhs_dilation window_strides"
    ),
    _solved: "conjugate_a left_side lower transpose_a unit_diagonal",
    _transformed: "fft_lengths fft_type",
}
# These say where a result is kept and how it is rounded.
_HARMLESS = (
    "input_dtype new_dtype out_dtype out_sharding precision preferred_element_type sharding "
    "weak_type"
)
