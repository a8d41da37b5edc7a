"""A user's function, traced once, with everything it closes over made an explicit input."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxht._jax import jaxprs, loops, modes
from jaxht._jax.kinks import kinks_of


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
        closed = jax.make_jaxpr(lambda x: loops.varied_like(function(x), x))(example)
        data, program = list(closed.consts), _Program(closed.jaxpr)
        if not program.is_ordinary:
            call = functools.partial(program.call, data)
            program.has_forward_mode = modes.has_forward_mode(call, example)
            program.has_reverse_mode = modes.has_reverse_mode(call, example)
        return cls(data, program.made_reversible(is_deep=False), pattern)

    def __call__(self, x: Array) -> Array:
        return self.program.call(self.data, loops.varied(x, self.program.axes))

    @property
    def size(self) -> int:
        return self.program.size

    @property
    def has_forward_mode(self) -> bool:
        return self.program.has_forward_mode

    @property
    def has_gradient(self) -> bool:
        return self.program.has_forward_mode or self.program.has_reverse_mode

    def has_hessian(self, x: Array, forward: bool) -> bool:
        known = self.program.has_hessian
        if forward not in known:
            known[forward] = self.program.is_ordinary or modes.has_hessian(self, x, forward)
        return known[forward]

    def transposable(self) -> "Staged":
        """With reverse mode for its derivatives too."""
        return dataclasses.replace(self, program=self.program.made_reversible(is_deep=True))

    def is_linear(self, x: Array) -> bool:
        if self.program.is_linear is None:
            self.program.is_linear = modes.has_constant_jacobian(self, x)
        return self.program.is_linear

    def jacobian(self, x: Array) -> Array:
        forward = self.has_forward_mode and x.size <= self.size
        return (jax.jacfwd if forward else jax.jacrev)(self)(x)


class _Program:
    """Runs a jaxpr through `jit`, so that JAX derives each of its transformations once."""

    def __init__(self, jaxpr: Any) -> None:
        self.axes = loops.axes_of(jaxpr.invars[-1].aval)
        self.kinks = kinks_of(jaxpr)
        self.size = jaxpr.outvars[0].aval.size
        self.call = self._plain = jax.jit(lambda data, x: jaxprs.evaluate(jaxpr, data, x)[0])
        self.is_ordinary = not self.size or modes.is_ordinary(jaxpr)
        self.has_forward_mode = self.has_reverse_mode = True
        self.has_hessian: dict[bool, bool] = {}  # by whether its outer derivative is forward
        self.is_linear: bool | None = None

    def made_reversible(self, is_deep: bool) -> "_Program":
        if self.has_reverse_mode or not self.has_forward_mode:
            return self
        wrapped = modes.reversible(lambda x, *data: self._plain(list(data), x), is_deep)
        program = copy.copy(self)
        program.call, program.has_hessian = jax.jit(lambda data, x: wrapped(x, *data)), {}
        return program
