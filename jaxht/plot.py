"""Pictures of a solve or a sweep. Each function draws on `ax`, or a new one, and returns it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._calls.sweep import SweepResult
from jaxht._inputs.bounds import split_bounds
from jaxht._problem.result import History, Result
from jaxht._tuner.gains import certified_limit

try:
    from matplotlib import colors, pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "Pictures need matplotlib (the plot extra): pip install matplotlib"
    ) from error

__all__ = ["convergence", "heat_map", "iterates", "path"]

# A picture's width over that of what it shows: whole curves, or a path that needs surroundings.
MARGIN, PATH_MARGIN = 1.15, 1.6
SEARCHED = 4, 16  # times the path's width, within which a closed curve is shown whole


def _axes(ax: Axes | None) -> Axes:
    return ax or pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def _history(result: Result) -> History:
    if result.history is None or np.ndim(result.steps) > 0:
        raise ValueError("result must be one solve, made with history=True")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(result.steps) + 1], result.history)


def _points(run: Any) -> np.ndarray:
    """One row for each step and one column for each variable."""
    leaves = jax.tree.leaves(_history(run).x) if isinstance(run, Result) else [np.asarray(run)]
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1).astype(float)


def convergence(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The optimality error at each step, and the violation, dashed, if there is any."""
    history, ax = _history(result), _axes(ax)
    (line,) = ax.semilogy(
        np.where(history.optimality > 0, history.optimality, np.nan), label=label or "optimality"
    )
    if history.violation.any():
        shown = np.where(history.violation > 0, history.violation, np.nan)
        ax.semilogy(shown, "--", color=line.get_color(), label=f"{label or ''} violation".strip())
    ax.set(xlabel="step", ylabel="error")
    ax.legend()
    return ax


def iterates(
    run: Any, bounds: Any = None, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each variable against the step, with the bounds dashed.

    `run` is a result with a history, or an array with one row for each step.
    """
    points, ax = _points(run), _axes(ax)
    ax.plot(points)[0].set_label(label)
    for level in {
        float(v) for side in jax.tree.leaves(split_bounds(bounds)) for v in np.ravel(side)
    }:
        if np.isfinite(level):
            ax.axhline(level, color="0.3", linestyle="--", linewidth=0.8)
    ax.set(xlabel="step", ylabel="θ")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if label:
        ax.legend()
    return ax


def path(
    run: Any,
    fun: Callable[..., Any],
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    ax: Axes | None = None,
) -> Axes:
    """The path of a vector of two variables, on the contours of `fun` and the constraints.

    A constraint whose curve closes near the path, such as a circle, is shown whole.
    """
    points = _points(run)
    if points.shape[1] != 2:
        raise ValueError(f"run must have two variables, not {points.shape[1]}")
    ax = _axes(ax)

    def surfaces_on(function: Callable[..., Any], across: Any, up: Any) -> np.ndarray:
        grid = np.stack([across.ravel(), up.ravel()], axis=1)
        values = jax.vmap(lambda x: jnp.hstack(jax.tree.leaves(function(x, *args))))(grid)
        return np.asarray(values).T.reshape(-1, *across.shape)

    rows = [functools.partial(surfaces_on, given) for given in (eq, ineq) if given]
    shown = np.concatenate([points, *(_closed_curves(surfaces, points) for surfaces in rows)])
    across, up = _window(shown, MARGIN if len(shown) > len(points) else PATH_MARGIN)
    grid = np.stack([across.ravel(), up.ravel()], axis=1)
    surfaces = functools.partial(surfaces_on, across=across, up=up)

    sides = split_bounds(bounds)
    lower, upper = (
        np.nan_to_num(np.array(side, float), nan=absent)
        for side, absent in zip(sides, (-np.inf, np.inf), strict=True)
    )
    outside = ((grid < lower) | (grid > upper)).any(axis=1).reshape(across.shape)
    ax.contour(across, up, np.ma.masked_where(outside, surfaces(fun)[0]), 15, linewidths=0.6)
    for surface in surfaces(eq) if eq else ():
        ax.contour(across, up, surface, [0], colors="black")
    if ineq:
        outside |= (surfaces(ineq) < 0).any(axis=0)
    if outside.any():
        ax.contourf(across, up, outside, [0.5, 1.5], colors="0.5", alpha=0.3)
    ax.plot(*points.T, ".-", color="tab:red", label="iterates")
    ax.plot(*points[-1], "*", color="tab:red", markersize=14, label="result")
    ax.set(xlabel="x₁", ylabel="x₂", aspect="equal")
    ax.legend()
    return ax


def _window(points: np.ndarray, margin: float) -> list[np.ndarray]:
    reach = margin / 2 * (np.ptp(points, axis=0).max() or 1.0)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return list(np.meshgrid(*(np.linspace(m - reach, m + reach, 150) for m in middle)))


def _closed_curves(surfaces: Callable[..., np.ndarray], points: np.ndarray) -> np.ndarray:
    """Points that surround each row's zero curve, if that closes near the path."""
    found: dict[int, np.ndarray] = {}
    for margin in SEARCHED:
        across, up = _window(points, margin)
        cell = across[0, 1] - across[0, 0]
        for row, is_above in enumerate(surfaces(across, up) > 0):
            is_inside = is_above != is_above[0, 0]
            if not is_inside[[0, -1]].any() and not is_inside[:, [0, -1]].any():
                inside = np.stack([across[is_inside], up[is_inside]], axis=1)
                found.setdefault(row, np.concatenate([inside - cell, inside + cell]))
    return np.concatenate([points[:0], *found.values()])


def heat_map(grid: SweepResult, *, ax: Axes | None = None) -> Axes:
    """Steps from the slowest start for each γ and β, grey where any start failed.

    The certified gains lie below the dashed curve.
    """
    ax = _axes(ax)
    rows, columns = np.argsort(grid.gamma), np.argsort(grid.beta)
    gamma, beta = np.asarray(grid.gamma)[rows], np.asarray(grid.beta)[columns]
    steps = np.where(np.all(grid.success, axis=-1), np.max(grid.steps, axis=-1).clip(1), np.nan)
    scale = colors.LogNorm() if np.isfinite(steps).any() else colors.LogNorm(1, 10)
    # Cells are centred in log γ, so that none reaches below zero.
    gamma_edges, beta_edges = np.exp(_edges(np.log(gamma))), _edges(beta)
    cells = ax.pcolormesh(beta_edges, gamma_edges, steps[np.ix_(rows, columns)], norm=scale)
    fine = np.linspace(max(beta_edges[0], 1e-3), min(beta_edges[-1], 1), 200)
    ax.plot(fine, certified_limit(fine), "--", color="tab:red", label="certified below")
    ax.set(xlabel="β", ylabel="γ", yscale="log", ylim=gamma_edges[[0, -1]], facecolor="0.85")
    ax.figure.colorbar(cells, ax=ax, label="steps (grey: not solved)")
    ax.legend(loc="lower right")
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.05])
    return np.concatenate(
        [centres[:1] - halves[0], centres[:-1] + halves, centres[-1:] + halves[-1]]
    )
