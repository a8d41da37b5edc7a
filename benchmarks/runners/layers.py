"""Solves as layers, forward and backward, beside qpax and cvxpylayers."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from cvxpylayers.jax import CvxpyLayer
from jax import Array

from benchmarks import harness
from benchmarks.problems import small_programs
from benchmarks.problems.small_programs import LANES, Program, by_clarabel

STEP, SAME_X, SAME_SLOPE = 1e-5, 1e-4, 1e-2
Layer = Callable[[Array, Array], Array]  # from each lane's q and h to its x


def mapped(solve: Callable[[Program], Array], program: Program) -> Layer:
    axes, program = program.axes._replace(h=0), Program(*map(jnp.asarray, program))
    return lambda q, h: jax.vmap(solve, (axes,))(program._replace(q=q, h=h))


def by_qpax(backend: str, program: Program) -> Array:
    """Its default relaxation of 1e-3 smooths the gradient, so that is lowered."""
    return qpax.solve_qp_primal(*program, backend=backend, solver_tol=1e-9, target_kappa=1e-8)


def by_cvxpylayers(program: Program) -> Layer:
    Q, q, A, b, G, h = program.lane(0)
    x, cost, room = cp.Variable(q.size), cp.Parameter(q.size), cp.Parameter(h.size)
    rows = G if program.axes.G is None else cp.Parameter(G.shape)
    limits = [rows @ x <= room, A @ x == b] if b.size else [rows @ x <= room]
    objective = cp.sum_squares(np.linalg.cholesky(Q).T @ x) / 2 + cost @ x
    more = {} if rows is G else {rows: jnp.asarray(program.G)}
    problem = cp.Problem(cp.Minimize(objective), limits)
    layer = CvxpyLayer(problem, [cost, room, *more], [x], solver_args={"eps": 1e-9})
    return lambda q, h: layer(q, h, *more.values())[0]


def rows_for(name: str, program: Program) -> list[list[Any]]:
    """Each lane's slope along a random change of q and h, against Clarabel's differences."""
    rng = np.random.default_rng(0)
    q, h = program.q, np.broadcast_to(program.h, (LANES, program.h.shape[-1]))
    weights, d_q, d_h = (rng.normal(size=like.shape) for like in (q, q, h))

    def exact(step: float) -> np.ndarray:
        moved = program._replace(q=q + step * d_q, h=h + step * d_h)
        return np.array([by_clarabel(moved.lane(i)) for i in range(LANES)])

    below, x, above = map(exact, (-STEP, 0, STEP))
    left, right = (np.sum(weights * change, 1) / STEP for change in (x - below, above - x))
    slopes, scale = (left + right) / 2, np.maximum(np.abs(left), 1)
    is_smooth = np.abs(left - right) <= SAME_SLOPE * scale  # or a limit becomes active in between

    layers = {
        "jaxht": mapped(lambda one: small_programs.solve(one).x, program),
        "qpax, explicit": mapped(functools.partial(by_qpax, "e"), program),
        "qpax, implicit": mapped(functools.partial(by_qpax, "i"), program),
        "cvxpylayers": by_cvxpylayers(program),
    }
    rows = []
    for solver, layer in layers.items():
        gradient = jax.grad(lambda *data, layer=layer: jnp.sum(weights * layer(*data)), (0, 1))
        both = (layer, gradient) if solver == "cvxpylayers" else map(jax.jit, (layer, gradient))
        runs = [functools.partial(f, jnp.asarray(q), jnp.asarray(h)) for f in both]
        forward, backward = harness.first_and_warm(*runs, repeats=3)
        found = np.sum(backward.output[0] * d_q, 1) + np.sum(backward.output[1] * d_h, 1)
        wrong_x = np.sum(~(np.abs(forward.output - x).max(1) <= SAME_X))
        wrong = np.sum(~(np.abs(found - slopes) <= SAME_SLOPE * scale) & is_smooth)
        times = (f"{1e3 * wait.seconds:,.1f}" for wait in (forward, backward))
        errors = wrong_x, f"{wrong} of {is_smooth.sum():,}"
        rows.append([name, solver, *errors, *times, f"{backward.first:.1f}"])
    return rows


def main() -> None:
    programs = {"QP layer": small_programs.layer(), "Safety filter": small_programs.safety_filter()}
    rows = [row for pair in programs.items() for row in rows_for(*pair)]
    header = [f"{LANES:,} lanes", "Solver", "Wrong x", "Wrong gradients", "Forward, ms"]
    harness.report("layers", [*header, "With the gradient, ms", "Its first call, s"], rows)


if __name__ == "__main__":
    harness.use_float64()
    main()
