"""Streaming regression on a simplex, with jumps."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxht
from benchmarks import harness

SIZE, STEPS, STREAMS = 20, 3000, 16
SHOWN = 100, 300, 1000, 3000
RATES = np.geomspace(1e-6, 10, 15)
SIZES_OF_REGRESSORS = 1.0, 30.0, 0.3, 300.0, 3.0  # each lasts for 150 steps, in turn
CERTIFIED, RECIPE = (0.11, 0.95), (2, 0.3)
SETTLED = 1e-10  # an error below this is rounding, and its rises do not count


def streams(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """True weights, half of them zero, and correlated regressors."""
    rng = np.random.default_rng(seed)
    truths = rng.dirichlet(np.ones(SIZE), STREAMS) * (np.arange(SIZE) % 2)
    sizes = np.resize(np.repeat(SIZES_OF_REGRESSORS, 150), STEPS)[:, None]
    regressors = rng.normal(size=(STREAMS, STEPS, SIZE)) * np.geomspace(1, 0.2, SIZE)
    return truths / truths.sum(1, keepdims=True), sizes * regressors


def errors(step: Callable[..., Any], first_state: Any, truth: Array, regressors: Array) -> Array:
    def advance(carry: Any, phi: Array) -> Any:
        w, state = step(*carry, lambda w: (phi @ (w - truth)) ** 2 / 2, phi)
        return (w, state), jnp.linalg.norm(w - truth)

    start = jnp.full(SIZE, 1 / SIZE)
    return lax.scan(advance, (start, first_state(start)), regressors)[1]


def tuner(gains: Array, truth: Array, regressors: Array) -> Array:
    opt = jaxht.high_order_tuner(
        *gains, (0, None), normaliser="regressor", eq=lambda w: w.sum() - 1
    )

    def step(w: Array, state: Any, loss: Any, phi: Array) -> Any:
        updates, state = opt.update(jax.grad(loss)(w), state, w, value_fn=loss, regressor=phi)
        return optax.apply_updates(w, updates), state

    return errors(step, opt.init, truth, regressors)


def tuner_with_each(gains: Array, truth: Array, regressors: Array) -> Array:
    """With the recipe's N for each weight."""
    opt = jaxht.high_order_tuner(*gains, (0, None), normaliser=for_each, eq=lambda w: w.sum() - 1)

    def step(w: Array, carry: Any, loss: Any, phi: Array) -> Any:
        power = carry[1] + phi**2 / (1 + phi @ phi)
        told = {"value_fn": loss, "phi": phi, "shares": power / power.mean()}
        updates, state = opt.update(jax.grad(loss)(w), carry[0], w, **told)
        return optax.apply_updates(w, updates), (state, power)

    return errors(step, lambda w: (opt.init(w), jnp.full(SIZE, 1 / SIZE)), truth, regressors)


def for_each(_: Array, phi: Array, shares: Array) -> Array:
    return shares * (1 + phi @ (phi / shares))


def peer(make: Any, is_normalised: bool, settings: Array, truth: Array, regressors: Array) -> Array:
    opt = make(*settings)

    def step(w: Array, state: Any, loss: Any, phi: Array) -> Any:
        gradient = jax.grad(loss)(w) / (1 + phi @ phi if is_normalised else 1)
        updates, state = opt.update(gradient, state, w)
        return optax.projections.projection_simplex(w + updates), state

    return errors(step, opt.init, truth, regressors)


def row(label: str, run: Callable[..., Array], grid: list[tuple[float, ...]]) -> list[str]:
    """Tuned on some streams, for the mean log error, and reported on others."""
    on_streams = jax.jit(jax.vmap(run, (None, 0, 0)))
    scores = [np.log(on_streams(np.array(s), *streams(0)) + SETTLED).mean() for s in grid]
    best = grid[np.nanargmin(scores)]
    found = np.asarray(on_streams(np.array(best), *streams(1)))
    floored = np.maximum(found, SETTLED)
    rebound = np.max(floored / np.minimum.accumulate(floored, axis=1))
    cells = [f"{np.median(found[:, steps - 1]):.0e}" for steps in SHOWN]
    return [label, ", ".join(f"{value:.2g}" for value in best), *cells, f"{rebound:,.1f}"]


def main() -> None:
    assert jaxht.is_certified(*CERTIFIED)
    free_gains = list(itertools.product((0.5, 1, 2, 4), (0.1, 0.3, 0.9)))
    rows = [row("jaxht, certified", tuner, [CERTIFIED]), row("jaxht, tuned", tuner, free_gains)]
    rows.append(row("jaxht, an N for each weight", tuner_with_each, [RECIPE]))
    with_momentum = list(itertools.product(RATES, (0.5, 0.9)))
    peers = {
        "SGD": (optax.sgd, [(rate,) for rate in RATES]),
        "Nesterov": (functools.partial(optax.sgd, nesterov=True), with_momentum),
        "Adam": (optax.adam, with_momentum),
    }
    for (name, (make, grid)), is_normalised in itertools.product(peers.items(), (False, True)):
        label = name + ", normalised" * is_normalised
        rows.append(row(label, functools.partial(peer, make, is_normalised), grid))
    header = ["Median error after", "Gains", *(f"{steps:,} steps" for steps in SHOWN)]
    harness.report("streaming", [*header, "Worst rebound"], rows)


if __name__ == "__main__":
    harness.use_float64()
    main()
