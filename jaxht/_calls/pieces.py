"""A solve that no transformation encloses, as a few programs that the host calls in turn.

One program would be traced and then compiled, mostly on one core. These compile on the other
cores while the next is traced, and with options that an enclosed program may not have.
"""

import contextlib
import functools
import gc
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._calls.arguments import Inputs
from jaxht._calls.flat import Flat
from jaxht._calls.programs import Recipe
from jaxht._jax import compiler, jaxprs
from jaxht._problem.iterate import RUNNING
from jaxht._problem.result import Result
from jaxht._solve import printing
from jaxht._solve.driver import Driver
from jaxht._solve.run import Run

_PAUSED, _ENDED = -1, -2  # else a run is in the phase of that number


class _Bundle(NamedTuple):
    """Each array that a call takes or returns costs time, so the small ones travel joined."""

    joined: dict[str, Array]  # by dtype
    large: list[Array]

    @classmethod
    def of(cls, run: Run) -> "_Bundle":
        small, large = defaultdict(list), []
        for leaf in jax.tree.leaves(run):
            if leaf.size > compiler.SMALL_ARRAY:
                large.append(lax.convert_element_type(leaf, leaf.dtype))  # not weakly typed
            else:
                small[leaf.dtype.name].append(lax.reshape(leaf, (leaf.size,)))
        return cls(
            {
                name: lax.convert_element_type(lax.concatenate(own, 0), name)
                for name, own in small.items()
            },
            large,
        )

    def opened(self, shapes: Run) -> Run:
        sizes, large = defaultdict(list), iter(self.large)
        for like in jax.tree.leaves(shapes):
            if like.size <= compiler.SMALL_ARRAY:
                sizes[like.dtype.name].append(like.size)
        small = {name: iter(lax.split(self.joined[name], own)) for name, own in sizes.items()}

        def leaf(like: Any) -> Array:
            if like.size > compiler.SMALL_ARRAY:
                return next(large)
            return lax.reshape(next(small[like.dtype.name]), like.shape)

        return jax.tree.map(leaf, shapes)


class Pieces:
    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._programs = recipe, list[Any]()
        # Each has its own `jit`, so that the pieces share one tracing of it.
        self._flatten = jax.jit(lambda inputs: Flat.of(recipe, inputs))
        self._first_run = jax.jit(lambda flat: Driver(flat.problem, flat.options).start(flat.x0))

    def solve(self, inputs: Inputs) -> Result:
        self._programs = self._programs or self._compiled(inputs)
        start, review, *steps = self._programs
        bundle, stage = start(inputs), _PAUSED
        while stage != _ENDED:
            if stage == _PAUSED:
                bundle, upcoming, result = review(inputs, bundle)
            else:
                bundle, upcoming = steps[stage % len(steps)](inputs, bundle)
            stage = int(jax.device_get(upcoming))
        if self._recipe.settings.verbose:
            printing.print_end(result)
        return result

    def _compiled(self, inputs: Inputs) -> list[Any]:
        # A box's two phases alternate often, and are small, so they are one piece.
        phases = [0, 1] if self._recipe.row_count else [None]
        steps = [functools.partial(self._steps, phase) for phase in phases]
        pieces: list[Any] = [self._start, self._review, *steps]
        start, review = pieces[:2]
        # Few barrier solves ever need restoration, so it is left for the first that does.
        restoration = [] if self._recipe.is_barrier else steps[:-1]
        with ThreadPoolExecutor() as pool, _collector_paused():
            bundle = jax.eval_shape(start, inputs)
            size = jaxprs.largest_array(jax.jit(steps[-1]).trace(inputs, bundle).jaxpr)
            options = self._recipe.compiler_options(size <= compiler.SMALL_ARRAY)
            programs = {piece: jax.jit(piece, compiler_options=options) for piece in pieces}

            def begun(piece: Any) -> Any:
                given = (inputs,) if piece is start else (inputs, bundle)
                return pool.submit(programs[piece].lower(*given).compile)

            # The largest goes first. Calls then find the results in JAX's own cache.
            compilations = list(map(begun, [steps[-1], review, *restoration, start]))
        for compilation in compilations:
            compilation.result()
        return list(programs.values())

    def _start(self, inputs: Inputs) -> _Bundle:
        return _Bundle.of(self._first_run(self._flatten(inputs)))

    def _resumed(self, inputs: Inputs, bundle: _Bundle) -> tuple[Flat, Driver, Run]:
        flat = self._flatten(inputs)
        run = bundle.opened(self._first_run.eval_shape(flat))
        return flat, Driver(flat.problem, flat.options), run

    def _steps(self, phase: int | None, inputs: Inputs, bundle: _Bundle) -> tuple[_Bundle, Array]:
        _, driver, run = self._resumed(inputs, bundle)
        return _handed_over(driver.stepped(run, phase))

    def _review(self, inputs: Inputs, bundle: _Bundle) -> tuple[_Bundle, Array, Result]:
        flat, driver, run = self._resumed(inputs, bundle)
        run = driver.reviewed(run)
        return *_handed_over(run), flat.restore(driver.conclude(run).result)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage; looking for it costs a tenth of the wait."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _handed_over(run: Run) -> tuple[_Bundle, Array]:
    stage = jnp.where(run.is_paused, _PAUSED, run.iterate.phase)
    return _Bundle.of(run), jnp.where(run.outcome == RUNNING, stage, _ENDED)
