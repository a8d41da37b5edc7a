"""The device that a program will most likely run on, for choices that are made while tracing."""

import jax


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"
