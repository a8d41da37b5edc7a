"""Model-predictive control of a vehicle that must pass three obstacles on its way to a goal."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.models import Model

KNOTS, STEP = 30, 0.15
GOAL = np.array([24.0, 0.0])
CENTRES, RADIUS = np.array([[6.0, 0.6], [12.0, -0.9], [18.0, 0.7]]), 1.5
LIMITS = {"state": np.array([np.inf, 4, np.inf, 4]), "control": np.array([1.0, 2.0])}
LOOP_STEPS = 40
NOISE = np.array([0, 0, 0.002, 0.01]) * np.random.default_rng(0).normal(size=(LOOP_STEPS, 4))


def advance(state: Array, control: Array) -> Array:
    """The state is x, y, heading and speed; the controls are turn rate and acceleration."""
    heading, speed = state[2:] + STEP / 2 * control
    rate = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), *control])
    return state + STEP * rate


def cost(z: dict[str, Array], now: Array) -> Array:
    way = jnp.sum((z["state"][:, :2] - GOAL[None]) ** 2)
    return STEP * (0.05 * way + 0.1 * jnp.sum(z["state"][:, 2] ** 2) + jnp.sum(z["control"] ** 2))


def dynamics(z: dict[str, Array], now: Array) -> Array:
    before = jnp.concatenate([now[None], z["state"][:-1]])
    return z["state"] - jax.vmap(advance)(before, z["control"])


def clearance(z: dict[str, Array], now: Array) -> Array:
    return jnp.sum((z["state"][:, None, :2] - CENTRES[None]) ** 2, -1) - RADIUS**2


def problem(now: Any) -> Model:
    """The guess is to stay where it is."""
    x0 = {"state": jnp.tile(now, (KNOTS, 1)), "control": jnp.zeros((KNOTS, 2))}
    return Model(cost, x0, (now,), (jax.tree.map(np.negative, LIMITS), LIMITS), dynamics, clearance)


def starts(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform([-2, -2, -0.5, 0], [2, 2, 0.5, 2], (count, 4))


def shifted(result: Any) -> Any:
    """The plan and its multipliers, one knot later."""
    x, multipliers = jax.tree.map(
        lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), (result.x, result.multipliers)
    )
    return dataclasses.replace(result, x=x, multipliers=multipliers)


def closed_loop(minimize: Any, first: Any) -> tuple[Array, Any]:
    """The states that the vehicle passes through from rest, and its warm plan at each."""

    def step(carry: Any, noise: Array) -> Any:
        now, last = carry
        now = advance(now, last.x["control"][0]) + noise
        carry = now, minimize(*problem(now)._replace(x0=shifted(last)))
        return carry, carry

    return jax.lax.scan(step, (jnp.zeros(4), first), NOISE)[1]


def violations(plans: Any, states: Any) -> np.ndarray:
    defects, gaps = (np.asarray(jax.vmap(f)(plans, states)) for f in (dynamics, clearance))
    return np.maximum(np.abs(defects), -gaps.min(2, keepdims=True)).max((1, 2))
