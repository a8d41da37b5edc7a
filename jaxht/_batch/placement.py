"""Where a batch runs: under a transformation, on local devices, or across hosts."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._batch.batch import Batch
from jaxht._batch.chunks import solve_range
from jaxht._batch.rounds import Rounds
from jaxht._inputs.arguments import refuse_time_limit
from jaxht._inputs.checks import check_number
from jaxht._jax.hosts import gather_from_hosts
from jaxht._problem.result import Result
from jaxht._solve import printing
from jaxht._solve.slices import Watch
from jaxht._tracing.compiled_solvers import build_solver
from jaxht._tracing.programs import is_enclosed, program_for


def solve_batch(
    batch: Batch,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    progress: bool | None,
    watch: Watch,
) -> Result:
    if watch.callback is not None:
        raise TypeError("callback is for one problem. To watch a batch, pass progress=True.")
    if chunk_size is not None:
        check_number("chunk_size", chunk_size, lambda n: (n >= 1) & (n % 1 == 0), "1 or more")
    if devices is not None and not (devices and all(isinstance(d, jax.Device) for d in devices)):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}")

    if is_enclosed(batch.recipe, batch.inputs):
        refuse_time_limit(watch)
        solve = jax.vmap(program_for(build_solver, batch.recipe), (batch.axes(),))
        return solve(batch.take(np.arange(batch.size)))
    mapped, settings = tuple(stride > 0 for stride in batch.strides), batch.recipe.settings
    quiet = dataclasses.replace(batch.recipe, settings=settings._replace(verbose=False))
    rounds = program_for(Rounds, quiet, mapped, _own(devices or ()))
    hosts = {device.process_index for device in devices or ()}
    solve_own = functools.partial(
        solve_range,
        rounds,
        batch,
        chunk_size=chunk_size,
        progress=progress,
        max_seconds=watch.max_seconds,
    )
    if len(hosts) > 1:
        result = _solve_across_hosts(solve_own, batch, hosts)
    else:
        result = jax.device_put(solve_own(range(batch.size)))
    if settings.verbose:
        printing.print_end(result)
    return result


def _own(devices: Sequence[Any]) -> tuple[Any, ...]:
    """This process's devices. One CPU device is enough, since its chunks use every core."""
    local = tuple(d for d in devices if d.process_index == jax.process_index())
    return local[:1] if local and local[0].platform == "cpu" else local


def _solve_across_hosts(
    solve_own: Callable[[range], Result], batch: Batch, hosts: set[int]
) -> Result:
    """Each process solves its own share, and the results are exchanged once at the end."""
    if len(hosts) != jax.process_count():
        raise ValueError("devices must come from this process alone, or from every process")
    share = math.ceil(batch.size / len(hosts))
    mine = range(batch.size)[jax.process_index() * share :][:share]
    results = solve_own(mine)
    padded = jax.tree.map(
        lambda leaf: np.pad(leaf, [(0, share - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), results
    )
    gathered = gather_from_hosts(padded)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[: batch.size]), gathered)
