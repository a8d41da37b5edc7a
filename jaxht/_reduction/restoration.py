"""Reaching a first feasible point, as far inside the bounds and inequalities as they allow.

Levenberg–Marquardt steps shrink the violation of constraints that are tightened by a margin. The
margin shrinks when progress slows, so a feasible set with a thin interior, or none, is still found.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._methods.face import pinned_step
from jaxht._parts import linalg, trees
from jaxht._parts.box import Box, is_blocked
from jaxht._parts.problem import Iterate, Problem, violation
from jaxht._parts.result import Status
from jaxht._parts.staged import has_constant_jacobian

FIRST_DAMPING = 1e-3
MARGIN = 1e-2
TRIES = 30
SLOW_STEPS = 20
RESTARTS = 8


class Search(NamedTuple):
    x: Array
    margin: Array
    damping: Array
    slow_steps: Array
    restarts: Array
    is_done: Array
    influence: Array  # the largest norm that each column of the Jacobian has had

    @classmethod
    def at(cls, x: Array, margin: float) -> "Search":
        margin_, damping = jnp.asarray(margin, x.dtype), jnp.asarray(FIRST_DAMPING, x.dtype)
        return cls(
            x, margin_, damping, jnp.int32(0), jnp.int32(0), jnp.bool_(False), jnp.zeros_like(x)
        )


def _tightened(box: Box, margin: Array) -> Box:
    eps = float(jnp.finfo(margin.dtype).eps)
    width = box.upper - box.lower

    def inset(side: Array) -> Array:
        size = trees.finite_or_zero(jnp.abs(side))
        return jnp.minimum(
            jnp.maximum(margin * jnp.minimum(jnp.maximum(size, 1), width), 4 * eps * size),
            width / 2,
        )

    return Box(box.lower + inset(box.lower), box.upper - inset(box.upper))


def _damped_least_squares(jacobian: Array, residual: Array, damping: Array) -> Array:
    """The v that minimises ‖J v + residual‖² + damping·‖v‖², by the smaller normal equations."""
    is_wide = jacobian.shape[0] < jacobian.shape[1]
    gram = jacobian @ jacobian.T if is_wide else jacobian.T @ jacobian
    factor = linalg.cholesky(gram + damping * jnp.eye(len(gram), dtype=gram.dtype))
    if is_wide:
        return -linalg.cholesky_solve(factor, residual) @ jacobian
    return -linalg.cholesky_solve(factor, residual @ jacobian)


def step(
    problem: Problem, search: Search, feasibility_tol: Array, due: Array
) -> tuple[Search, Array]:
    """One step of the search, and the violation where it ends."""
    box = _tightened(problem.box, search.margin)
    x, count = box.clip(search.x), problem.eq.size
    size, eps = x.size, float(jnp.finfo(x.dtype).eps)

    def rows_at(point: Array) -> Array:
        return jnp.concatenate([problem.eq(point), problem.ineq(point)])

    # Variables are measured against their own size, and rows against their gradient's.
    rows = rows_at(x)
    units = jnp.where(box.lower < box.upper, jnp.maximum(jnp.abs(x), 1), 0)
    jacobian = jnp.concatenate([problem.eq.jacobian(x), problem.ineq.jacobian(x)])
    jacobian = trees.finite_or_zero(jacobian) * units[None, :]
    norms = jnp.maximum(linalg.row_norms(jacobian), jnp.abs(rows) / 10)
    norms = jnp.where(norms > 0, norms, 1)
    jacobian /= norms[:, None]
    # Every other attempt measures variables by their influence instead, which suits bad scaling.
    influence = jnp.maximum(search.influence, linalg.row_norms(jacobian.T))
    stretch = jnp.where(search.restarts % 2 == 1, 1 / jnp.maximum(influence, 1e-4), 1)
    units, jacobian = units * stretch, jacobian * stretch[None, :]
    is_eq = jnp.arange(rows.size) < count

    def residual_of(rows: Array) -> Array:
        return jnp.where(is_eq, rows / norms, jnp.minimum(rows / norms - search.margin, 0))

    def cost_of(rows: Array) -> Array:
        return jnp.sum(residual_of(rows) ** 2)

    # Each row gets a slack: fixed at 0 for an equality, at least the margin for an inequality.
    least = jnp.where(is_eq, 0, search.margin)
    slacks = rows / norms - residual_of(rows)
    slacks = jnp.where(residual_of(rows) == 0, jnp.maximum(slacks, least), least)
    joint = jnp.concatenate([x, slacks])
    most = jnp.where(is_eq, 0, jnp.full_like(least, jnp.inf))
    joint_box = Box(jnp.concatenate([box.lower, least]), jnp.concatenate([box.upper, most]))
    residual, cost = residual_of(rows), cost_of(rows)
    held = is_blocked(joint, jnp.concatenate([residual @ jacobian, -residual]), *joint_box)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, damping, accepted, tries, bend = carry

        def solve(held: Array, move: Array) -> tuple[Array, Array]:
            held_x, binding = held[:size], held[size:]
            scaled = move[:size] / jnp.where(units > 0, units, 1)
            scaled += _damped_least_squares(
                jnp.where(binding[:, None] & ~held_x[None, :], jacobian, 0),
                jnp.where(binding, residual + bend + jacobian @ scaled - move[size:], 0),
                damping,
            )
            predicted = residual + bend + jacobian @ scaled
            slack_move = jnp.where(binding, move[size:], predicted)
            left = predicted - slack_move
            slope = jnp.concatenate([left @ jacobian + damping * scaled, -left])
            return jnp.concatenate([scaled * units, slack_move]), slope

        trial = pinned_step(solve, joint, held, joint_box, due & ~accepted)[:size]
        trial = jnp.where(jnp.all(jnp.isfinite(trial)), trial, x)
        trial_rows = rows_at(trial)
        accepted = cost_of(trial_rows) < cost
        relief = jnp.where(cost_of(trial_rows) < cost / 4, damping / 30, damping / 3)
        # A refused step is tried again, twice, allowing for how the rows bent along it.
        corrects = tries % 3 < 2
        linear = jacobian @ ((trial - x) / jnp.where(units > 0, units, 1))
        bend = jnp.where(corrects, trees.finite_or_zero((trial_rows - rows) / norms - linear), 0)
        damping = jnp.where(
            accepted, relief, jnp.where(corrects, damping, jnp.maximum(damping, 1e-6) * 10)
        )
        best = trees.select(accepted, (trial, trial_rows), (x, rows))
        return *best, jnp.maximum(damping, 16 * eps), accepted, tries + 1, bend

    start = (x, rows, search.damping, jnp.bool_(False), jnp.int32(0), jnp.zeros_like(rows))
    x, rows, damping, accepted, *_ = lax.while_loop(
        lambda c: due & ~c[3] & (c[4] < TRIES) & (cost > 0), attempt, start
    )

    worst = violation(rows[:count], rows[count:])
    kept = cost_of(rows) / jnp.where(cost > 0, cost, 1)
    is_slow, is_stuck = ~(kept < 0.8), ~(kept < 1 - 1e-6)
    least_margin = jnp.maximum(feasibility_tol * 1e-4, eps)
    is_last_margin = search.margin <= least_margin
    is_inside = jnp.all(is_eq | (rows / norms > search.margin / 4))
    error = trees.max_abs(rows[:count] / jnp.minimum(norms[:count], 1))
    is_exact = (error <= 1e-3 * feasibility_tol) | (is_slow & (worst <= feasibility_tol / 2))
    is_done = (is_inside & is_exact) | (is_slow & is_last_margin & (worst <= feasibility_tol / 4))

    # A margin well below the violation is not what holds the search back, unless it is stuck.
    in_the_way = jnp.where(is_stuck, 0, jnp.minimum(search.margin, trees.max_abs(residual) / 100))
    is_cramped = (trees.max_abs(residual_of(rows)) < search.margin) & (kept > 1e-3)
    margin = jnp.where(
        is_slow | is_cramped,
        jnp.maximum(search.margin / jnp.where(is_stuck, 100, 10).astype(x.dtype), in_the_way),
        search.margin,
    )
    slow_steps = jnp.where(kept < 0.98, 0, search.slow_steps + 1)
    damping = jnp.where(accepted, damping, FIRST_DAMPING)
    search = Search(
        x,
        jnp.maximum(margin, least_margin),
        damping,
        slow_steps,
        search.restarts,
        is_done,
        influence,
    )
    has_failed = ~is_done & (
        (is_stuck & is_last_margin) | (slow_steps > SLOW_STEPS) | (worst == jnp.inf)
    )
    return trees.select(has_failed, _restarted(problem, search), search), worst


def _restarted(problem: Problem, search: Search) -> Search:
    """Leave a local minimum of the violation by a fixed pseudo-random jump, longer each time."""
    x, restarts = search.x, search.restarts + 1
    index = jnp.arange(1, x.size + 1, dtype=x.dtype)
    turn = restarts.astype(x.dtype)
    noise = jnp.sin(index * (12.9898 + index) + 78.233 * turn * index)
    jumped = x + turn / 2 * noise * jnp.minimum(
        jnp.maximum(jnp.abs(x), 1), problem.box.upper - problem.box.lower
    )
    return Search.at(problem.box.clip(jumped), MARGIN)._replace(restarts=restarts)


def advance(
    problem: Problem, iterate: Iterate, search: Search, feasibility_tol: Array, due: Array
) -> tuple[Iterate, Search]:
    """Take a step. The iterate follows only where that is feasible or the least violation yet."""
    new, worst = step(problem, search, feasibility_tol, due)
    has_jumped = new.restarts > search.restarts
    follows = ~has_jumped & (worst <= jnp.maximum(iterate.violation, feasibility_tol))
    moved = iterate._replace(
        point=problem.evaluate(new.x), violation=worst, optimality=jnp.full_like(worst, jnp.inf)
    )
    iterate = trees.select(follows, moved, iterate).charged(1)
    is_linear = all(has_constant_jacobian(rows, new.x) for rows in (problem.eq, problem.ineq))
    has_failed = new.restarts > (1 if is_linear else RESTARTS)
    iterate = iterate.halting(has_failed & (iterate.violation == jnp.inf), Status.NON_FINITE)
    iterate = iterate.halting(has_failed & (iterate.violation <= feasibility_tol), Status.STALLED)
    return iterate.halting(has_failed, Status.INFEASIBLE), new
