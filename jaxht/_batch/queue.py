"""Which problem each lane of a chunk takes next.

A lane's line searches and costly phases are paid for by its whole chunk. So a problem that takes
far more steps than most is set aside, until there are enough like it to fill a chunk.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxht._problem.run import Run

SLOW = 2  # times the steps that a finished problem has taken on average


class _Parked(NamedTuple):
    place: int
    state: list[np.ndarray]  # the leaves of its `Run`


class Queue:
    """Problems are known by their places, from 0 to `count`."""

    def __init__(self, count: int) -> None:
        self.count, self.started = count, 0
        self.parked: list[_Parked] = []
        self._finished = self._their_steps = 0

    @property
    def is_empty(self) -> bool:
        return self.started == self.count and not self.parked

    def take(self, most: int) -> np.ndarray:
        """Places that no lane has had yet."""
        places = np.arange(self.started, min(self.started + most, self.count))
        self.started += places.size
        return places

    def count_finished(self, steps: np.ndarray) -> None:
        self._finished += steps.size
        self._their_steps += int(steps.sum())

    def are_slow(self, steps: np.ndarray) -> np.ndarray:
        return steps * float(self._finished) > SLOW * self._their_steps


class Chunk:
    """A fixed number of lanes, and which problem each one holds."""

    def __init__(self, run: Run, width: int) -> None:
        self.run, self.slots = run, np.zeros(width, int)
        self.is_running = self.is_used = self.is_fresh = np.zeros(width, bool)

    def refill(self, queue: Queue) -> None:
        steps, self.is_fresh = np.asarray(self.run.steps), np.zeros_like(self.is_running)
        queue.count_finished(steps[self.is_used & ~self.is_running])
        is_slow = self.is_running & queue.are_slow(steps)
        if queue.started == queue.count or len(queue.parked) >= np.sum(~self.is_running):
            self._resume(queue.parked)
        else:
            self._park(np.flatnonzero(is_slow), queue.parked)
            vacant = np.flatnonzero(~self.is_running)
            places = queue.take(vacant.size)
            self.slots[vacant[: places.size]], self.is_fresh[vacant[: places.size]] = places, True
        self.is_used = self.is_running | self.is_fresh

    def _park(self, lanes: np.ndarray, parked: list[_Parked]) -> None:
        if not lanes.size:
            return
        leaves = [np.asarray(leaf)[lanes] for leaf in jax.tree.leaves(self.run)]
        parked += [
            _Parked(self.slots[lane], [leaf[k] for leaf in leaves]) for k, lane in enumerate(lanes)
        ]
        self.is_running = self.is_running.copy()
        self.is_running[lanes] = False

    def _resume(self, parked: list[_Parked]) -> None:
        lanes = np.flatnonzero(~self.is_running)[: len(parked)]
        if not lanes.size:
            return
        places, states = zip(*(parked.pop() for _ in lanes), strict=True)

        def with_rows(leaf: Any, *rows: np.ndarray) -> Any:
            changed = np.array(leaf)
            changed[lanes] = rows
            return jax.device_put(changed, leaf.sharding if leaf.committed else None)

        leaves, structure = jax.tree.flatten(self.run)
        self.run = jax.tree.unflatten(structure, map(with_rows, leaves, *states))
        self.is_running = self.is_running.copy()
        self.slots[lanes], self.is_running[lanes] = places, True
