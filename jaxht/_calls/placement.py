"""Where a batch runs: under a transformation, on local devices, or across hosts."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._calls.checks import check_number
from jaxht._calls.chunks import Batch, cores, solve_range
from jaxht._calls.minimize import build_solver
from jaxht._calls.programs import Recipe, program_for
from jaxht._calls.rounds import Rounds
from jaxht._jax import trees
from jaxht._jax.hosts import gather_from_hosts
from jaxht._problem.result import Result


def solve_batch(
    batch: Batch, chunk_size: int | None, devices: Sequence[Any] | None, progress: bool | None
) -> Result:
    if chunk_size is not None:
        check_number("chunk_size", chunk_size, lambda n: (n >= 1) & (n % 1 == 0), "1 or more")
    if devices is not None and not (devices and all(isinstance(d, jax.Device) for d in devices)):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}")
    local = tuple(d for d in devices or () if d.process_index == jax.process_index())
    local = _leave_a_thread_free(local, batch.recipe)
    # Under a transformation there is no host loop to run, so the batch is one plain `vmap`.
    if trees.is_traced((batch.inputs, jnp.zeros(()) + 0)):
        solve = jax.vmap(program_for(build_solver, batch.recipe), (batch.axes(),))
        return solve(batch.take(np.arange(batch.size)))
    mapped = tuple(stride > 0 for stride in batch.strides)
    rounds = program_for(Rounds, batch.recipe, mapped, local)
    hosts = {device.process_index for device in devices or ()}
    if len(hosts) > 1:
        return _solve_across_hosts(rounds, batch, chunk_size, progress, hosts)
    return jax.device_put(solve_range(rounds, batch, range(batch.size), chunk_size, progress))


def _leave_a_thread_free(devices: tuple[Any, ...], recipe: Recipe) -> tuple[Any, ...]:
    """With a CPU device on every thread of XLA's pool, batched factorisations can hang."""
    threads = int(os.environ.get("PJRT_NPROC") or cores())
    kept = max(threads - 1, 1)
    factorises = (
        recipe.settings.method != "accelerated_tuner"
        or recipe.eq.output.size + recipe.ineq.output.size
    )
    if len(devices) <= kept or devices[0].platform != "cpu" or not factorises:
        return devices
    warnings.warn(
        f"Using {kept} of {len(devices)} CPU devices, since XLA can hang without a spare thread. "
        f"Set PJRT_NPROC={2 * len(devices)} before starting Python to use them all.",
        stacklevel=4,
    )
    return devices[:kept]


def _solve_across_hosts(
    rounds: Rounds, batch: Batch, chunk_size: int | None, progress: bool | None, hosts: set[int]
) -> Result:
    """Each process solves its own share, and the results are exchanged once at the end."""
    if len(hosts) != jax.process_count():
        raise ValueError("devices must come from this process alone, or from every process")
    share = math.ceil(batch.size / len(hosts))
    mine = range(batch.size)[jax.process_index() * share :][:share]
    results = solve_range(rounds, batch, mine, chunk_size, progress)
    padded = jax.tree.map(
        lambda leaf: np.pad(leaf, [(0, share - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), results
    )
    gathered = gather_from_hosts(padded)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[: batch.size]), gathered)
