"""A user's function, traced once, with everything it closes over made an explicit input."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._parts.trees import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A function of one array that is a pytree of its data, and so is differentiable in them."""

    data: list[Any]
    program: "_Program" = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[[Array], Array], example: Array) -> "Staged":
        # `jax.closure_convert` would leave out the data that `vmap` maps over.
        closed = jax.make_jaxpr(function)(example)
        return cls(list(closed.consts), _Program(closed.jaxpr))

    def __call__(self, x: Array) -> Array:
        return self.program.call(self.data, x)

    @property
    def size(self) -> int:
        return self.program.size

    @property
    def has_forward_mode(self) -> bool:
        return not any("custom_vjp" in name for name in self.program.primitives)

    def has_hessian(self, x: Array) -> bool:
        """False where a derivative rule calls code that JAX cannot differentiate."""
        if not any("callback" in name or "ffi" in name for name in self.program.primitives):
            return True
        gradient = jax.grad(lambda point: jnp.sum(self(point)))
        try:
            jax.eval_shape(lambda: linearize_gradient(gradient, x, self.has_forward_mode)(x))
        except (ValueError, NotImplementedError):
            return False
        return True

    def jacobian(self, x: Array) -> Array:
        forward = self.has_forward_mode and x.size <= self.size
        return (jax.jacfwd if forward else jax.jacrev)(self)(x)


class _Program:
    """Runs a jaxpr through `jit`, so that JAX derives each of its transformations once."""

    def __init__(self, jaxpr: Any) -> None:
        self.primitives = frozenset(_primitive_names(jaxpr))
        self.size = jaxpr.outvars[0].aval.size
        self.call = jax.jit(lambda data, x: jax.core.eval_jaxpr(jaxpr, data, x)[0])


def _primitive_names(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _primitive_names(parameter)


def linearize_gradient(
    gradient: Callable[[PyTree], PyTree], x: PyTree, forward: bool
) -> Callable[[PyTree], PyTree]:
    """The Hessian-vector product at x. Reverse mode serves as well, the Hessian being symmetric."""
    if forward:
        return jax.linearize(gradient, x)[1]
    pull_back = jax.vjp(gradient, x)[1]
    return lambda vector: pull_back(vector)[0]


def supports_forward_mode(function: Callable[[PyTree], Any], x: PyTree) -> bool:
    return not any("custom_vjp" in n for n in _primitive_names(jax.make_jaxpr(function)(x).jaxpr))


def has_constant_jacobian(function: Callable[..., Array], x: Array, *varying: PyTree) -> bool:
    """Whether the Jacobian in x provably depends on neither x nor `varying`.

    `vmap` tracks dependence exactly, and refuses `out_axes=None` for an output that depends on a
    mapped input.
    """

    def pulled_back(point: Array, *rest: PyTree) -> Array:
        value, pull_back = jax.vjp(lambda y: function(y, *rest), point)
        return pull_back(jnp.ones(value.shape, value.dtype))[0]

    stacked = jax.tree.map(functools.partial(jnp.expand_dims, axis=0), (x, *varying))
    try:
        jax.eval_shape(jax.vmap(pulled_back, out_axes=None), *stacked)
    except ValueError:
        return False
    return True
