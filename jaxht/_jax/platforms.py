"""The device that a program will most likely run on, for choices that are made while tracing."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

Key = TypeVar("Key")
Value = TypeVar("Value")


def is_on_cpu() -> bool:
    chosen = jax.default_device.value or jax.default_backend()  # a device, or its platform's name
    return getattr(chosen, "platform", chosen) == "cpu"


def cached(size: int) -> Callable[[Callable[[Key], Value]], Callable[[Key], Value]]:
    """`functools.lru_cache`, for a function whose value depends on that device too."""

    def decorate(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
        kept = functools.lru_cache(size)(lambda key, _: function(key))
        return functools.wraps(function)(lambda key: kept(key, is_on_cpu()))

    return decorate
