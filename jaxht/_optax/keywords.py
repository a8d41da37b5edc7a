"""The keywords of an optax `update`, and what they show of the links before a tuner."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxht._inputs import checks
from jaxht._jax import trees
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
        shape = jax.eval_shape(checks.named("value_fn", loss), params)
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


def own_gradient(extra: dict[str, Any], loss: Loss, params: PyTree) -> PyTree:
    """The caller's `grad`, if that is like the parameters."""
    pair = extra.get("grad"), params
    given, wanted = ((jax.tree.structure(t), [*map(jnp.shape, jax.tree.leaves(t))]) for t in pair)
    return pair[0] if given == wanted else jax.grad(loss)(trees.cast_like(params, params))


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
