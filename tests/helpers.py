import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

SAVED = Path(__file__).parent / "saved"  # written by the releases; never regenerated

# Options of `minimize` for each method. The paper's gains suit curvatures of order 1.
METHODS = {
    "default": {},
    "accelerated": {"method": "accelerated_tuner"},
    "paper": {"method": "high_order_tuner", "gamma": 0.7, "beta": 0.9},
}


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(np.asarray(actual, float), expected, atol=atol, rtol=0)


def run_optax(opt, loss, params, steps, extras=("value_fn",)):
    """The parameters after each step, and the last state."""

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        known = {"value_fn": loss, "value": value, "unknown": 3}
        updates, state = opt.update(grads, state, params, **{k: known[k] for k in extras})
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, opt.init(params)), length=steps)
    return path, state


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def on_simplex(target):
    ordered = np.sort(target)[::-1]
    return np.maximum(target - np.max((np.cumsum(ordered) - 1) / np.arange(1, target.size + 1)), 0)


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that XLA compiles meanwhile."""
    start = len(_COMPILED)
    during = []
    yield during
    during += _COMPILED[start:]


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: "backend_compile" in event and _COMPILED.append(seconds)
)
