"""The compiled part of a large batch: one round of steps for a chunk of lanes."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxht._inputs.arguments import Inputs
from jaxht._jax import jaxprs, platforms, precision, trees
from jaxht._linalg.lapack import may_run_beside_itself
from jaxht._problem.result import Result, Status
from jaxht._problem.run import RUNNING, Run
from jaxht._solve.loop import Solver
from jaxht._tracing.flat_problem import Flat
from jaxht._tracing.programs import Recipe


class Rounds:
    """Start the fresh lanes, then step all until enough of them are idle."""

    def __init__(self, recipe: Recipe, mapped: tuple[bool, ...], devices: tuple[Any, ...]) -> None:
        self._mapped = mapped
        self.device_count = max(len(devices), 1)
        self.is_on_cpu = devices[0].platform == "cpu" if devices else platforms.is_on_cpu()
        self._mesh = Mesh(np.array(devices), ("lanes",)) if devices else None
        # Its own `jit`, so that the calls below share one staging of the user's functions.
        self._flatten = jax.jit(lambda inputs: Flat.of(recipe, inputs))
        self._describe = jax.jit(self._start_and_finish)
        self._alone = jax.jit(self._lane)
        options = recipe.compiler_options()
        self.run = jax.jit(self._round, donate_argnums=1, compiler_options=options)
        self._for_threads: dict[Hashable, Any] = {}

    @precision.exact()
    def _start_and_finish(self, inputs: Inputs) -> tuple[Run, Result]:
        flat = self._flatten(inputs)
        solver = Solver(flat.problem, flat.options)
        run = solver.start(flat.x0)
        return run, flat.result_of(solver.finish(run))

    def shapes(self, example: Inputs) -> tuple[Run, Result]:
        return self._describe.eval_shape(example)

    def largest_array(self, example: Inputs) -> int:
        """The most entries of any that a lane makes on its way."""
        flags = np.True_, np.True_, np.float32(0)
        traced = self._alone.trace(example, self.shapes(example)[0], *flags)
        return jaxprs.largest_array(traced.jaxpr)

    def for_threads(self, *arguments: Any) -> Callable[..., Any] | None:
        """`run`, compiled here under the caller's settings; None if two must not run at once."""
        key = tuple(map(jax.typeof, jax.tree.leaves(arguments)))
        if key not in self._for_threads:
            lowered = self.run.lower(*arguments)
            is_plain = may_run_beside_itself(lowered.as_text())
            self._for_threads[key] = lowered.compile() if is_plain else None
        return self._for_threads[key]

    def place(self, tree: Any, *axis: str) -> Any:
        return jax.device_put(tree, self._mesh and NamedSharding(self._mesh, PartitionSpec(*axis)))

    def place_lanes(self, run: Run) -> Run:
        """Without a mesh, the first round takes NumPy's arrays faster than `device_put` does."""
        return self.place(run, "lanes") if self._mesh else run

    def _lane(
        self, inputs: Inputs, run: Run, is_fresh: Array, is_used: Array, patience: Array
    ) -> tuple[Run, Result, Array]:
        flat = self._flatten(inputs)
        solver = Solver(flat.problem, flat.options)
        run = trees.select(is_fresh, solver.start(flat.x0), run)
        run = run._replace(status=jnp.where(is_used, run.status, Status.INTERRUPTED.value))
        run = solver.advance(run, patience)
        return run, flat.result_of(solver.finish(run)), run.status == RUNNING

    @precision.exact()
    def _round(self, inputs: Inputs, *rest: Any) -> tuple[Run, Result, Array]:
        def per_leaf(mapped: Any, shared: Any) -> tuple[Any, ...]:
            leaves = [mapped if is_mapped else shared for is_mapped in self._mapped]
            return jax.tree.unflatten(jax.tree.structure(inputs), leaves), *[mapped] * 3, shared

        lanes = jax.vmap(self._lane, per_leaf(0, None))
        if self._mesh is not None:
            # Each device runs a loop of its own, so nothing is communicated inside it.
            split = PartitionSpec("lanes")
            specs = per_leaf(split, PartitionSpec())
            lanes = jax.shard_map(
                lanes, mesh=self._mesh, in_specs=specs, out_specs=split, check_vma=False
            )
        return lanes(inputs, *rest)
