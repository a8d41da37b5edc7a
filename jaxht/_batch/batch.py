"""Many problems, as one traced problem and the inputs that differ among them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxht._inputs.arguments import Inputs, Request
from jaxht._jax.trees import PyTree
from jaxht._tracing.programs import Recipe
from jaxht._tracing.recipes import recipe_for


class Batch(NamedTuple):
    """Problem i takes row `(i // stride) % len(leaf)` of each leaf; a stride of 0 shares it."""

    recipe: Recipe
    inputs: Inputs
    strides: tuple[int, ...]
    size: int

    @classmethod
    def of(cls, request: Request, inputs: Inputs, strides: tuple[int, ...], size: int) -> "Batch":
        def one(leaf: Any, stride: int) -> Any:
            return leaf[0] if stride else leaf

        leaves, structure = jax.tree.flatten(inputs)
        example = jax.tree.unflatten(structure, map(one, leaves, strides))
        recipe, inputs = recipe_for(request, inputs, example)
        return cls(recipe, inputs, strides + (0,) * len(jax.tree.leaves(inputs.constants)), size)

    def axes(self) -> Inputs:
        structure = jax.tree.structure(self.inputs)
        return jax.tree.unflatten(structure, [0 if stride else None for stride in self.strides])

    def take(self, indices: np.ndarray) -> Inputs:
        leaves, structure = jax.tree.flatten(self.inputs)
        taken = [
            leaf[indices // stride % len(leaf)] if stride else leaf
            for leaf, stride in zip(leaves, self.strides, strict=True)
        ]
        return jax.tree.unflatten(structure, taken)


def strides_of(inputs: Inputs, axes: dict[str, Any]) -> tuple[int, ...]:
    """1 for each leaf that `axes` maps, 0 for the others."""

    def mark(axis: Any, part: PyTree) -> PyTree:
        if axis not in (0, None):
            raise ValueError(f"axis {axis!r} is neither 0 nor None")
        return jax.tree.map(lambda leaf: int(axis == 0 and leaf.ndim > 0), part)

    wanted = Inputs._make(axes.get(field) for field in Inputs._fields)
    try:
        return tuple(
            jax.tree.leaves(jax.tree.map(mark, wanted, inputs, is_leaf=lambda a: a is None))
        )
    except ValueError as error:
        raise ValueError(f"in_axes does not fit the arguments: {error}") from None
