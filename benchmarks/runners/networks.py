"""Constrained layers of a Flax network."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxht
from benchmarks import harness

INPUTS, HIDDEN, CLASSES = 64, 32, 10
BATCH, STEPS, HELD_OUT = 128, 1500, 8192
RATES, WEIGHTS = (3e-3, 1e-2, 3e-2, 1e-1, 3e-1), (0.1, 10.0)
GAMMA, BETA = 1.0, 0.1  # the recipe's
NORMALISERS = {"for each": {"first": 1.0, "last": 0.1}, "curvature": None}  # else 1


class Network(nn.Module):
    width: int = HIDDEN

    @nn.compact
    def __call__(self, x: Array) -> Array:
        hidden = nn.Dense(self.width, kernel_init=nn.initializers.orthogonal(), name="first")(x)
        return nn.Dense(CLASSES, name="last")(nn.tanh(hidden))


class Kind(NamedTuple):
    rows: Callable[[Array], Array]
    project: Callable[[Array], Array]


def polar_factor(w: Array) -> Array:
    u, _, vt = jnp.linalg.svd(w, full_matrices=False)
    return u @ vt


KINDS = {
    "orthonormal": Kind(lambda w: w.T @ w - jnp.eye(HIDDEN), polar_factor),
    "unit-norm": Kind(lambda w: jnp.sum(w**2, 0) - 1, lambda w: w / jnp.linalg.norm(w, axis=0)),
}


def batch_of(key: Array, size: int) -> tuple[Array, Array]:
    """Labels are drawn from a fixed, narrower network, which both kinds of layer can match."""
    for_inputs, for_labels = jax.random.split(key)
    x = jax.random.normal(for_inputs, (size, INPUTS))
    teacher = Network(HIDDEN // 4)
    return x, jax.random.categorical(
        for_labels, 4 * teacher.apply(teacher.init(jax.random.key(7), x[:1]), x)
    )


def loss(params: Any, batch: tuple[Array, Array]) -> Array:
    logits = Network().apply({"params": params}, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def trained(kind: Kind, method: str, settings: Array, batches: Any) -> tuple[Any, Array]:
    """The last parameters, and the worst violation on the way. Every rate decays as a cosine."""
    schedule = optax.cosine_decay_schedule(settings[0], STEPS, 0.01)

    def rows(params: Any) -> Array:
        return kind.rows(params["first"]["kernel"])

    def objective(params: Any, batch: Any) -> Array:
        return loss(params, batch) + (
            settings[1] * jnp.sum(rows(params) ** 2) if method == "penalty" else 0
        )

    opt: Any = optax.adam(schedule)
    if method not in ("penalty", "projection"):
        normaliser = NORMALISERS.get(method, 1.0)
        opt = jaxht.high_order_tuner(schedule, settings[1], normaliser=normaliser, eq=rows)
        opt = optax.chain(optax.scale_by_rms(), opt) if method == "rms" else opt

    def step(carry: Any, batch: Any) -> Any:
        params, state = carry
        extra = {"value_fn": objective, "batch": batch} if method == "curvature" else {}
        updates, state = opt.update(jax.grad(objective)(params, batch), state, params, **extra)
        params = optax.apply_updates(params, updates)
        if method == "projection":
            params["first"]["kernel"] = kind.project(params["first"]["kernel"])
        return (params, state), jnp.abs(rows(params)).max()

    params = Network().init(jax.random.key(0), jnp.zeros((1, INPUTS)))["params"]
    (params, _), violations = lax.scan(step, (params, opt.init(params)), batches)
    return params, violations.max()


def networks() -> None:
    batches = jax.tree.map(
        lambda leaf: leaf.reshape(STEPS, BATCH, *leaf.shape[1:]),
        batch_of(jax.random.key(1), STEPS * BATCH),
    )
    tuning, test = (batch_of(jax.random.key(seed), HELD_OUT) for seed in (2, 3))
    methods = {
        "constant": ("jaxht, N = 1", [(GAMMA, BETA)]),
        "for each": ("jaxht, N = 1, and 0.1 in the last layer", [(GAMMA, BETA)]),
        "rms": ("jaxht, N = 1, after `scale_by_rms`", [(rate, BETA) for rate in RATES]),
        "curvature": ("jaxht, N from the Hessian", [(GAMMA, BETA)]),
        "penalty": ("Adam with a penalty", itertools.product(RATES, WEIGHTS)),
        "projection": ("Adam, projected by hand", itertools.product(RATES)),
    }
    grids, table = {method: list(map(np.array, grid)) for method, (_, grid) in methods.items()}, []
    train = jax.jit(trained, static_argnums=(0, 1))
    for (name, kind), (method, grid) in itertools.product(KINDS.items(), grids.items()):
        best = grid[np.nanargmin([loss(train(kind, method, s, batches)[0], tuning) for s in grid])]
        (params, violation), seconds = harness.once(partial(train, kind, method, best, batches))
        cells = f"{loss(params, test):.4f}", f"{violation:.0e}", f"{seconds / STEPS * 1e3:.2f}"
        table.append([name, methods[method][0], ", ".join(map(str, best)), *cells])
    header = ["Layer", "Method", "Settings", "Test loss", "Worst violation", "ms a step"]
    harness.report("networks", header, table)


if __name__ == "__main__":
    networks()
