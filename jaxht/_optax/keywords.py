"""The keywords of an optax `update`, and what they show of the links before a tuner."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxht._inputs import checks
from jaxht._jax import trees
from jaxht._jax.jaxprs import is_staging
from jaxht._jax.trees import PyTree

Loss = Callable[[PyTree], Array]
SAME_GRADIENT = 0.75  # two that differ by under eps to this power differ only in rounding


class Chain(NamedTuple):
    """What earlier links have done to the loss's own gradient."""

    has_altered: Array
    is_frozen: PyTree

    @classmethod
    def between(cls, own: PyTree, given: PyTree) -> "Chain":
        eps = float(jnp.finfo(trees.working_dtype(own)).eps)
        # Entries that are not finite count as large, so a link that mends them is noticed.
        own, given = jax.tree.map(
            lambda g: jnp.nan_to_num(g, nan=1, posinf=1, neginf=-1), (own, given)
        )
        difference = trees.max_abs(jax.tree.map(jnp.subtract, given, own))
        is_frozen = jax.tree.map(lambda raw, new: (new == 0) & (raw != 0), own, given)
        return cls(difference > eps**SAME_GRADIENT * trees.max_abs(own), is_frozen)

    def holding(self, new: PyTree, held: PyTree) -> PyTree:
        return jax.tree.map(jnp.where, self.is_frozen, held, new)


def _with_named(function: Callable[..., Array], extra: dict[str, Any]) -> Loss:
    """Bind the keywords of `extra` that `function` names after its first argument."""
    try:
        names = list(inspect.signature(function).parameters)[1:]
    except (TypeError, ValueError):
        names = []
    return functools.partial(function, **{name: extra[name] for name in names if name in extra})


def bind_loss(extra: dict[str, Any], params: PyTree) -> Loss | None:
    if extra.get("value_fn") is None:
        return None
    loss = _with_named(extra["value_fn"], extra)
    try:
        gets = "the parameters, then each keyword of update that it names"
        shape = jax.eval_shape(checks.named("value_fn", loss, gets), params)
    except Exception as error:
        if is_masked(params):
            raise ValueError(
                "Under optax.masked, value_fn gets only the unmasked parameters. Fill in the "
                "others inside value_fn, or drop value_fn and give a constant normaliser."
            ) from error
        raise
    if getattr(shape, "shape", None) != ():
        raise ValueError(f"value_fn must return a scalar, not {shape}")
    return loss


def own_gradient(extra: dict[str, Any], loss: Loss | None, params: PyTree) -> PyTree:
    """The caller's `grad`, if that is like the parameters; else that of the loss, if any."""
    pair = extra.get("grad"), params
    given, wanted = ((jax.tree.structure(t), [*map(jnp.shape, jax.tree.leaves(t))]) for t in pair)
    if given == wanted:
        return pair[0]
    return None if loss is None else jax.grad(loss)(trees.cast_like(params, params))


def check_sign(
    given: PyTree, state: Any, params: PyTree, extra: dict[str, Any], loss: Loss | None = None
) -> None:
    """Warn if the first updates are given steps in place of gradients.

    Under `jit` that would take a callback at every step, which cannot be exported.
    """
    if is_staging() or trees.is_traced((given, state, params, extra)) or state.count > 1:
        return
    agreement: Any = 0
    if state.count == 0 and (own := own_gradient(extra, loss, params)) is not None:
        agreement = trees.dot(own, given)
    elif hasattr(state, "value") and extra.get("value") is not None and state.count == 1:
        move = jax.tree.map(jnp.subtract, params, state.theta)
        slopes = trees.dot(state.gradient, move), trees.dot(given, move)
        agreement = state.value - extra["value"] if max(slopes) < 0 else 0
    if not trees.is_traced(agreement) and agreement < 0:
        warnings.warn(
            "The updates that reach this tuner oppose the loss's gradient, so it goes uphill. "
            "optax.adam, optax.sgd and the like reverse the sign: remove them from the chain, "
            "since the tuner is itself the optimizer. A link that adds a penalty can do this too, "
            "and is harmless.",
            stacklevel=3,
        )


def is_masked(params: PyTree) -> bool:
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    return any(isinstance(node, optax.MaskedNode) for node in nodes)


def given_normaliser(
    normaliser: Any, loss: Loss | None, theta: PyTree, extra: dict[str, Any]
) -> Any:
    """N, or None if it is to come from the loss's curvature."""
    if callable(normaliser):
        return _with_named(normaliser, extra)(theta)
    if normaliser is not None and not isinstance(normaliser, str):
        return normaliser
    if normaliser == "regressor":
        if extra.get("regressor") is None:
            raise ValueError("normaliser='regressor' needs update(..., regressor=phi)")
        phi = trees.cast(extra["regressor"], trees.working_dtype(theta))
        return 1 + trees.dot(phi, phi)
    if loss is None:
        raise ValueError(
            "The Hessian normaliser needs the loss. Either call update(..., value_fn=loss), or "
            "give high_order_tuner a constant normaliser=N that bounds the curvature."
        )
    return None
