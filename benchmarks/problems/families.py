"""Synthetic problem families, shared by the benchmarks and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Family(NamedTuple):
    """`fun(x, *row)` for each row of `data`, from one start and in one box."""

    name: str
    fun: Callable[..., Array]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray


def robust_fits(count: int) -> Family:
    """Pseudo-Huber regression with outliers: 32 variables, 64 residuals, condition about 1e3."""
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.normal(size=(count, 64, 32)))[0]
    right = np.linalg.qr(rng.normal(size=(count, 32, 32)))[0]
    design = left * np.geomspace(10, 10 / 1e3**0.5, 32) @ right
    noise = 0.1 * rng.normal(size=(count, 64)) + 5 * (rng.random((count, 64)) < 0.05)
    target = np.einsum("bij,bj->bi", design, rng.normal(size=(count, 32))) + noise

    def fun(x: Array, design: Array, target: Array) -> Array:
        return jnp.sum(jnp.sqrt(1 + (design @ x - target) ** 2) - 1)

    return Family("robust fit", fun, np.zeros(32), (design, target), -np.ones(32), np.ones(32))


def likelihoods(count: int) -> Family:
    """Logistic regression with sign limits: 16 correlated features, 128 observations."""
    rng = np.random.default_rng(1)
    features = rng.normal(size=(count, 128, 16)) + rng.normal(size=(count, 128, 1))
    features *= np.geomspace(1, 0.2, 16)
    odds = np.einsum("bij,bj->bi", features, rng.normal(0.2, 0.5, size=(count, 16)))
    labels = (rng.random(odds.shape) < 1 / (1 + np.exp(-odds))).astype(float)

    def fun(x: Array, features: Array, labels: Array) -> Array:
        odds = features @ x
        return jnp.sum(jnp.log(1 + jnp.exp(odds)) - labels * odds)

    return Family(
        "likelihood", fun, np.zeros(16), (features, labels), np.zeros(16), np.full(16, 2.0)
    )


def pendulum_control(count: int) -> Family:
    """Model-predictive control of an inverted pendulum: 20 limited torques."""
    states = np.random.default_rng(2).uniform(-0.6, 0.6, size=(count, 2))

    def fun(torques: Array, state: Array) -> Array:
        def step(state: Any, torque: Array) -> tuple[Any, Array]:
            angle, speed = state
            speed += 0.1 * (2 * jnp.sin(angle) - 0.1 * speed + torque)
            angle += 0.1 * speed
            return (angle, speed), 10 * angle**2 + speed**2 + 0.1 * torque**2

        return jnp.sum(lax.scan(step, (state[0], state[1]), torques)[1])

    return Family("pendulum MPC", fun, np.zeros(20), (states,), np.full(20, -2.0), np.full(20, 2.0))


def obstacle(side: int) -> tuple[Callable[[Array], Array], np.ndarray]:
    """A loaded membrane on a side × side grid, and the obstacle that it must stay above."""
    grid = np.linspace(0, 1, side + 2)[1:-1]

    def energy(u: Array) -> Array:
        padded = jnp.pad(u, 1)
        stretch = jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)
        return stretch / 2 + 4 * jnp.sum(u) / (side + 1) ** 2

    return energy, 0.3 - 3 * ((grid[:, None] - 0.5) ** 2 + (grid[None, :] - 0.5) ** 2)


class DC3:
    """The test set of Donti, Rolnick and Kolter, "DC3" (ICLR 2021): 833 right-hand sides."""

    def __init__(self) -> None:
        rng = np.random.RandomState(17)
        self.q, self.p = rng.random(100), rng.random(100)
        self.A = rng.normal(size=(50, 100))
        self.X = rng.uniform(-1, 1, size=(10_000, 50))[9167:]
        self.G = rng.normal(size=(50, 100))
        inverse = np.linalg.pinv(self.A)
        self.h = np.abs(self.G @ inverse).sum(axis=1)
        self.starts = self.X @ inverse.T

    def quadratic(self, y: Array, x: Array) -> Array:
        return jnp.sum(self.q * y**2 / 2 + self.p * y)

    def nonconvex(self, y: Array, x: Array) -> Array:
        return jnp.sum(self.q * y**2 / 2 + self.p * jnp.sin(y))

    def eq(self, y: Array, x: Array) -> Array:
        return self.A @ y - x

    def ineq(self, y: Array, x: Array) -> Array:
        return self.h - self.G @ y

    def violation(self, ys: Any) -> float:
        ys = np.asarray(ys)
        equalities = np.abs(ys @ self.A.T - self.X[: len(ys)]).max()
        return float(max(equalities, (ys @ self.G.T - self.h[None]).max()))

    def mean_objective(self, fun: Callable[..., Array], ys: Any) -> float:
        return float(jnp.mean(jax.vmap(fun, (0, None))(jnp.asarray(ys), None)))
