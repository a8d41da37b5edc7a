"""One problem of each kind, for the cost of compilation. A new weight gives new lambdas."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.problems import catalogue, models


def box(weight: float) -> dict[str, Any]:
    return {
        "fun": lambda x: jnp.sum(100 * weight * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        "x0": np.zeros(4),
        "bounds": (-1, 0.8),
    }


def hs71(weight: float) -> dict[str, Any]:
    return {
        "fun": lambda x: weight * x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        "x0": np.array([1.0, 5, 5, 1]),
        "bounds": (1, 5),
        "eq": lambda x: x @ x - 40,
        "ineq": lambda x: jnp.prod(x) - 25,
    }


def trajectory(weight: float) -> dict[str, Any]:
    model = models.cart_pole(60)
    return model._asdict() | {"fun": lambda z: weight * model.fun(z)}


def grid(weight: float) -> dict[str, Any]:
    model = catalogue.model_of("case118_ieee")
    return model._asdict() | {"fun": lambda z, load: weight * model.fun(z, load)}


PROBLEMS = {problem.__name__: problem for problem in (box, hs71, trajectory, grid)}
