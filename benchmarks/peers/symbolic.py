"""A JAX function as a casadi expression, so IPOPT gets the same model and exact derivatives."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import jax
import numpy as np
import scipy.sparse

from jaxht._jax import jaxprs
from jaxht._sparsity import relations

# A value is a NumPy array, or a casadi column that holds an array's entries in order.
ENTRYWISE = {
    **{
        name: getattr(casadi, name)
        for name in (
            "sin",
            "cos",
            "tan",
            "exp",
            "log",
            "sqrt",
            "tanh",
            "sinh",
            "cosh",
            "atan",
            "sign",
        )
    },
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "gt", "ge")
    },
    "div": operator.truediv,
    "abs": casadi.fabs,
    "square": lambda x: x * x,
    "convert_element_type": lambda x: x,
    "copy": lambda x: x,
    "select_n": lambda which, no, yes: casadi.if_else(which, yes, no),
}


def expression(function: Callable[[Any], Any], x: casadi.SX) -> casadi.SX:
    return casadi.SX(_column(_run(jax.make_jaxpr(function)(np.zeros(x.numel())), [x])[0]))


def _column(value: Any) -> Any:
    return value if isinstance(value, casadi.SX) else casadi.DM(np.ravel(value).astype(float))


def _times(matrix: Any, value: Any) -> Any:
    return casadi.densify(casadi.DM(scipy.sparse.csc_matrix(matrix, dtype=float)) @ _column(value))


def _at(value: Any, places: np.ndarray) -> Any:
    return _column(value)[places.ravel().tolist(), 0]


def _run(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr, consts = jaxprs.opened(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val, atom.aval.dtype) if jaxprs.is_literal(atom) else values[atom]

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    if not any(isinstance(value, casadi.SX) for value in inputs):
        return [np.asarray(result) for result in jaxprs.bind(equation, inputs)]
    if called := jaxprs.callee(equation):
        return _run(called[0], inputs)
    if name == "scan":
        return _scan(equation, inputs)
    if name == "dot_general":
        return [_dot(equation, inputs, shapes)]
    if name == "conv_general_dilated" and not isinstance(inputs[1], casadi.SX):
        matrix = jax.jacobian(lambda x: jaxprs.bind(equation, [x, inputs[1]])[0].ravel())
        return [_times(matrix(np.zeros(shapes[0])).reshape(-1, math.prod(shapes[0])), inputs[0])]
    if name == "integer_pow":
        return [inputs[0] ** equation.params["y"]]
    if name in ENTRYWISE:
        result = equation.outvars[0].aval.shape
        places = [np.broadcast_to(relations.numbered(shape), result) for shape in shapes]
        return [ENTRYWISE[name](*map(_at, inputs, places))]
    return [_moved_and_summed(equation, inputs, k) for k in range(len(equation.outvars))]


def _moved_and_summed(equation: Any, inputs: list[Any], target: int) -> Any:
    """With known indices, the relations of these primitives are their matrices."""
    is_data = [np.issubdtype(atom.aval.dtype, np.floating) for atom in equation.invars]
    operands = [
        relations.Operand(atom.aval.shape, None if data else np.asarray(value), None)
        for atom, value, data in zip(equation.invars, inputs, is_data, strict=True)
    ]
    total = casadi.SX.zeros(equation.outvars[target].aval.size)
    for source in np.flatnonzero(is_data):
        term, factors = (
            _column(inputs[source]),
            relations.relation(equation, operands, source, target),
        )
        if factors is None:
            raise NotImplementedError(equation.primitive.name)
        for factor in factors:
            term = _times(factor, term)
        total += term
    return total


def _dot(equation: Any, inputs: list[Any], shapes: list[Any]) -> Any:
    contracted, batched = equation.params["dimension_numbers"]
    places = []
    for shape, inner, batch in zip(shapes, contracted, batched, strict=True):
        own = [axis for axis in range(len(shape)) if axis not in (*inner, *batch)]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, own, inner)]
        places.append(relations.numbered(shape).transpose([*batch, *own, *inner]).reshape(sizes))
    left, right = np.broadcast_arrays(places[0][:, :, None], places[1][:, None])
    terms = _at(inputs[0], left) * _at(inputs[1], right)
    return casadi.sum1(casadi.reshape(terms, left.shape[-1], -1)).T


def _scan(equation: Any, inputs: list[Any]) -> list[Any]:
    """The body becomes a function, which is called for each step."""
    (shared, carried), length = jaxprs.scan_operands(equation), equation.params["length"]
    body = equation.params["jaxpr"]
    symbols = [casadi.SX.sym("s", var.aval.size) for var in jaxprs.opened(body)[0].invars]
    step = casadi.Function("step", symbols, [casadi.SX(_column(r)) for r in _run(body, symbols)])
    columns = [casadi.SX(_column(value)) for value in inputs]
    carry, outputs = columns[shared : shared + carried], []
    rows = [casadi.vertsplit(c, c.numel() // length) for c in columns[shared + carried :]]
    assert not equation.params["reverse"]
    for index in range(length):
        results = step.call([*columns[:shared], *carry, *(row[index] for row in rows)])
        carry = results[:carried]
        outputs.append(results[carried:])
    return [*carry, *(casadi.vertcat(*parts) for parts in zip(*outputs, strict=True))]
