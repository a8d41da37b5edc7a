"""Finding a problem's sparsity before it is compiled, while its index arrays are still concrete."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._calls.arguments import Inputs
from jaxht._calls.flat import flat_function
from jaxht._calls.programs import KEPT_PROGRAMS, Recipe
from jaxht._jax import dependence, modes
from jaxht._jax.trees import Layout, is_inexact
from jaxht._kkt import choice
from jaxht._problem.sparsity import Pattern, Sparsity, jacobian_pattern

KEPT_FINDINGS = 8  # for each recipe


class _Finding(NamedTuple):
    sparsity: Sparsity | None
    grounds: dict[int, Hashable]  # the structure of those data that it rests on


def with_sparsity(recipe: Recipe, inputs: Inputs, example: Inputs) -> Recipe:
    """The recipe with its patterns, if they pay. `example` has the shapes of a single problem."""
    layout = Layout.of(example.x0)
    if not choice.may_be_sparse(layout.size, recipe.row_count, recipe.settings.method is not None):
        return recipe
    args = tuple(jax.tree.leaves(example.args))
    data, structure = jax.tree.flatten((args, inputs.constants))
    mapped = {i for i, arg in enumerate(args) if np.ndim(arg) < np.ndim(inputs.args[i])}
    literals = range(len(args), len(args) + len(inputs.constants.numbers))

    def known(index: int) -> np.ndarray | None:
        leaf = data[index]
        is_float = is_inexact(leaf)
        if index in mapped or (is_float and leaf.ndim < 2 and index not in literals):
            return None
        found = dependence.known_of(leaf)
        is_data = found is None or (
            is_float and leaf.ndim > 1 and not dependence.is_mostly_empty(found)
        )
        return None if is_data else found

    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype) for leaf in data)
    findings = [] if recipe.holds_tracers else _findings(recipe, layout, shapes)
    digest = functools.cache(lambda index: _digest(known(index)))
    for finding in findings:
        if all(digest(index) == then for index, then in finding.grounds.items()):
            break
    else:
        sparsity, sources = _analysed(
            recipe, layout, structure, shapes, [*map(known, range(len(data)))]
        )
        # What is unknown now may be a sparse matrix or a concrete index array next time.
        unknown = {i for i, leaf in enumerate(data) if i not in literals and digest(i) is None}
        finding = _Finding(sparsity, {index: digest(index) for index in sources | unknown})
        findings[:] = [finding, *findings[: KEPT_FINDINGS - 1]]
    return dataclasses.replace(recipe, sparsity=finding.sparsity)


@functools.lru_cache(KEPT_PROGRAMS)
def _findings(*key: Hashable) -> list[_Finding]:
    return []


def _digest(known: np.ndarray | None) -> Hashable:
    return None if known is None else hashlib.blake2b(known.tobytes()).digest()


def _analysed(
    recipe: Recipe, layout: Layout, structure: Any, shapes: Any, known: list[np.ndarray | None]
) -> tuple[Sparsity | None, frozenset[int]]:
    """No sparsity is never wrong, so that finding rests on nothing."""
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    is_first_order = recipe.settings.method is not None
    names = ("eq", "ineq") if is_first_order else ("fun", "eq", "ineq")

    def call(name: str, x: Array, *data: Any) -> Array:
        return flat_function(getattr(recipe, name), layout, *jax.tree.unflatten(structure, data))(x)

    def lagrangian(x: Array, *data: Any) -> Array:
        values = jnp.concatenate([call(name, x, *data) for name in names])
        any_multiplier = jax.lax.stop_gradient(x[0])
        return values @ jnp.broadcast_to(any_multiplier, values.shape)

    has_hessian = has_forward_mode = True

    def probe(x: Array, *data: Any) -> None:
        nonlocal has_hessian, has_forward_mode
        whole = jax.jit(lambda at: lagrangian(at, *data))
        has_forward_mode = modes.has_forward_mode(whole, x)
        has_hessian = is_first_order or modes.has_hessian(whole, x, has_forward_mode)

    sources: frozenset[int] = frozenset()

    def pattern_of(function: Any) -> Pattern:
        nonlocal sources
        pattern, more = jacobian_pattern(function, x, shapes, known, has_forward_mode)
        sources |= more
        return pattern

    try:
        if not modes.is_ordinary(jax.make_jaxpr(lagrangian)(x, *shapes)):
            jax.eval_shape(probe, x, *shapes)
        if not has_hessian:
            return None, frozenset()
        eq, ineq = (pattern_of(functools.partial(call, name)) for name in ("eq", "ineq"))
        rows, hessian = eq.above(ineq), None
        if not choice.are_sparse_enough(rows) or (is_first_order and choice.has_dense_blocks(rows)):
            return None, frozenset()
        if not is_first_order:
            found = pattern_of(jax.grad(lagrangian)).matrix
            hessian = Pattern.of(found.multiply(found.T))
    except Exception:  # too dense, or beyond us; the solve itself raises what is the user's fault
        return None, frozenset()
    sparsity = Sparsity(eq, ineq, hessian)
    return (sparsity, sources) if choice.sparse_backend(sparsity) else (None, frozenset())
