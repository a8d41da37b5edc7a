"""What a `custom_jvp`, `custom_vjp` or `custom_vmap` rule does now, as jaxprs."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Jaxpr


def traced_rule(equation: Equation) -> list[Jaxpr]:
    """For all of its inputs, and for each alone if the rule is told which ones it acts on."""
    if equation.primitive.name == "custom_vmap_call":
        constants = equation.params["in_tree"].children()[0].num_leaves
        inputs = list(range(constants, len(equation.invars)))
        return [_mapped(equation, chosen) for chosen in _all_and_each(inputs)]
    inputs = [i for i in _floats(equation.invars) if i >= equation.params["num_consts"]]
    while True:
        choices = _all_and_each(inputs) if equation.params["symbolic_zeros"] else [inputs]
        try:
            return [_differentiated(equation, chosen) for chosen in choices]
        except Exception as error:
            # A rebound equation has its closed-over values as leading inputs, which must not move.
            if type(error).__name__ != "CustomVJPException" or len(inputs) < 2:
                raise
            inputs = inputs[1:]


def _all_and_each(inputs: list[int]) -> list[list[int]]:
    return [inputs, *([index] for index in inputs if len(inputs) > 1)]


def _floats(atoms: Any) -> list[int]:
    return [i for i, atom in enumerate(atoms) if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]


def _shapes(atoms: Any) -> list[jax.ShapeDtypeStruct]:
    return [jaxprs.shaped(atom.aval) for atom in atoms]


def _mapped(equation: Equation, mapped: list[int]) -> Jaxpr:
    axes = [0 if index in mapped else None for index in range(len(equation.invars))]
    shapes = [
        jaxprs.shaped(atom.aval, (2,) * (axis == 0) + atom.aval.shape)
        for atom, axis in zip(equation.invars, axes, strict=True)
    ]
    return jax.make_jaxpr(jax.vmap(lambda *inputs: jaxprs.bind(equation, inputs), axes))(*shapes)


def _differentiated(equation: Equation, moving: list[int]) -> Jaxpr:
    kept, is_forward = _floats(equation.outvars), equation.primitive.name == "custom_jvp_call"

    def differentiate(inputs: list[Any], vectors: list[Any]) -> Any:
        def call(*values: Any) -> list[Any]:
            given = dict(zip(moving, values, strict=True))
            outputs = jaxprs.bind(equation, [given.get(i, v) for i, v in enumerate(inputs)])
            return [outputs[index] for index in kept]

        at = [inputs[index] for index in moving]
        if is_forward:
            return jax.jvp(call, at, vectors)
        outputs, pull_back = jax.vjp(call, *at)
        return outputs, pull_back(vectors)

    inputs, outputs = _shapes(equation.invars), _shapes(equation.outvars)
    vectors = [inputs[i] for i in moving] if is_forward else [outputs[i] for i in kept]
    return jax.make_jaxpr(differentiate)(inputs, vectors)
