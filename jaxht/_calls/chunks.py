"""Running many problems through a fixed number of lanes, refilled as problems finish."""

import contextlib
import dataclasses
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxht._calls.arguments import Inputs, Request
from jaxht._calls.checks import check_number
from jaxht._calls.flat import Flat, memory_limit
from jaxht._calls.minimize import build_solver
from jaxht._calls.programs import Recipe, program_for, trace
from jaxht._calls.structure import with_sparsity
from jaxht._jax import trees
from jaxht._jax.hosts import gather_from_hosts
from jaxht._problem.iterate import RUNNING
from jaxht._problem.result import Result, Status
from jaxht._solve.driver import Driver
from jaxht._solve.run import Run

# A chunk should fill the cache without leaving it, and be large enough to hide dispatch.
CHUNK_BYTES = 2**18, 2**21
# Refilling costs about this many steps of a whole chunk.
PATIENCE = 16.0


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
        recipe, inputs = trace(request, inputs, example)
        recipe = with_sparsity(recipe, inputs, example)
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
    rounds = program_for(_Rounds, batch.recipe, mapped, local)
    hosts = {device.process_index for device in devices or ()}
    if len(hosts) > 1:
        return _solve_across_hosts(rounds, batch, chunk_size, progress, hosts)
    return jax.device_put(_solve_range(rounds, batch, range(batch.size), chunk_size, progress))


def _leave_a_thread_free(devices: tuple[Any, ...], recipe: Recipe) -> tuple[Any, ...]:
    """With a CPU device on every thread of XLA's pool, batched factorisations can hang."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = int(os.environ.get("PJRT_NPROC") or cores or 1)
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


class _Rounds:
    """The compiled round: start the fresh lanes, then step all until enough of them are idle."""

    def __init__(self, recipe: Recipe, mapped: tuple[bool, ...], devices: tuple[Any, ...]) -> None:
        self._mapped = mapped
        self.device_count = max(len(devices), 1)
        self._mesh = Mesh(np.array(devices), ("lanes",)) if devices else None
        # Its own `jit`, so that the calls below share one staging of the user's functions.
        self._flatten = jax.jit(lambda inputs: Flat.of(recipe, inputs))
        self._describe = jax.jit(self._start_and_conclude)
        self.run = jax.jit(self._round, donate_argnums=1)

    def _start_and_conclude(self, inputs: Inputs) -> tuple[Run, Result]:
        flat = self._flatten(inputs)
        driver = Driver(flat.problem, flat.options)
        run = driver.start(flat.x0)
        return run, flat.restore(driver.conclude(run).result)

    def shapes(self, batch: Batch) -> tuple[Run, Result]:
        return self._describe.eval_shape(batch.take(np.array(0)))

    def place(self, tree: Any, *axis: str) -> Any:
        return jax.device_put(tree, self._mesh and NamedSharding(self._mesh, PartitionSpec(*axis)))

    def _lane(
        self, inputs: Inputs, run: Run, is_fresh: Array, is_used: Array, patience: Array
    ) -> tuple[Run, Result, Array]:
        flat = self._flatten(inputs)
        driver = Driver(flat.problem, flat.options)
        run = trees.select(is_fresh, driver.start(flat.x0), run)
        run = run._replace(outcome=jnp.where(is_used, run.outcome, Status.INTERRUPTED.value))
        run = driver.advance(run, patience)
        return run, flat.restore(driver.conclude(run).result), run.outcome == RUNNING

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


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _width(count: int, lane_bytes: int, chunk_size: int | None, device_count: int) -> int:
    """Lanes in a chunk: few enough that the last slow problems do not hold up the whole batch."""
    per_device = math.ceil(count / device_count)
    if chunk_size is not None:
        return device_count * min(per_device, math.ceil(chunk_size / device_count))
    least, most = (limit // lane_bytes for limit in CHUNK_BYTES)
    width = max(min(max(per_device // 8, least, 16), most), 1)
    return device_count * math.ceil(per_device / math.ceil(per_device / width))


def _blank_results(shapes: Result, count: int) -> Result:
    if _bytes(shapes) * count > memory_limit():
        raise ValueError(
            f"the results of {count} problems need {_bytes(shapes) * count / 2**30:.0f} GiB: "
            "shorten history, or split the batch"
        )

    def blank(leaf: Any) -> np.ndarray:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.full((count, *leaf.shape), np.nan if is_float else 0, leaf.dtype)

    status: Any = np.full(count, Status.INTERRUPTED, np.int32)
    return dataclasses.replace(jax.tree.map(blank, shapes), status=status)


def _solve_range(
    rounds: _Rounds, batch: Batch, problems: range, chunk_size: int | None, progress: bool | None
) -> Result:
    """Results as NumPy arrays. After Ctrl-C the unfinished ones are marked INTERRUPTED."""
    run_shapes, result_shapes = rounds.shapes(batch)
    count = len(problems)
    results = _blank_results(result_shapes, count)
    if count == 0:
        return results
    leaves, structure = jax.tree.flatten(batch.inputs)
    own = [
        np.asarray(leaf) if s else rounds.place(leaf)
        for leaf, s in zip(leaves, batch.strides, strict=True)
    ]
    batch = batch._replace(inputs=jax.tree.unflatten(structure, own))
    data_bytes = _bytes([leaf[0] for leaf, s in zip(own, batch.strides, strict=True) if s])
    width = _width(count, _bytes(run_shapes) + data_bytes, chunk_size, rounds.device_count)

    run = rounds.place(
        jax.tree.map(lambda s: np.zeros((width, *s.shape), s.dtype), run_shapes), "lanes"
    )
    slots, is_running = np.zeros(width, int), np.zeros(width, bool)
    started, patience = 0, PATIENCE
    try:
        with _progress_bar(count, progress) as report:
            while started < count or is_running.any():
                vacant = np.flatnonzero(~is_running)[: count - started]
                slots[vacant] = started + np.arange(vacant.size)
                started += vacant.size
                is_fresh = np.zeros(width, bool)
                is_fresh[vacant] = True
                is_used = is_running | is_fresh
                if started == count:  # nothing is waiting, so come back only for Ctrl-C
                    patience *= 4
                inputs = batch.take(problems.start + slots)
                run, chunk, running = rounds.run(
                    inputs, run, is_fresh, is_used, np.float32(patience)
                )
                is_running = np.asarray(running)
                _store(results, chunk, slots, is_used, is_running)
                report(int(np.sum(is_used & ~is_running)))
    except KeyboardInterrupt:
        left = np.count_nonzero(results.status == Status.INTERRUPTED)
        warnings.warn(f"Interrupted with {left} of {count} problems unfinished.", stacklevel=4)
    return results


def _store(
    results: Any, chunk: Result, slots: np.ndarray, is_used: np.ndarray, is_running: np.ndarray
) -> None:
    """Keep unfinished points too, and write the verdict last, so Ctrl-C cannot split a result."""
    lanes = np.flatnonzero(is_used)
    rows, done = slots[lanes], ~is_running[lanes]
    for kept, new in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
        if kept is not results.status and kept is not results.success:
            kept[rows] = np.asarray(new)[lanes]
    results.status[rows[done]] = np.asarray(chunk.status)[lanes[done]]
    results.success[rows[done]] = np.asarray(chunk.success)[lanes[done]]


def _solve_across_hosts(
    rounds: _Rounds, batch: Batch, chunk_size: int | None, progress: bool | None, hosts: set[int]
) -> Result:
    """Each process solves its own share, and the results are exchanged once at the end."""
    if len(hosts) != jax.process_count():
        raise ValueError("devices must come from this process alone, or from every process")
    share = math.ceil(batch.size / len(hosts))
    mine = range(batch.size)[jax.process_index() * share :][:share]
    results = _solve_range(rounds, batch, mine, chunk_size, progress)
    padded = jax.tree.map(
        lambda leaf: np.pad(leaf, [(0, share - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), results
    )
    gathered = gather_from_hosts(padded)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[: batch.size]), gathered)


@contextlib.contextmanager
def _progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    bar = None
    if wanted or (wanted is None and is_interactive):
        try:
            from tqdm import tqdm

            bar = tqdm(total=total, unit=" problems", leave=False, delay=0 if wanted else 1)
        except ImportError:
            if wanted:
                raise ImportError("progress=True needs tqdm: pip install tqdm") from None
    with bar or contextlib.nullcontext():
        yield bar.update if bar else lambda _: None
