"""What JAX can say of a function's derivatives without running it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import precision
from jaxht._jax.jaxprs import Jaxpr, primitive_names
from jaxht._jax.loops import varied_like
from jaxht._jax.tangents import is_zero
from jaxht._jax.trees import PyTree

# These have derivatives of every order in both modes, so trials of them would only take time.
ORDINARY = frozenset([
    "add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "integer_pow",
    "square", "sqrt", "rsqrt", "exp", "log", "log1p", "sin", "cos", "tanh", "logistic",
    "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n",
    "convert_element_type", "iota", "stop_gradient",
    "reduce_sum", "reduce_prod", "cumsum", "dot_general", "gather", "scatter-add", "dynamic_slice",
    "broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "transpose", "unstack", "jit", "scan",
])  # fmt: skip


def is_ordinary(jaxpr: Jaxpr) -> bool:
    return ORDINARY.issuperset(primitive_names(jaxpr))


def linearize_gradient(
    gradient: Callable[[PyTree], PyTree], x: PyTree, forward: bool
) -> Callable[[PyTree], PyTree]:
    """The Hessian-vector product at x."""
    return linearize_gradient_with_aux(lambda at: (gradient(at), None), x, forward)[1]


def linearize_gradient_with_aux(
    gradient: Callable[[PyTree], tuple[PyTree, Any]], x: PyTree, forward: bool
) -> tuple[PyTree, Callable[[PyTree], PyTree], Any]:
    """The gradient, the Hessian-vector product, and what `gradient` returns beside it.

    Reverse mode serves as well, the Hessian being symmetric.
    """
    value, linear, aux = (jax.linearize if forward else jax.vjp)(gradient, x, has_aux=True)

    def product(vector: PyTree) -> PyTree:
        image = linear(varied_like(vector, x))
        return image if forward else image[0]

    return value, product, aux


def pull_back_itself(function: Callable[[PyTree], Any], x: PyTree) -> PyTree:
    """Raises JAX's own error where there is no reverse mode."""
    value, pull_back = jax.vjp(function, x)
    return pull_back(value)


def has_reverse_mode(function: Callable[[PyTree], Any], x: PyTree) -> bool:
    return _works(functools.partial(pull_back_itself, function), x)


def has_forward_mode(function: Callable[[PyTree], Any], x: PyTree) -> bool:
    return _works(lambda at: _on_a_batch(lambda v: jax.jvp(function, (at,), (v,))[1], at), x)


def has_hessian(function: Callable[[Array], Array], x: Array, forward: bool) -> bool:
    gradient = jax.grad(lambda at: jnp.sum(function(at)))
    return _works(lambda at: _on_a_batch(linearize_gradient(gradient, at, forward), at), x)


def can_map(function: Callable[[PyTree], Any], x: PyTree) -> bool:
    """A call back to Python may not allow it."""
    return _works(functools.partial(_on_a_batch, function), x)


def pushing_by(
    pull_back: Callable[[Array], Any], value: Array, x: Array
) -> Callable[[Array], Array] | None:
    """Forward mode as the transpose of reverse mode, where JAX can transpose that."""

    def push(move: Array) -> Array:
        return jax.linear_transpose(lambda seed: pull_back(seed)[0], value)(move)[0]

    return push if can_map(push, x) else None


def _on_a_batch(linear: Callable[[PyTree], PyTree], like: PyTree) -> PyTree:
    """JAX objects to forward mode on a `custom_vjp` only once that is mapped or compiled."""
    return jax.vmap(linear)(jax.tree.map(lambda leaf: leaf[None], like))


def _works(trial: Callable[[PyTree], Any], x: PyTree) -> bool:
    try:
        jax.eval_shape(trial, x)
    except Exception:  # each primitive refuses in its own way
        return False
    return True


def reversible(function: Callable[..., Array], is_deep: bool) -> Callable[..., Array]:
    """Reverse mode for a function of arrays that has only forward mode, through its Jacobian.

    If it `is_deep`, its derivatives have reverse mode too, at the cost of forming each one whole.
    """
    wrapped = jax.custom_jvp(lambda *arrays: function(*arrays))

    @precision.exact()
    def rule(arrays: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        value = wrapped(*arrays)
        total = jnp.zeros_like(value)
        for index, change in enumerate(changes):
            if not is_zero(change) and jnp.issubdtype(change.dtype, jnp.floating):
                jacobian = jax.jacfwd(function, index)
                entries = (reversible(jacobian, True) if is_deep else jacobian)(*arrays)
                total += jnp.tensordot(entries, change.astype(value.dtype), change.ndim)
        return value, total

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def has_constant_jacobian(function: Callable[..., Array], x: Array, *varying: PyTree) -> bool:
    """Whether the Jacobian in x provably depends on neither x nor `varying`.

    `vmap` tracks dependence exactly, and refuses `out_axes=None` for an output that depends on a
    mapped input.
    """

    def pulled_back(point: Array, *rest: PyTree) -> Array:
        value, pull_back = jax.vjp(lambda y: function(y, *rest), point)
        return pull_back(varied_like(jnp.ones(value.shape, value.dtype), value))[0]

    stacked = jax.tree.map(functools.partial(jnp.expand_dims, axis=0), (x, *varying))
    try:
        jax.eval_shape(jax.vmap(pulled_back, out_axes=None), *stacked)
    except (ValueError, NotImplementedError):  # the second is a callback that cannot be mapped
        return False
    return True
