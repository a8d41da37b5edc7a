"""A user's function, traced once, with everything it closes over made an explicit input."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import jaxprs
from jaxht._jax.kinks import kinks_of
from jaxht._jax.modes import has_constant_jacobian, linearize_gradient


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A function of one array that is a pytree of its data, and so is differentiable in them."""

    data: list[Any]
    program: "_Program" = dataclasses.field(metadata={"static": True})
    pattern: Any = dataclasses.field(metadata={"static": True})  # of the Jacobian, if it is sparse

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], example: Array, pattern: Any = None
    ) -> "Staged":
        # `jax.closure_convert` would leave out the data that `vmap` maps over.
        closed = jax.make_jaxpr(function)(example)
        return cls(list(closed.consts), _Program(closed.jaxpr), pattern)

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

    def is_linear(self, x: Array) -> bool:
        if self.program.is_linear is None:
            self.program.is_linear = has_constant_jacobian(self, x)
        return self.program.is_linear

    def jacobian(self, x: Array) -> Array:
        forward = self.has_forward_mode and x.size <= self.size
        return (jax.jacfwd if forward else jax.jacrev)(self)(x)


class _Program:
    """Runs a jaxpr through `jit`, so that JAX derives each of its transformations once."""

    def __init__(self, jaxpr: Any) -> None:
        self.primitives = frozenset(jaxprs.primitive_names(jaxpr))
        self.kinks = kinks_of(jaxpr)
        self.is_linear: bool | None = None
        self.size = jaxpr.outvars[0].aval.size
        self.call = jax.jit(lambda data, x: jaxprs.evaluate(jaxpr, data, x)[0])
