"""The keywords of an optax `update`."""

import difflib
import functools
import inspect
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxht._inputs import checks, normalisers
from jaxht._jax import trees
from jaxht._jax.replicas import Replicas
from jaxht._jax.trees import PyTree

Loss = Callable[[PyTree], Array]
LIKENESS = 0.8  # by difflib's ratio, which counts "constraint" and not "constraint_weight"


def keywords_of(function: Any) -> list[str]:
    """The names of its parameters after the first."""
    try:
        return list(inspect.signature(function).parameters)[1:]
    except (TypeError, ValueError):
        return []


def _with_named(function: Callable[..., Array], extra: dict[str, Any]) -> Loss:
    """Bind the keywords of `extra` that `function` names after its first argument."""
    return functools.partial(function, **{k: extra[k] for k in keywords_of(function) if k in extra})


def bind_loss(extra: dict[str, Any], params: PyTree, replicas: Replicas) -> Loss | None:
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
    return replicas.as_differentiated(loss)


def given_grad(extra: dict[str, Any], params: PyTree) -> PyTree:
    """The caller's `grad`, if that is like the parameters."""
    pair = extra.get("grad"), params
    given, wanted = ((jax.tree.structure(t), [*map(jnp.shape, jax.tree.leaves(t))]) for t in pair)
    return pair[0] if given == wanted else None


def given_constraint_args(extra: dict[str, Any], names: list[str]) -> Any:
    """This update's, or None if the caller meant to give none. `names` are those of eq and ineq.

    Other keywords may be meant for other links, so only one that could stand for them is refused.
    """
    if extra.get("constraint_args") is not None:
        return extra["constraint_args"]
    others = extra.keys() - {"constraint_args", "value", "grad", "value_fn", "regressor"}
    others -= set(keywords_of(extra.get("value_fn")))
    mistaken = difflib.get_close_matches("constraint_args", others, cutoff=LIKENESS)
    mistaken += sorted(others & {"args", "eq_args", "ineq_args", *names})
    if mistaken:
        raise TypeError(
            f"update got {mistaken[0]}=, but eq and ineq take their arguments only from "
            "constraint_args=(...). If that keyword is for another link, pass constraint_args too."
        )
    if _were_dropped():
        raise TypeError(
            "constraint_args was passed to update, but optax dropped it on the way to the tuner, "
            "as it does for a MultiSteps inside a chain. Put MultiSteps outermost, or write "
            "optax.GradientTransformationExtraArgs(multi_steps.init, multi_steps.update)."
        )
    return None


def _were_dropped() -> bool:
    """Whether a wrapper of optax's that is calling us has them. No argument of ours shows it."""
    return any(
        frame.f_globals.get("__name__", "").startswith("optax.")
        and frame.f_locals.get("extra_args", {}).get("constraint_args") is not None
        for frame, _ in traceback.walk_stack(None)
    )


def is_masked(params: PyTree) -> bool:
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    return any(isinstance(node, optax.MaskedNode) for node in nodes)


def is_curvature(normaliser: Any) -> bool:
    return normaliser is None or (isinstance(normaliser, str) and normaliser != "regressor")


def given_normaliser(
    normaliser: Any, loss: Loss | None, theta: PyTree, extra: dict[str, Any], replicas: Replicas
) -> Any:
    """N, or None if it is to come from the loss's curvature."""
    if normalisers.is_function(normaliser, theta):
        gets = "the parameters, then each keyword of update that it names"
        given = checks.named("normaliser", _with_named(normaliser, extra), gets)(theta)
        return replicas.mean(normalisers.for_each(given, theta))
    if not isinstance(normaliser, str | None):
        return normalisers.for_each(normaliser, theta)
    if normaliser == "regressor":
        if extra.get("regressor") is None:
            raise ValueError("normaliser='regressor' needs update(..., regressor=phi)")
        phi = trees.cast(extra["regressor"], trees.working_dtype(theta))
        return 1 + replicas.sum(trees.dot(phi, phi))
    if loss is None:
        raise ValueError(
            "The Hessian normaliser needs the loss. Either call update(..., value_fn=loss), or "
            "give high_order_tuner a constant normaliser=N that bounds the curvature."
        )
    return None
