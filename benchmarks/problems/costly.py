"""Models with few parameters, or none that are sparse, and a costly function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jax import Array
from jax.experimental.ode import odeint

from benchmarks.problems.models import Model

DAYS = np.linspace(0, 60, 40)
OUTBREAK = np.array([0.97, 0.02, 0.01])  # susceptible, exposed and infectious


def _epidemic(xp: Any, state: Any, rates: Any) -> Any:
    (susceptible, exposed, infectious), (contact, onset, recovery, waning) = state, rates
    new, lost = contact * susceptible * infectious, waning * (1 - state.sum())
    return xp.stack([lost - new, new - onset * exposed, onset * exposed - recovery * infectious])


def _field(_: Any, state: Array, rates: Array) -> Array:
    return _epidemic(jnp, state, rates)


def by_diffrax(rates: Array, tol: float = 1e-8) -> Array:
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(_field), diffrax.Tsit5(), 0.0, DAYS[-1], 0.1, jnp.asarray(OUTBREAK), rates,
        saveat=diffrax.SaveAt(ts=jnp.asarray(DAYS)),
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
    ).ys  # fmt: skip


def _swapped_field(state: Array, time: Any, rates: Array) -> Array:
    return _field(time, state, rates)


def by_odeint(rates: Array, tol: float = 1e-8) -> Array:
    return odeint(_swapped_field, OUTBREAK, DAYS, rates, rtol=tol, atol=tol)


def epidemic(simulate: Callable[[Array], Array], peak: float | None = None) -> Model:
    """Four rates from noisy counts, perhaps with a limit on the infectious share."""
    truth = scipy.integrate.odeint(
        lambda state, _: _epidemic(np, state, [0.8, 0.3, 0.15, 0.02]), OUTBREAK, DAYS
    )
    seen = truth + 0.01 * np.random.default_rng(0).normal(size=truth.shape)

    def fun(rates: Array) -> Array:
        return jnp.sum((simulate(rates) - seen) ** 2)

    def ineq(rates: Array) -> Array:
        return peak - simulate(rates)[4:20:2, 2]

    bounds = np.full(4, 1e-3), np.full(4, 3.0)
    return Model(fun, np.array([0.4, 0.5, 0.3, 0.05]), (), bounds, None, peak and ineq)


def gaussian_process(points: int = 400, inputs: int = 5) -> Model:
    """The marginal likelihood, in the logarithms of the length scales, the signal and the noise."""
    rng = np.random.default_rng(0)
    where = rng.uniform(-2, 2, (points, inputs))
    seen = np.sin(where / (1 + np.arange(inputs)) * 2).sum(1) + 0.1 * rng.normal(size=points)

    def fun(logs: Array) -> Array:
        scaled = where / jnp.exp(logs[:inputs])[None]
        squares = jnp.sum((scaled[:, None] - scaled[None]) ** 2, -1)
        kernel = jnp.exp(2 * logs[-2] - squares / 2) + jnp.exp(2 * logs[-1]) * jnp.eye(points)
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, seen, lower=True)
        return (white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))) / points

    most = np.full(inputs + 2, 4.0)
    return Model(fun, np.zeros(inputs + 2), (), (-most, most), None)


def network(inputs: int = 38, hidden: int = 20, rows: int = 1000) -> Model:
    """A classifier of 800 weights, whose norm is limited."""
    rng = np.random.default_rng(0)
    features = np.c_[rng.normal(size=(rows, inputs)), np.ones(rows)]
    labels = np.sign(features[:, 0] * features[:, 1] + np.sin(features[:, 2]) + features[:, 3])

    def fun(weights: Array) -> Array:
        first, second = weights[hidden:].reshape(-1, hidden), weights[:hidden]
        return jnp.mean(jnp.logaddexp(0, -labels * (jnp.tanh(features @ first) @ second)))

    x0 = 0.1 * rng.normal(size=(inputs + 2) * hidden)
    return Model(fun, x0, (), None, None, lambda weights: 15 - weights @ weights)


def heat_sink(side: int = 16) -> Model:
    """Where to put a good conductor on a heated plate that is cooled at one place."""
    cells = np.arange(side**2).reshape(side, side)
    first = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    second = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    cooled = np.isin(cells.ravel(), cells[0, side // 3 : side // 2]).astype(float)

    def fun(density: Array) -> Array:
        own = 0.01 + density**2
        links = (own[first] + own[second]) / 2
        matrix = jnp.zeros((side**2, side**2)).at[first, second].add(links)
        matrix += matrix.T
        matrix = jnp.diag(matrix.sum(1) + cooled) - matrix
        return jnp.mean(jnp.linalg.solve(matrix, jnp.ones(side**2))) / side**2

    bounds = np.zeros(side**2), np.ones(side**2)
    return Model(fun, np.full(side**2, 0.3), (), bounds, None, lambda density: 0.4 - density.mean())


MODELS: dict[str, Callable[[], Model]] = {
    "ODE fit, diffrax": functools.partial(epidemic, by_diffrax),
    "With a limit, diffrax": functools.partial(epidemic, by_diffrax, 0.28),
    "With a limit, odeint": functools.partial(epidemic, by_odeint, 0.28),
    "Gaussian process": gaussian_process,
    "Network": network,
    "Heat sink": heat_sink,
}
