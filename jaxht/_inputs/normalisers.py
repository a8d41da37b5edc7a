"""A user's normaliser: one N, or one for each parameter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._inputs import checks
from jaxht._inputs.tree_prefixes import spread
from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._tuner.gains import is_positive


def check_normaliser(normaliser: Any, names: tuple[str, ...]) -> None:
    if isinstance(normaliser, str):
        hint = ". It may also be a number, a pytree like the parameters, or a function."
        checks.check_choice("normaliser", normaliser, names, hint)
    elif not callable(normaliser):
        for path, leaf in jax.tree.leaves_with_path(normaliser):
            name = f"normaliser{jax.tree_util.keystr(path)}"
            checks.check_number(name, leaf, is_positive, "positive and finite", np.ndim(leaf))


def is_function(normaliser: Any, like: PyTree) -> bool:
    """A module that is shaped like the parameters can be called too."""
    is_module = type(normaliser) is type(like)
    return callable(normaliser) and not is_module


def is_single(normaliser: Any) -> bool:
    return np.isscalar(normaliser) or getattr(normaliser, "shape", None) == ()


def for_each(normaliser: Any, like: PyTree) -> PyTree:
    """With an N for each leaf, which is a number or has that leaf's shape."""
    if is_single(normaliser):
        return normaliser
    named, structure = jax.tree_util.tree_flatten_with_path(like)

    def read(path: Any, leaf: Any, part: Any) -> Any:
        name = f"normaliser{jax.tree_util.keystr(path)}"
        if part is None:
            raise ValueError(f"{name} is missing: each parameter needs an N")
        part = jnp.asarray(part, trees.working_dtype(like))
        try:
            return jnp.broadcast_to(part, jnp.shape(leaf)) if part.ndim else part
        except (TypeError, ValueError):
            raise ValueError(f"{name} has shape {part.shape}, not {jnp.shape(leaf)}") from None

    pairs = zip(named, spread("normaliser", normaliser, like), strict=True)
    return jax.tree.unflatten(structure, [read(*leaf, part) for leaf, part in pairs])


def flat(normaliser: Any, like: PyTree) -> Any:
    """One N, or a vector with one for each variable."""
    if is_single(normaliser):
        return normaliser
    whole = jax.tree.map(
        lambda n, x: jnp.broadcast_to(n, x.shape), for_each(normaliser, like), like
    )
    return trees.flatten(whole, trees.working_dtype(like))
