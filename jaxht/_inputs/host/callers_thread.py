"""Running a solve on a thread of its own, so that the user's code can run on the caller's.

XLA calls back on any of its threads. Those have none of the caller's JAX settings, NumPy error
states or database connections, and no exception can pass through them.
"""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

Value = TypeVar("Value")


class CallersThread:
    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._turn, self._has_failed = threading.Lock(), False

    def serve(self, solve: Callable[[], Value]) -> Value:
        """Start `solve`, and answer its calls until it ends. Their exceptions are raised here."""
        with ThreadPoolExecutor(1, "jaxht") as pool:
            try:
                solved = pool.submit(solve)
                solved.add_done_callback(lambda _: self._requests.put(None))
                while request := self._requests.get():
                    self._replies.put(request())
            except BaseException:
                self._has_failed = True
                self._replies.put(None)
                raise
        return solved.result()

    def call(self, request: Callable[[], Value]) -> Value:
        """From any other thread. After a failure it raises `CancelledError`."""
        with self._turn:
            if not self._has_failed:
                self._requests.put(request)
                reply = self._replies.get()
            if self._has_failed:
                raise CancelledError
            return reply
