"""Planted convex problems in wild units.

Each is drawn in natural units around a chosen solution and multipliers, so that the answer is known
exactly. jaxht gets it with each variable, each constraint and the objective in a unit of its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxht

SIZE, CHUNK = 6, 50
ROWS = {"box": (0, 0), "equalities": (2, 0), "curved inequalities": (0, 3), "both": (1, 3)}
DECADES = {np.float64: 8, np.float32: 4}
RIGHT_WITHIN = {np.float64: 1e-5, np.float32: 1e-2}


def draw(seed: int, kind: str, decades: float, count: int) -> dict[str, np.ndarray]:
    """Two variables may be on a bound and one in a narrow box, which leaves room for the rows."""
    rng, (eq_count, ineq_count) = np.random.default_rng(seed), ROWS[kind]

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(count, *shape))

    def uniform(low: float, high: float, *shape: int) -> np.ndarray:
        return rng.uniform(low, high, (count, *shape))

    def chance(share: Any, *shape: int) -> np.ndarray:
        return uniform(0, 1, *shape) < share

    places = np.arange(SIZE)[None]
    solution = normal(SIZE) * ~chance(0.1, SIZE)
    side = np.sign(normal(SIZE)) * chance(0.5 * (places < (2 if kind != "box" else SIZE)), SIZE)
    narrow = np.where(chance(0.3 * (places == 2), SIZE), 10 ** uniform(-3, -1, SIZE), 1)
    below, above = (
        np.where(chance(0.4, SIZE) & (narrow == 1), np.inf, narrow * uniform(0.05, 3, SIZE))
        for _ in range(2)
    )
    is_active = chance(0.6 * (np.arange(ineq_count)[None] < 2), ineq_count)
    E, C = normal(eq_count, SIZE), normal(ineq_count, SIZE)
    forces = np.einsum("bi,bij->bj", normal(eq_count), E) - side * uniform(0.1, 2, SIZE)
    forces += np.einsum("bi,bij->bj", is_active * uniform(0.1, 2, ineq_count), C)
    units = {"x": (SIZE,), "f": (), "eq": (eq_count,), "ineq": (ineq_count,)}
    return {
        "solution": solution,
        "start": 3 * normal(SIZE) * ~chance(0.3, 1),
        "lower": solution - np.where(side < 0, 0, below),
        "upper": solution + np.where(side > 0, 0, above),
        "design": normal(2 * SIZE, SIZE),
        "slope": forces,
        "E": E,
        "C": C,
        "room": ~is_active * uniform(0.05, 1, ineq_count),
        "bend": uniform(0, 1, ineq_count) * chance(0.7, ineq_count),
        **{name: 10 ** (decades * uniform(-1, 1, *shape)) for name, shape in units.items()},
    }


def solve(d: dict[str, Any], **options: Any) -> jaxht.Result:
    def away(x: jax.Array) -> jax.Array:
        return x / d["x"] - d["solution"]

    def fun(x: jax.Array) -> jax.Array:
        residual = d["design"] @ away(x)
        return d["f"] * (
            jnp.sum(jnp.sqrt(1 + residual**2) + 0.05 * residual**2) + d["slope"] @ away(x)
        )

    def ineq(x: jax.Array) -> jax.Array:
        return d["ineq"] * (d["room"] + d["C"] @ away(x) - d["bend"] * (away(x) @ away(x)))

    bounds = d["lower"] * d["x"], d["upper"] * d["x"]
    return jaxht.minimize(
        fun,
        d["start"] * d["x"],
        (),
        bounds,
        lambda x: d["eq"] * (d["E"] @ away(x)),
        ineq,
        **options,
    )


class Outcomes(NamedTuple):
    results: jaxht.Result
    distances: np.ndarray  # to the planted solution, in natural units
    is_solved: np.ndarray
    is_false: np.ndarray


@functools.cache
def _solver(method: str | None, **options: Any) -> Any:
    return jax.jit(jax.vmap(functools.partial(solve, method=method, **options)))


def outcomes(
    drawn: dict[str, np.ndarray],
    dtype: type,
    method: str | None = None,
    **options: Any,
) -> Outcomes:
    chunks = [
        _solver(method, **options)(
            {name: leaf[first : first + CHUNK].astype(dtype) for name, leaf in drawn.items()}
        )
        for first in range(0, len(drawn["x"]), CHUNK)
    ]
    results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    distances = np.abs(np.asarray(results.x, float) / drawn["x"] - drawn["solution"]).max(axis=1)
    success, is_right = np.asarray(results.success), distances <= RIGHT_WITHIN[dtype]
    return Outcomes(results, distances, success & is_right, success & ~is_right)
