"""Running many problems through a fixed number of lanes, refilled as problems finish."""

import contextlib
import dataclasses
import importlib.util
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._batch.batch import Batch
from jaxht._batch.queue import Chunk, Queue
from jaxht._batch.rounds import Rounds
from jaxht._jax.kernels import GROUP
from jaxht._jax.primitives import enable_x64
from jaxht._jax.trees import Layout, is_key
from jaxht._kkt.choice import FEW_PARAMETERS
from jaxht._linalg import blas
from jaxht._linalg.lapack import TINY
from jaxht._newton.box.method import works_in_groups
from jaxht._problem.result import Result, Status
from jaxht._problem.run import Run
from jaxht._tracing.flat_problem import MEMORY_LIMIT
from jaxht._tracing.programs import Recipe

# A chunk should fill the cache without leaving it, and be large enough to hide dispatch.
CHUNK_BYTES, FEWEST_LANES = (2**18, 2**21), 16
GROUPED_WIDENING = 2  # where only the cheap steps are taken by the whole chunk
MOST_LANES = 256  # unless the problems are tiny; twice as many are mostly slower
# Its steps are costly, and more lanes would only wait longer. With few variables they gain a fifth.
INTERIOR_POINT_LANES, TINY_INTERIOR_POINT_LANES = 32, 128
# Refilling costs about this many steps of a whole chunk.
PATIENCE, INTERIOR_POINT_PATIENCE = 16, 8
# What a chunk may take of an accelerator: half of a small one. A step is taken to hold this many
# arrays as large as its largest, in float64.
ACCELERATOR_BYTES, LIVE_ARRAYS = 2**32, 12
LAST_PATIENCE = 256  # once nothing is waiting, and only Ctrl-C needs control back


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _on_host(leaf: Any) -> Any:
    """Where taking rows is quickest. NumPy cannot hold a typed key."""
    return leaf if is_key(leaf) else np.asarray(leaf)


def _most_lanes(recipe: Recipe, size: int) -> float:
    """On a CPU, where more would only wait for each other's searches."""
    if recipe.sparsity and (recipe.sparsity.eq or recipe.sparsity.residuals):
        return GROUP  # its kernels take no more at once
    if recipe.is_interior_point:
        return INTERIOR_POINT_LANES if size > TINY else TINY_INTERIOR_POINT_LANES
    return (
        MOST_LANES
        if max(size, recipe.constraint_count, recipe.fun.output.size) > TINY
        else math.inf
    )


def _width_on_cpu(recipe: Recipe, size: int, count: int, lane_bytes: int) -> int:
    """Lanes in a chunk: few enough that the last slow problems do not hold up the whole batch."""
    is_on_a_box = recipe.settings.method is None and not recipe.is_interior_point
    is_grouped = is_on_a_box and works_in_groups(size)
    least, fitting = (limit // lane_bytes for limit in CHUNK_BYTES)
    width = min(max(count // 8, least, FEWEST_LANES), fitting)
    width *= GROUPED_WIDENING if is_grouped else 1
    return max(int(min(width, _most_lanes(recipe, size))), 1)


def _width_on_accelerator(lane_bytes: int, largest_array: int) -> int:
    """As many lanes as fit: a step of thousands takes hardly longer than a step of one."""
    return max(ACCELERATOR_BYTES // (LIVE_ARRAYS * max(lane_bytes, 8 * largest_array)), 1)


def _evened(width: int, count: int, threads: int) -> int:
    """No wider, and such that the last chunk is about as full as the others."""
    turns = math.ceil(count / width)
    if turns > threads:  # so that no core is idle during the last
        turns += -turns % threads
    return math.ceil(count / turns)


def _blank_results(shapes: Result, count: int) -> Result:
    if _bytes(shapes) * count > MEMORY_LIMIT:
        raise ValueError(
            f"the results of {count} problems need {_bytes(shapes) * count / 2**30:.0f} GiB: "
            "shorten history, or split the batch"
        )

    def blank(leaf: Any) -> np.ndarray:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.full((count, *leaf.shape), np.nan if is_float else 0, leaf.dtype)

    status: Any = np.full(count, Status.INTERRUPTED, np.int32)
    return dataclasses.replace(jax.tree.map(blank, shapes), status=status)


def _side_by_side(
    run: Callable[..., Any],
    first: dict[Chunk, tuple[Any, ...]],
    next_round: Callable[[Chunk], tuple[Any, ...]],
    keep: Callable[..., None],
) -> None:
    """One round uses about one core, and two run at once only if different threads start them."""

    has_x64 = jnp.result_type(float) == jnp.float64

    def finished(*arguments: Any) -> Any:
        with enable_x64(has_x64):  # a new thread does not inherit this
            return jax.block_until_ready(run(*arguments))

    with blas.single_threaded(), futures.ThreadPoolExecutor(len(first)) as pool:
        pending = {pool.submit(finished, *arguments): chunk for chunk, arguments in first.items()}
        while pending:
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                chunk = pending.pop(future)
                keep(chunk, future.result())
                if arguments := next_round(chunk):
                    pending[pool.submit(finished, *arguments)] = chunk


def solve_range(
    rounds: Rounds,
    batch: Batch,
    problems: range,
    chunk_size: int | None,
    progress: bool | None,
    max_seconds: float | None,
) -> Result:
    """Results as NumPy arrays. After Ctrl-C or `max_seconds`, unfinished ones are INTERRUPTED."""
    example = batch.take(np.array(0))
    run_shapes, result_shapes = rounds.shapes(example)
    count = len(problems)
    results = _blank_results(result_shapes, count)
    if count == 0:
        return results
    leaves, structure = jax.tree.flatten(batch.inputs)
    own = [
        _on_host(leaf) if s else rounds.place(leaf)
        for leaf, s in zip(leaves, batch.strides, strict=True)
    ]
    batch = batch._replace(inputs=jax.tree.unflatten(structure, own))
    data_bytes = _bytes([leaf[0] for leaf, s in zip(own, batch.strides, strict=True) if s])
    size = Layout.of_shapes(result_shapes.x).size
    data_bytes += _bytes(result_shapes.residuals) * min(size, FEW_PARAMETERS)  # their Jacobian
    lane_bytes, devices = _bytes(run_shapes) + data_bytes, rounds.device_count
    per_device = math.ceil(count / devices)
    most_threads = cores() if rounds.is_on_cpu and devices == 1 else 1
    if chunk_size is None:
        if rounds.is_on_cpu:
            best = _width_on_cpu(batch.recipe, size, per_device, lane_bytes)
        else:
            best = _width_on_accelerator(lane_bytes, rounds.largest_array(example))
        width = devices * _evened(best, per_device, most_threads)
    else:
        width = devices * min(per_device, math.ceil(chunk_size / devices))
    queue, patience = (
        Queue(count),
        INTERIOR_POINT_PATIENCE if batch.recipe.is_interior_point else PATIENCE,
    )

    first_ended: list[float] = []  # the first round compiles, so the clock starts after it
    limit = math.inf if max_seconds is None else max_seconds

    def next_round(chunk: Chunk) -> tuple[Any, ...]:
        """Its arguments; none if the chunk has no more to do."""
        chunk.refill(queue)
        if not chunk.is_used.any() or (
            first_ended and time.perf_counter() > first_ended[0] + limit
        ):
            return ()
        inputs = batch.take(problems.start + chunk.slots)
        wait = np.float32(LAST_PATIENCE if queue.is_empty else patience)
        return inputs, chunk.run, chunk.is_fresh, chunk.is_used, wait

    def new_chunk() -> Chunk:
        blank = jax.tree.map(lambda s: np.zeros((width, *s.shape), s.dtype), run_shapes)
        return Chunk(rounds.place_lanes(blank), width)

    try:
        with _progress_bar(count, progress) as report:

            def keep(chunk: Chunk, outputs: tuple[Run, Result, Array]) -> None:
                chunk.run, found, running = outputs
                chunk.is_running = np.asarray(running)
                first_ended[:] = first_ended or [time.perf_counter()]
                _store(results, found, chunk.slots, chunk.is_used, chunk.is_running)
                report(int(np.sum(chunk.is_used & ~chunk.is_running)))

            first = new_chunk()
            arguments = next_round(first)
            threads = min(most_threads, math.ceil(count / width))
            if threads > 1 and (run := rounds.for_threads(*arguments)):
                others = [new_chunk() for _ in range(threads - 1)]
                _side_by_side(
                    run, {first: arguments} | {c: next_round(c) for c in others}, next_round, keep
                )
            else:
                while arguments:
                    keep(first, rounds.run(*arguments))
                    arguments = next_round(first)
    except KeyboardInterrupt:
        left = np.count_nonzero(results.status == Status.INTERRUPTED)
        warnings.warn(f"Interrupted with {left} of {count} problems unfinished.", stacklevel=4)
    return results


def _store(
    results: Any, chunk: Result, slots: np.ndarray, is_used: np.ndarray, is_running: np.ndarray
) -> None:
    """Keep unfinished points too, and write the status last, so Ctrl-C cannot split a result."""
    lanes = np.flatnonzero(is_used)
    rows, done = slots[lanes], ~is_running[lanes]
    for kept, new in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
        if kept is not results.status and kept is not results.success:
            kept[rows] = np.asarray(new)[lanes]
    results.status[rows[done]] = np.asarray(chunk.status)[lanes[done]]
    results.success[rows[done]] = np.asarray(chunk.success)[lanes[done]]


@contextlib.contextmanager
def _progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    if not (wanted or (wanted is None and importlib.util.find_spec("tqdm"))):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    options = {} if wanted else {"disable": None, "delay": 1}  # only where someone is watching
    with tqdm(total=total, unit=" problems", leave=False, **options) as bar:
        yield bar.update
