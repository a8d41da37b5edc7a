"""Running a compiled solve a few steps at a time, so that the host can watch it and stop it."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxht._problem.result import Result, Status

SLICE_SECONDS = 0.25  # long enough that pausing costs nothing, and short enough for Ctrl-C
MOST_GROWTH = 4  # from one slice to the next, since later steps may cost more
LONGEST_FIRST_SLICE = 64  # steps; their pace is known only from earlier data

# Takes the steps to reach, and gives the result there.
Advance = Callable[[int], Result]


class Watch(NamedTuple):
    callback: Callable[[Result], Any] | None = None
    max_seconds: float | None = None


class Pace:
    """The steps that fill a slice, which a program remembers from call to call."""

    def __init__(self) -> None:
        self.steps = 1

    def after(self, steps: int, seconds: float, left: float) -> int:
        """The next slice, when so many steps took so many seconds and so many are `left`."""
        fitting = min(SLICE_SECONDS, left) * steps / max(seconds, 1e-6)
        self.steps = max(int(min(fitting, MOST_GROWTH * max(steps, self.steps))), 1)
        return self.steps


def run_in_slices(advance: Advance, result: Result | None, watch: Watch, pace: Pace) -> Result:
    """From the start's `result`, if the program has been run that far."""
    is_watched = watch.callback is not None or watch.max_seconds is not None
    pace.steps = 1 if is_watched else min(pace.steps, LONGEST_FIRST_SLICE)
    now, done, length = time.perf_counter(), 0, pace.steps
    deadline = now + (np.inf if watch.max_seconds is None else watch.max_seconds)
    try:
        with _deferred_interrupt() as presses:
            while result is None or (_is_running(result) and now < deadline and not presses):
                result, before, then = advance(done + length), done, now
                done, now = int(np.asarray(result.steps)), time.perf_counter()
                length = pace.after(done - before, now - then, deadline - now)
                if watch.callback is not None:
                    length = 1
                    if done > before and _is_stopped_by(watch.callback, result):
                        break
                    now = time.perf_counter()
        if presses:
            raise KeyboardInterrupt
    except KeyboardInterrupt as stop:
        attach(stop, result)
        raise
    return result


def attach(stop: Any, result: Result | None) -> None:
    stop.result = result
    if result is not None:
        stop.args = (
            f"stopped after {result.steps} steps. This exception's .result has the last iterate: "
            "catch it, or at a prompt read sys.last_value.result",
        )


def _is_running(result: Result) -> bool:
    return np.asarray(result.status) == Status.INTERRUPTED.value


def _is_stopped_by(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        callback(result)
    except StopIteration:
        return True
    return False


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Notes a first Ctrl-C, which if raised under XLA would be lost or abort the process."""
    presses: list[int] = []

    def note(number: int, _: Any) -> None:
        if presses:
            raise KeyboardInterrupt
        presses.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield presses
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield presses
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
