"""Planted convex problems whose solution is far from zero, or whose start is huge or tiny."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxht

SIZE, CHUNK = 4, 50
KINDS = "free", "box", "plane", "idle inequality", "active inequality"
# In decades: of the solution's distance from zero, and of the least and the largest start.
RANGES = {np.float64: (10, -100, 15), np.float32: (3.5, -20, 6)}
RIGHT_WITHIN = {np.float64: 1e-5, np.float32: 1e-2}
ULPS = 32  # of the solution, beside that


def draw(seed: int, kind: str, dtype: type, count: int) -> dict[str, np.ndarray]:
    """Objectives are quadratic, or nearly linear far from the solution, or a mix of both."""
    rng, (farthest, least, most) = np.random.default_rng(seed), RANGES[dtype]

    def signed(low: float, high: float) -> np.ndarray:
        sizes = 10 ** rng.uniform(low, high, (count, 1)) * rng.uniform(0.3, 1, (count, SIZE))
        return sizes * rng.choice([-1, 1], (count, SIZE))

    def sometimes(share: float, *shape: int) -> np.ndarray:
        return rng.random((count, *shape)) < share

    solution = (signed(0, farthest) * sometimes(0.8, 1) * sometimes(0.85, SIZE)).astype(dtype)
    starts = [solution + 3 * rng.normal(size=(count, SIZE)), signed(least, 0), signed(0, most)]
    row, shape = rng.normal(size=(count, SIZE)), rng.integers(0, 3, count)
    is_held = (kind == "box") & sometimes(0.5, SIZE)
    force = rng.uniform(0.1, 1, (count, 1)) * (kind in ("box", "plane", "active inequality"))
    drawn = {
        "solution": solution,
        "start": np.choose(rng.integers(0, 3, (count, 1)), starts),
        "design": rng.normal(size=(count, 3 * SIZE, SIZE)),
        "rounded": 1.0 * (shape > 0),
        "squared": np.choose(shape, [1, 0.05, 0]),
        "slope": force * (is_held if kind == "box" else row),
        "constant": sometimes(0.3) * rng.normal(size=count) * 10 ** (0.6 * farthest),
        "row": row,
        "room": (kind == "idle inequality") * rng.uniform(0.5, 5, count),
        "lower": solution - ~is_held * rng.uniform(0.5, 5, (count, SIZE)),
    }
    return {name: np.asarray(values, dtype) for name, values in drawn.items()}


def solve(kind: str, d: dict[str, Any], **options: Any) -> jaxht.Result:
    def fun(x: jax.Array) -> jax.Array:
        away = x - d["solution"]
        squares = (d["design"] @ away) ** 2
        terms = d["rounded"] * jnp.sqrt(1 + squares) + d["squared"] * squares
        return jnp.sum(terms) + d["slope"] @ away + d["constant"]

    def row(x: jax.Array) -> jax.Array:
        return d["room"] + d["row"] @ (x - d["solution"])

    limits: Any = {"free": {}, "box": {"bounds": (d["lower"], None)}, "plane": {"eq": row}}
    return jaxht.minimize(fun, d["start"], **limits.get(kind, {"ineq": row}), **options)


class Outcomes(NamedTuple):
    results: jaxht.Result
    is_solved: np.ndarray
    is_false: np.ndarray  # a success elsewhere, or any claim that there is no solution


@functools.cache
def _solver(kind: str, **options: Any) -> Any:
    return jax.jit(jax.vmap(functools.partial(solve, kind, **options)))


def outcomes(kind: str, drawn: dict[str, np.ndarray], **options: Any) -> Outcomes:
    solution, dtype = drawn["solution"], drawn["solution"].dtype.type
    chunks = [
        _solver(kind, **options)({name: leaf[first:][:CHUNK] for name, leaf in drawn.items()})
        for first in range(0, len(solution), CHUNK)
    ]
    results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    allowed = RIGHT_WITHIN[dtype] + ULPS * np.finfo(dtype).eps * np.abs(solution).max(axis=1)
    is_right = np.abs(results.x - solution).max(axis=1) <= allowed
    denies = np.isin(results.status, [jaxht.Status.INFEASIBLE, jaxht.Status.UNBOUNDED])
    return Outcomes(results, results.success & is_right, (results.success & ~is_right) | denies)
