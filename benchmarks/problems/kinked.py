"""Convex problems with kinks, each written the natural way in JAX, and again in CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.problems.models import Model


class Kinked(NamedTuple):
    model: Model
    objective: Any
    constraints: list[Any]

    def least(self) -> float:
        problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
        return float(problem.solve(cp.CLARABEL, **tight))


PROBLEMS: dict[str, Callable[[np.random.Generator], Kinked]] = {}


def problem(build: Callable[..., Any]) -> Any:
    """`build` gives the arguments of `minimize`, and then CVXPY's objective and constraints."""

    def built(rng: np.random.Generator) -> Kinked:
        given, objective, *constraints = build(rng)
        parts = (given.get(name) for name in ("bounds", "eq", "ineq"))
        return Kinked(Model(given["fun"], given["x0"], (), *parts), objective, constraints)

    PROBLEMS[build.__name__] = built
    return build


def regression(rng: np.random.Generator, rows: int = 80, size: int = 12) -> tuple[Any, Any]:
    A, truth = rng.normal(size=(rows, size)), rng.normal(size=size) * (np.arange(size) < size // 2)
    return A, A @ truth + 0.3 * rng.standard_t(3, rows)


# Statistics


@problem
def lasso(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)
    given = {"fun": lambda w: jnp.sum((A @ w - y) ** 2) / 2 + 8 * jnp.abs(w).sum()}
    return given | {"x0": np.zeros(12)}, cp.sum_squares(A @ w - y) / 2 + 8 * cp.norm1(w)


@problem
def square_root_lasso(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)
    given = {"fun": lambda w: jnp.linalg.norm(A @ w - y) + 2 * jnp.linalg.norm(w, 1)}
    return given | {"x0": np.zeros(12)}, cp.norm(A @ w - y) + 2 * cp.norm1(w)


@problem
def group_lasso(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)

    def fun(w: Any) -> Any:
        return jnp.mean((A @ w - y) ** 2) + 0.5 * jnp.linalg.norm(w.reshape(4, 3), axis=1).sum()

    groups = cp.sum(cp.norm(cp.reshape(w, (4, 3), "C"), axis=1))
    return {"fun": fun, "x0": np.zeros(12)}, cp.sum_squares(A @ w - y) / 80 + 0.5 * groups


@problem
def quantile_regression(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)

    def fun(w: Any) -> Any:
        residuals = y - A @ w
        return jnp.maximum(0.9 * residuals, -0.1 * residuals).mean()

    pinball = cp.maximum(0.9 * (y - A @ w), -0.1 * (y - A @ w))
    return {"fun": fun, "x0": np.zeros(12)}, cp.sum(pinball) / 80


@problem
def support_vectors(rng: np.random.Generator) -> Any:
    (A, y), w, b = regression(rng), cp.Variable(12), cp.Variable()

    def fun(p: Any) -> Any:
        return p["w"] @ p["w"] / 2 + jax.nn.relu(1 - np.sign(y) * (A @ p["w"] + p["b"])).sum()

    hinge = cp.pos(1 - cp.multiply(np.sign(y), A @ w + b))
    return {"fun": fun, "x0": {"w": np.zeros(12), "b": 0.0}}, cp.sum_squares(w) / 2 + cp.sum(hinge)


@problem
def sparse_logit(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)
    signed = np.sign(y)[:, None] * A
    given = {"fun": lambda w: jax.nn.softplus(-signed @ w).sum() + 3 * jnp.sum(abs(w))}
    return given | {"x0": np.zeros(12)}, cp.sum(cp.logistic(-signed @ w)) + 3 * cp.norm1(w)


@problem
def huber_in_a_ball(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)
    given = {"fun": lambda w: optax.huber_loss(A @ w, y).sum(), "x0": np.zeros(12)}
    given["ineq"] = lambda w: 1.5 - jnp.linalg.norm(w, 1)
    return given, cp.sum(cp.huber(A @ w - y)) / 2, cp.norm1(w) <= 1.5


@problem
def dantzig_selector(rng: np.random.Generator) -> Any:
    (A, y), w = regression(rng), cp.Variable(12)
    given = {"fun": lambda w: jnp.abs(w).sum(), "x0": np.zeros(12)}
    given["ineq"] = lambda w: 10 - jnp.linalg.norm(A.T @ (y - A @ w), jnp.inf)
    return given, cp.norm1(w), cp.norm_inf(A.T @ (y - A @ w)) <= 10


# Finance


def market(rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any], list[Any]]:
    """Daily returns, and weights that are long only."""
    returns = 1e-3 + 0.01 * (rng.standard_t(4, (150, 10)) + rng.normal(size=(150, 1)))
    given = {"x0": np.full(10, 0.1), "bounds": (0, None), "eq": lambda w: w.sum() - 1}
    return returns, (w := cp.Variable(10)), given, [w >= 0, cp.sum(w) == 1]


@problem
def tail_risk(rng: np.random.Generator) -> Any:
    (returns, w, _, limits), level = market(rng), cp.Variable()

    def fun(p: Any) -> Any:
        return p["level"] + jnp.maximum(-returns @ p["w"] - p["level"], 0).mean() / 0.05

    given = {"fun": fun, "x0": {"w": np.full(10, 0.1), "level": 0.0}, "bounds": ({"w": 0}, None)}
    given["eq"] = lambda p: p["w"].sum() - 1
    return given, level + cp.sum(cp.pos(-returns @ w - level)) / 150 / 0.05, *limits


@problem
def limited_turnover(rng: np.random.Generator) -> Any:
    returns, w, given, limits = market(rng)
    given["fun"] = lambda w: 1e4 * jnp.mean((returns @ w) ** 2)
    given["ineq"] = lambda w: 0.2 - jnp.abs(w - 0.1).sum()
    return given, 1e4 * cp.sum_squares(returns @ w) / 150, cp.norm1(w - 0.1) <= 0.2, *limits


@problem
def worst_day(rng: np.random.Generator) -> Any:
    returns, w, given, limits = market(rng)
    return given | {"fun": lambda w: -jnp.min(returns @ w)}, -cp.min(returns @ w), *limits


@problem
def return_under_a_volatility_cap(rng: np.random.Generator) -> Any:
    returns, w, given, limits = market(rng)
    mean, cap = returns.mean(0), 1.1 * np.std(returns.mean(1))
    given["fun"] = lambda w: 100 * (2e-4 * jnp.abs(w - 0.1).sum() - mean @ w)
    given["ineq"] = lambda w: cap - jnp.std(returns @ w)
    is_calm = cp.norm((returns - mean) @ w) / 150**0.5 <= cap
    return given, 100 * (2e-4 * cp.norm1(w - 0.1) - mean @ w), is_calm, *limits


# Control


def cart(rng: np.random.Generator, axes: int) -> tuple[Any, Any, Any]:
    """The maps from 30 accelerations to positions and to speeds, and a goal."""
    speeds = np.tril(np.ones((30, 30))) / 5
    return speeds @ speeds, speeds, rng.uniform(1, 3, axes)


@problem
def least_fuel(rng: np.random.Generator) -> Any:
    (positions, speeds, goal), u = cart(rng, 1), cp.Variable(30)
    given = {"fun": lambda u: jnp.abs(u).sum(), "x0": np.zeros(30), "bounds": (-1, 1)}
    given["eq"] = lambda u: [positions[-1] @ u - goal, speeds[-1] @ u]
    return given, cp.norm1(u), cp.abs(u) <= 1, positions[-1] @ u == goal, speeds[-1] @ u == 0


@problem
def landing(rng: np.random.Generator) -> Any:
    (positions, speeds, goal), u = cart(rng, 3), cp.Variable((30, 3))
    given = {"fun": lambda u: jnp.linalg.norm(u, axis=1).sum(), "x0": np.zeros((30, 3))}
    given["eq"] = lambda u: [positions[-1] @ u - goal, speeds[-1] @ u]
    given["ineq"] = lambda u: 1 - jnp.linalg.norm(u, axis=1)
    thrust = cp.norm(u, axis=1)
    return given, cp.sum(thrust), thrust <= 1, positions[-1] @ u == goal, speeds[-1] @ u == 0


@problem
def soft_speed_limit(rng: np.random.Generator) -> Any:
    (positions, speeds, goal), u = cart(rng, 1), cp.Variable(30)

    def fun(u: Any) -> Any:
        excess = jnp.clip(jnp.abs(speeds @ u) - 0.6, min=0)
        return jnp.sum((positions @ u - goal) ** 2) + 0.1 * u @ u + 3 * excess.sum()

    excess = cp.pos(cp.abs(speeds @ u) - 0.6)
    cost = cp.sum_squares(positions @ u - goal) + 0.1 * cp.sum_squares(u) + 3 * cp.sum(excess)
    return {"fun": fun, "x0": np.zeros(30), "bounds": (-2, 2)}, cost, cp.abs(u) <= 2


@problem
def battery_with_a_peak_charge(rng: np.random.Generator) -> Any:
    load, u = 500 + 400 * np.sin(np.arange(48) / 4) + rng.normal(0, 80, 48), cp.Variable(48)

    def fun(u: Any) -> Any:
        grid = load + u
        return jnp.maximum(0.3 * grid, 0.05 * grid).sum() + 12 * grid.max() + 0.02 * abs(u).sum()

    given = {"fun": fun, "x0": np.zeros(48), "bounds": (-300, 300)}
    given["ineq"] = lambda u: 800 - jnp.abs(jnp.cumsum(u))
    bill = cp.sum(cp.maximum(0.3 * (load + u), 0.05 * (load + u))) + 12 * cp.max(load + u)
    return given, bill + 0.02 * cp.norm1(u), cp.abs(u) <= 300, cp.abs(cp.cumsum(u)) <= 800


@problem
def equiripple_filter(rng: np.random.Generator) -> Any:
    angles, taps = np.r_[np.linspace(0, 1, 40), np.linspace(1.5, np.pi, 60)], cp.Variable(9)
    waves, wanted = np.cos(np.outer(angles, np.arange(9))), (angles < 1.2) * rng.uniform(1, 2)
    given = {"fun": lambda taps: jnp.max(jnp.abs(waves @ taps - wanted)), "x0": np.zeros(9)}
    return given, cp.norm_inf(waves @ taps - wanted)


@problem
def depot(rng: np.random.Generator) -> Any:
    """The first town weighs so much that the depot belongs on it."""
    towns, sizes, at = rng.normal(0, 50, (9, 2)), np.r_[20, rng.uniform(1, 2, 8)], cp.Variable(2)
    given = {"fun": lambda at: sizes @ jnp.hypot(*(at - towns).T), "x0": np.zeros(2)}
    return given, sizes @ cp.norm(towns - at[None], axis=1)


# Imaging


def picture(rng: np.random.Generator) -> np.ndarray:
    return np.kron(rng.random((3, 3)), np.ones((4, 4))) + rng.normal(0, 0.1, (12, 12))


@problem
def total_variation(rng: np.random.Generator) -> Any:
    seen, x = picture(rng), cp.Variable((12, 12))

    def fun(x: Any) -> Any:
        down, across = jnp.diff(x, axis=0)[:, :-1], jnp.diff(x, axis=1)[:-1]
        return jnp.sum((x - seen) ** 2) + 0.3 * jnp.sqrt(down**2 + across**2).sum()

    return {"fun": fun, "x0": seen}, cp.sum_squares(x - seen) + 0.3 * cp.tv(x)


@problem
def inpainting(rng: np.random.Generator) -> Any:
    seen, is_kept, x = picture(rng), rng.random((12, 12)) < 0.5, cp.Variable((12, 12))
    given = {"fun": lambda x: sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))}
    given |= {"x0": 0 * seen, "eq": lambda x: (x - seen)[is_kept]}
    edges = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    return given, edges, (x - seen)[is_kept] == 0


@problem
def compressed_sensing(rng: np.random.Generator) -> Any:
    A, x = rng.normal(size=(25, 60)), cp.Variable(60)
    y = A[:, :4] @ rng.normal(size=4) + 0.01 * rng.normal(size=25)
    given = {"fun": lambda x: jnp.linalg.norm(x, 1), "x0": np.zeros(60)}
    given["ineq"] = lambda x: 0.1 - jnp.linalg.norm(A @ x - y)
    return given, cp.norm1(x), cp.norm(A @ x - y) <= 0.1


@problem
def trend_filter(rng: np.random.Generator) -> Any:
    seen, x = 100 + np.abs(np.arange(150) - 60) / 5 + rng.normal(size=150), cp.Variable(150)
    given = {"fun": lambda x: jnp.sum((x - seen) ** 2) + 40 * jnp.abs(jnp.diff(x, 2)).sum()}
    return given | {"x0": seen}, cp.sum_squares(x - seen) + 40 * cp.norm1(cp.diff(x, 2))
