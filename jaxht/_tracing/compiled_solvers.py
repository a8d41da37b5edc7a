"""The compiled solve of one problem, inside a transformation or outside all of them."""

from collections.abc import Callable

import jax

from jaxht._inputs.arguments import Inputs
from jaxht._jax import compiler, jaxprs
from jaxht._problem.result import Result
from jaxht._solve import derivatives
from jaxht._solve.loop import Solver
from jaxht._tracing.flat_problem import Flat
from jaxht._tracing.programs import Recipe


def build_solver(recipe: Recipe) -> Callable[[Inputs], Result]:
    def solve(inputs: Inputs) -> Result:
        flat = Flat.of(recipe, inputs)
        return flat.unflatten(derivatives.solve(flat.problem, flat.options, flat.x0).result)

    return jax.jit(solve)


class PlainSolver:
    """For a solve outside all transformations, which alone may have options for the compiler."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._program: Callable[[Inputs], Result] | None = None

    def solve(self, inputs: Inputs) -> Result:
        if self._program:
            return self._program(inputs)

        def solve(inputs: Inputs) -> Result:
            flat = Flat.of(self._recipe, inputs)
            return flat.unflatten(Solver(flat.problem, flat.options).solve(flat.x0).result)

        with compiler.collector_paused():
            size = jaxprs.largest_array(jax.jit(solve).trace(inputs).jaxpr)
            options = self._recipe.compiler_options(size <= compiler.SMALL_ARRAY)
            self._program = jax.jit(solve, compiler_options=options)
            return self._program(inputs)
