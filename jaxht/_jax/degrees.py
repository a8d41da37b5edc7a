"""The degree of a traced function as a polynomial in its input; infinite if it is none."""

import math
from collections.abc import Sequence

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Jaxpr

# Linear in their floats, so long as no index or condition depends on the input.
_LINEAR = frozenset([
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type",
    "broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack", "dynamic_slice", "dynamic_update_slice", "gather",
    "scatter", "scatter-add",
])  # fmt: skip
_PRODUCTS = frozenset(["mul", "dot_general", "bcoo_dot_general", "conv_general_dilated"])


def degree_of(jaxpr: Jaxpr) -> float:
    """For a jaxpr of one input, whose constants may be unknown."""
    section = jaxprs.Section(
        jaxpr.constvars, jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars
    )
    return max(jaxprs.propagate(section, [1], _rule, lambda _: 0), default=0)


def _rule(equation: Equation, degrees: list[float]) -> Sequence[float]:
    name, degree = equation.primitive.name, max(degrees, default=0)
    if name in _PRODUCTS:
        degree = sum(degrees)
    elif name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        degree *= equation.params.get("y", 2)
    elif degree and not (name == "div" and not degrees[1]):
        is_linear = name in _LINEAR and equation.outvars[0].aval.dtype.kind == "f"
        degree = degree if is_linear else math.inf
    return [degree] * len(equation.outvars)
