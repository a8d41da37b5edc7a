"""A user's function, traced once, with everything it closes over made an explicit input."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxht._jax import jaxprs, loops, modes
from jaxht._jax.costs import cost_of
from jaxht._jax.degrees import degree_of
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
        cls,
        function: Callable[[Array], Array],
        example: Array,
        pattern: Any = None,
        part_of: "Staged | None" = None,
    ) -> "Staged":
        """It has the derivatives of what it is `part_of`, which spares trying them."""
        # `jax.closure_convert` would leave out the data that `vmap` maps over.
        closed = jax.make_jaxpr(lambda x: loops.varied_like(function(x), x))(example)
        data, program = list(closed.consts), _Program(closed.jaxpr)
        if part_of and part_of.has_gradient and not program.is_ordinary:
            program.has_forward_mode = part_of.program.has_forward_mode
            program.has_reverse_mode = part_of.program.has_reverse_mode
        elif not program.is_ordinary:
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
            may_be = not self.program.cost.has_long_loop  # which would take seconds to rule out
            self.program.is_linear = may_be and modes.has_constant_jacobian(self, x)
        return self.program.is_linear

    def has_costly_hessian(self, x: Array) -> bool:
        """A quadratic's is worth any cost, since Newton's method then ends in a step or two."""
        if not self.program.cost.is_high(x.size):
            return False
        gradient = jax.grad(lambda at: self(at).sum())
        return not (self.program.is_ordinary and modes.has_constant_jacobian(gradient, x))

    def jacobian(self, x: Array) -> Array:
        return self._differentiate(x)(self)(x)

    def jacobian_and_value(self, x: Array) -> tuple[Array, Array]:
        """From one evaluation."""
        return self._differentiate(x)(lambda at: (self(at),) * 2, has_aux=True)(x)

    def _differentiate(self, x: Array) -> Any:
        return jax.jacfwd if self.has_forward_mode and x.size <= self.size else jax.jacrev


class _Program:
    """Runs a jaxpr through `jit`, so that JAX derives each of its transformations once."""

    def __init__(self, jaxpr: Any) -> None:
        self.axes = loops.axes_of(jaxpr.invars[-1].aval)
        self.kinks, self.cost, self.degree = kinks_of(jaxpr), cost_of(jaxpr), degree_of(jaxpr)
        self.size = jaxpr.outvars[0].aval.size
        bare = jaxprs.with_constants_as_inputs(jaxpr)
        self.call = self._plain = jax.jit(lambda data, x: jaxprs.evaluate(bare, (), *data, x)[0])
        self.is_ordinary = not self.size or modes.is_ordinary(jaxpr)
        self.is_a_formula = self.is_ordinary and "scan" not in jaxprs.primitive_names(jaxpr)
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
