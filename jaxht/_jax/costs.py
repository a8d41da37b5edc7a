"""Estimating from a jaxpr what it costs to run and to compile."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Jaxpr

LEAST_WORK = 10  # of any operation, since starting one takes longer than that many entries
WHILE_PASSES = 100  # a guess, as for an adaptive or an iterative solver
# Operations inside `while` loops. An adaptive ODE solver has several times as many, and its second
# derivative takes seconds to compile at each call site.
LONG_LOOP = 100
LONG_TRACE = 1000  # operations anywhere, as in a recurrence that Python has unrolled
# A function of this much work takes longer than a solver's step. With this much for each variable
# too, it is a simulation or a pass over data, and each product with its Hessian is another.
COSTLY_WORK, COSTLY_PER_VARIABLE = 200_000, 100
_FACTORISATIONS = frozenset(["cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd"])


class Cost(NamedTuple):
    work: float  # in multiplications
    operations: int
    looped: int  # of those, the ones inside `while` loops

    @property
    def has_long_loop(self) -> bool:
        return self.looped >= LONG_LOOP

    @property
    def is_long(self) -> bool:
        """Whether its second derivative would be slow to compile."""
        return self.has_long_loop or self.operations >= LONG_TRACE

    def is_high(self, variables: int) -> bool:
        return self.is_long or self.work >= max(COSTLY_WORK, COSTLY_PER_VARIABLE * variables)


def _total(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(sum, zip(Cost(0, 0, 0), *costs, strict=True)))


@jaxprs.once_for_each
def cost_of(jaxpr: Jaxpr) -> Cost:
    return cost_of_equations(jaxprs.opened(jaxpr)[0].eqns)


def cost_of_equations(equations: Iterable[Equation]) -> Cost:
    return _total(map(cost_of_equation, equations))


def cost_of_equation(equation: Equation) -> Cost:
    name, inner = equation.primitive.name, jaxprs.inner_jaxprs(equation)
    if name == "custom_linear_solve":  # its other jaxprs are for its derivatives
        inner = [equation.params["jaxprs"].solve]
    if not inner:
        return Cost(max(_multiplications(equation), LEAST_WORK), 1, 0)
    work, operations, looped = _total(map(cost_of, inner))
    if name == "while":
        return Cost(WHILE_PASSES * work, operations, operations)
    return Cost(equation.params["length"] * work if name == "scan" else work, operations, looped)


def _multiplications(equation: Equation) -> float:
    name, params = equation.primitive.name, equation.params
    operands: list[Any] = [atom.aval for atom in equation.invars]
    size = max((getattr(var.aval, "size", 0) for var in equation.outvars), default=0)
    if name == "dot_general":
        (summed, _), _ = params["dimension_numbers"]
        return size * math.prod(operands[0].shape[axis] for axis in summed)
    if name == "conv_general_dilated":
        kernel = operands[1]
        return size * kernel.size / max(kernel.shape[params["dimension_numbers"].rhs_spec[0]], 1)
    if name == "triangular_solve":
        return size * operands[0].shape[-1]
    return operands[0].size * operands[0].shape[-1] if name in _FACTORISATIONS else size
