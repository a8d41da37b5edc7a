"""Running an accelerator's code on a CPU, or the reverse. The tests use it too."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

from jax import lax

from jaxht._jax import platforms, primitives


@contextlib.contextmanager
def as_on(is_cpu: bool) -> Iterator[None]:
    """Every choice that jaxht makes by platform."""
    target = functools.partial(primitives.Target, is_cpu)

    def chosen(*operands: Any, cpu: Any, default: Any) -> Any:
        return (cpu if is_cpu else default)(*operands)

    with (
        mock.patch.object(platforms, "is_on_cpu", lambda: is_cpu),
        mock.patch.object(primitives, "Target", lambda _, is_export: target(is_export)),
        mock.patch.object(lax, "platform_dependent", chosen),
    ):
        yield
