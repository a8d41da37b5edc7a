"""Problems whose factor fills in, whose Hessian is stiff, or whose trace is long."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from benchmarks.problems.models import Model


def heated_block(size: int) -> Model:
    """Distributed control of −Δu + u³ = q in a cube, with a cap on the temperature."""
    side = round((size / 2) ** (1 / 3))
    h = 1 / (side + 1)
    wave = np.sin(np.pi * h * np.arange(1, side + 1))
    wanted = 2 * np.einsum("i,j,k", wave, wave, wave)

    def eq(z: dict[str, Array]) -> Array:
        u, inner = jnp.pad(z["u"], 1), slice(1, -1)
        around = u[2:, inner, inner] + u[:-2, inner, inner] + u[inner, 2:, inner]
        around += u[inner, :-2, inner] + u[inner, inner, 2:] + u[inner, inner, :-2]
        return 6 * z["u"] - around + h**2 * (z["u"] ** 3 - z["q"])

    def fun(z: dict[str, Array]) -> Array:
        return h**3 * jnp.sum((z["u"] - wanted) ** 2 + 1e-4 * z["q"] ** 2)

    x0 = {"u": np.ones(wanted.shape), "q": np.zeros(wanted.shape)}
    return Model(fun, x0, (), ({"u": None, "q": 0.0}, {"u": 1.6, "q": 50.0}), eq)


def stiff_beam(size: int) -> Model:
    """A beam on two supports sags under its weight onto a bumpy floor."""
    h = 1 / (size + 1)
    floor = -0.02 + 0.005 * np.sin(5 * np.pi * h * np.arange(1, size + 1))

    def energy(w: Array) -> Array:
        return h * (jnp.sum((jnp.diff(jnp.pad(w, 1), 2) / h**2) ** 2) / 2 + 200 * jnp.sum(w))

    return Model(energy, np.zeros(size), (), (floor, None), None)


MODELS = {"heated_block": heated_block, "stiff_beam": stiff_beam}


class Bundle(NamedTuple):
    residuals: Callable[..., Array]  # of a flat vector
    x0: np.ndarray
    pattern: Any


def bundle(cameras: int, points: int, views: int = 5) -> Bundle:
    """Cameras on a ring, with a pose each, see points in a ball. Weak priors fix the frame."""
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(cameras) / cameras
    poses = np.c_[0 * angles, angles - 3, 0 * angles, rng.normal(size=(cameras, 2)), 8 + 0 * angles]
    truth = np.r_[poses.ravel(), rng.normal(size=3 * points)]
    camera = rng.random((points, cameras)).argsort(1)[:, :views].ravel()
    point = np.repeat(np.arange(points), views)

    def projected(pose: Array, place: Array) -> Array:
        angle = jnp.sqrt(pose[:3] @ pose[:3])
        axis = pose[:3] / angle
        turned = jnp.cos(angle) * place + jnp.sin(angle) * jnp.cross(axis, place)
        seen = turned + (1 - jnp.cos(angle)) * (axis @ place) * axis + pose[3:]
        return 500 * seen[:2] / seen[2]

    def pixels(x: Any) -> Array:
        poses, places = x[: 6 * cameras].reshape(-1, 6), x[6 * cameras :].reshape(-1, 3)
        return jax.vmap(projected)(poses[camera], places[point]).ravel()

    seen = np.asarray(pixels(truth)) + rng.normal(size=2 * point.size)
    x0 = truth + 0.03 * rng.normal(size=truth.size)
    columns = np.c_[
        6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + [0, 1, 2]
    ]
    columns = np.r_[np.repeat(columns, 2, axis=0).ravel(), np.arange(12)]
    rows = np.r_[np.repeat(np.arange(seen.size), 9), seen.size + np.arange(12)]

    def residuals(x: Array) -> Array:
        return jnp.append(pixels(x) - seen, 100 * (x[:12] - truth[:12]))

    return Bundle(residuals, x0, sparse.csr_array((np.ones(rows.size), (rows, columns))))


def looped_likelihood(count: int = 235) -> Model:
    """A mixture of two regressions, summed as a newcomer would. The second is the noisier."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 3, count)
    is_first = rng.random(count) < 1 / (1 + np.exp(times - 2))
    seen = np.where(is_first, 1 + times, 6 - times) + rng.normal(size=count) * (
        0.6 - 0.3 * is_first
    )

    def minus_log_likelihood(p: Array) -> Any:
        total: Any = 0.0
        for t, y in zip(times, seen, strict=True):
            share = 1 / (1 + jnp.exp(p[6] + p[7] * t))
            first = jnp.exp(-0.5 * ((y - p[0] - p[1] * t) / jnp.exp(p[4])) ** 2 - p[4])
            second = jnp.exp(-0.5 * ((y - p[2] - p[3] * t) / jnp.exp(p[5])) ** 2 - p[5])
            total -= jnp.log(share * first + (1 - share) * second)
        return total

    x0 = np.array([0, 1, 5, -1, 0, 0.5, 0, 0])
    return Model(minus_log_likelihood, x0, (), None, None, lambda p: p[5] - p[4])


def looped_recurrence(count: int = 235) -> Model:
    """An autoregression with GARCH errors, in which each pass needs the last one's variance."""
    returns = np.random.default_rng(0).standard_t(6, size=count)

    def minus_log_likelihood(p: Array) -> Any:
        variance, total, last = 1.0, 0.0, 0.0
        for seen in returns:
            error = seen - p[3] - p[4] * last
            total += (jnp.log(variance) + error**2 / variance) / 2
            variance, last = p[0] + p[1] * error**2 + p[2] * variance, seen
        return total

    x0, lower = np.array([0.5, 0.1, 0.5, 0, 0]), np.array([1e-3, 0, 0, -9, -9])
    return Model(minus_log_likelihood, x0, (), (lower, None), None, lambda p: 1 - p[1] - p[2])
