"""The compiled solve of one problem, inside a transformation or outside all of them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxht._inputs.arguments import Inputs
from jaxht._jax import compiler, jaxprs, precision
from jaxht._problem.result import Result
from jaxht._problem.run import Run
from jaxht._solve import derivatives, printing
from jaxht._solve.loop import Solver
from jaxht._solve.slices import Pace, Watch, run_in_slices
from jaxht._tracing.flat_problem import Flat
from jaxht._tracing.programs import Recipe


def build_solver(
    recipe: Recipe, callback: Callable[[Result], Any] | None = None
) -> Callable[[Inputs], Result]:
    def on_host(result: Result, is_new: Array) -> None:
        if callback and is_new:
            with contextlib.suppress(StopIteration):  # nothing can stop a transformed solve
                callback(result)

    @precision.exact()
    def solve(inputs: Inputs) -> Result:
        flat = Flat.of(recipe, inputs)
        options, without_aux = flat.options, dataclasses.replace(flat, aux=None)

        def watch(result: Result, is_new: Array) -> None:
            jax.debug.callback(on_host, without_aux.unflatten(result), is_new)

        options = dataclasses.replace(options, watch=callback and watch)
        return flat.result_of(derivatives.solve(flat.problem, options, flat.x0))

    return jax.jit(solve)


class PlainSolver:
    """For a solve outside all transformations, which alone can pause or have compiler options."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._pace, self._method = recipe, Pace(), ""
        # Each has its own `jit`, so that finding the shapes of a run costs no second trace.
        self._flatten = jax.jit(functools.partial(Flat.of, recipe))
        self._start = jax.jit(lambda flat: Solver(flat.problem, flat.options).start(flat.x0))
        self._programs: dict[Any, tuple[Callable[..., tuple[Run, Result]], Callable[[], Run]]] = {}

    @precision.exact()
    def _slice(self, inputs: Inputs, run: Run, request: Array) -> tuple[Run, Result]:
        """`request` holds whether to start, and the steps to reach."""
        flat = self._flatten(inputs)
        solver = Solver(flat.problem, flat.options)
        self._method = solver.name
        run = lax.cond(request[0] > 0, lambda: self._start(flat), lambda: run)
        run = solver.advance(run, until=request[1])
        return run, flat.result_of(solver.finish(run))

    def _built(self, inputs: Inputs) -> tuple[Callable[..., tuple[Run, Result]], Callable[[], Run]]:
        """The program, and a function for the blank run that its first slice ignores."""
        with precision.exact():
            shapes = jax.eval_shape(lambda given: self._start(self._flatten(given)), inputs)

        def blank() -> Run:
            return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)

        function = functools.partial(PlainSolver._slice, self)
        traced = jax.jit(function).trace(inputs, blank(), np.zeros(2, np.int32))
        is_small = jaxprs.largest_array(traced.jaxpr) <= compiler.SMALL_ARRAY
        options = self._recipe.compiler_options(is_small, "quasi_newton" in self._method)
        program = jax.jit(function, compiler_options=options)
        if not is_small:
            return program, blank
        kept = jax.device_put(blank())  # sending it would take longer than a small solve
        return program, lambda: kept

    def solve(self, inputs: Inputs, present: Callable[[Result], Result], watch: Watch) -> Result:
        """`present` gives each result the form in which the user sees it."""
        key = jax.tree.structure(inputs), jnp.result_type(float)
        is_new, run = key not in self._programs, None

        def advance(until: int) -> Result:
            nonlocal run
            program, blank = self._programs[key]
            if run is not None and run.status.committed:  # which would compile again
                run = jax.device_get(run)
            request = np.array([run is None, min(until, 2**31 - 1)], np.int32)
            run, result = program(inputs, blank() if run is None else run, request)
            return present(result)

        start = None
        if is_new:
            if self._recipe.settings.verbose:
                printing.print_compiling()
            self._programs[key] = self._built(inputs)
            start = advance(-1)
        if watch.max_seconds is not None:  # however short, it leaves a start that has been tested
            start = advance(0)
        result = run_in_slices(advance, start, watch, self._pace)
        if self._recipe.settings.verbose:
            printing.print_end(result)
        return result
