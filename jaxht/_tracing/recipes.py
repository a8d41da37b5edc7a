"""The recipe of a solve: traced, with its kinks lifted if that is affordable, and its sparsity."""

from jaxht._inputs.arguments import Inputs, Request
from jaxht._jax.trees import Layout
from jaxht._kkt.choice import is_affordable
from jaxht._tracing.find_sparsity import with_sparsity
from jaxht._tracing.own_problem import lifted_example
from jaxht._tracing.programs import Recipe, trace


def recipe_for(request: Request, inputs: Inputs, example: Inputs) -> tuple[Recipe, Inputs]:
    """And the inputs that it takes. `example` has the shapes of a single problem."""
    recipe, taken = trace(request, inputs, example, lifts=True)
    if recipe.lifted:
        larger = lifted_example(recipe.lifted, example)
        recipe = with_sparsity(recipe, taken, larger)
        if is_affordable(Layout.of(larger.x0).size, recipe.constraint_count, recipe.sparsity):
            return recipe, taken
        recipe, taken = trace(request, inputs, example)
    return with_sparsity(recipe, taken, example), taken
