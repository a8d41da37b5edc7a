"""A tuner's way to a first feasible point, as far inside the bounds and inequalities as they allow.

Levenberg–Marquardt steps shrink the violation of constraints that are tightened by a margin. The
margin shrinks when progress slows, so a feasible set with a thin interior, or none, is still found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible import marquardt
from jaxht._feasible.marquardt import Linearisation
from jaxht._jax import trees
from jaxht._jax.reductions import all_of
from jaxht._problem.box import Box
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem, violation
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Run, first_status
from jaxht._termination.errors import tolerances
from jaxht._termination.scaling import Scaling

FIRST_DAMPING = 1e-3  # Marquardt's usual start, for rows of unit norm
MARGIN = 1e-2  # the push off the bounds that IPOPT gives its start
LEAST_MARGIN = 1e-4  # of the feasibility tolerance; the set then counts as having no interior
LEAST_INSET = 4  # in eps of a bound, so that a gap to it is more than rounding
ENOUGH_MARGIN = 0.25  # an inequality with this share of the margin is inside
CLEAR = 16  # provided that it is this many rounding errors from its limit

# The share of the cost that a step leaves tells how the search is going.
CONVERGING = 1e-3  # below it the step is Newton's, and needs no help
SLOW = 0.8  # above it the margin may be in the way
CREEPING = 0.98  # above it for SLOW_STEPS in a row, the search is at a local minimum
STUCK = 1 - 1e-6
SETTLED = 1 - 1e-3  # above it, after a longer step was refused, only polishing is left
SLOW_STEPS = 20
MARGIN_CUT, STUCK_MARGIN_CUT = 10, 100
HARMLESS_MARGIN = 1e-2  # of the violation; a margin below that is not what holds the search back

# Shares of the feasibility tolerance. Later steps need the rest as room.
EXACT, NEAR_ENOUGH, NEAR_ENOUGH_WITHOUT_INTERIOR = 1e-3, 0.5, 0.25

RESTARTS = 8  # the last jump is four times the size of x
LINEAR_RESTARTS = 1  # a convex violation has no false minima, so only the other scaling is tried


class Search(NamedTuple):
    x: Array
    margin: Array
    damping: Array
    slow_steps: Array
    restarts: Array
    is_done: Array
    has_been_feasible: Array
    influence: Array  # the largest norm that each column of the Jacobian has had

    @classmethod
    def at(cls, x: Array, margin: float) -> "Search":
        margin_, damping = jnp.asarray(margin, x.dtype), jnp.asarray(FIRST_DAMPING, x.dtype)
        return cls(
            x,
            margin_,
            damping,
            jnp.int32(0),
            jnp.int32(0),
            jnp.bool_(False),
            jnp.bool_(False),
            jnp.zeros_like(x),
        )


def most_restarts(problem: Problem) -> int:
    is_linear = all(rows.is_linear(problem.box.lower) for rows in (problem.eq, problem.ineq))
    return LINEAR_RESTARTS if is_linear else RESTARTS


def advance(
    problem: Problem, options: Options, units: Scaling, run: Run, search: Search, due: Array
) -> tuple[Run, Search, Array]:
    """Take a step, and say with which status it gives up.

    The run follows only where that is feasible or the least violation yet.
    """
    new, worst, is_feasible = _step(problem, options, units, search, due)
    has_jumped = new.restarts > search.restarts
    follows = ~has_jumped & (is_feasible | ((worst <= run.violation) & ~search.has_been_feasible))
    new = new._replace(has_been_feasible=search.has_been_feasible | is_feasible)
    moved = run._replace(
        point=problem.evaluate(new.x), violation=worst, optimality=jnp.full_like(worst, jnp.inf)
    )
    run = trees.select(follows, moved, run).charged(1)
    has_failed = new.restarts > most_restarts(problem)
    halt = first_status(
        RUNNING,
        (has_failed & (run.violation == jnp.inf), Status.NON_FINITE),
        (has_failed & new.has_been_feasible, Status.STALLED),
        (has_failed, Status.INFEASIBLE),
    )
    return run, new, halt


def _step(
    problem: Problem, options: Options, units: Scaling, search: Search, due: Array
) -> tuple[Search, Array, Array]:
    """One step of the search, the violation where it ends, and whether that is feasible."""
    box, count = tightened(problem.box, units, search.margin), problem.eq.size
    model = Linearisation.at(problem, units, box.clip(search.x), box, search.margin)
    influence = jnp.maximum(search.influence, model.jacobian.column_norms())
    model = model.by_influence(influence, search.restarts % 2 == 1)
    step = marquardt.step(problem, model, box, search.damping, due)

    worst, cost = violation(step.rows[:count], step.rows[count:]), model.cost(model.rows)
    kept = model.cost(step.rows) / jnp.where(cost > 0, cost, 1)
    shares = step.rows / tolerances(units.constraints, model.rounding, options)
    share = violation(shares[:count], shares[count:])
    least_margin = jnp.maximum(
        LEAST_MARGIN * options.feasibility_tol, float(jnp.finfo(worst.dtype).eps)
    )
    is_last_margin = search.margin <= least_margin
    search = search._replace(
        x=step.x,
        margin=jnp.maximum(_next_margin(model, step.rows, kept), least_margin),
        damping=jnp.where(step.accepted, step.damping, FIRST_DAMPING),
        slow_steps=jnp.where(kept < CREEPING, 0, search.slow_steps + 1),
        is_done=_has_arrived(model, step.rows, share, ~(kept < SLOW), is_last_margin),
        influence=influence,
    )
    is_trapped = (~(kept < STUCK) & is_last_margin) | (search.slow_steps > SLOW_STEPS)
    # Only the first search polishes a minimum that is not feasible.
    has_settled = (kept > SETTLED) & (step.tries > 1) & (search.margin <= _harmless_margin(model))
    is_trapped |= has_settled & (search.restarts > 0)
    has_failed = ~search.is_done & (is_trapped | (worst == jnp.inf))
    return trees.select(has_failed, _restarted(problem, units, search), search), worst, share <= 1


def tightened(box: Box, units: Scaling, margin: Array) -> Box:
    eps, width = float(jnp.finfo(margin.dtype).eps), box.upper - box.lower

    def inset(side: Array) -> Array:
        size = trees.finite_or_zero(jnp.abs(side))
        wanted = margin * jnp.minimum(jnp.maximum(size, units.x), width)
        return jnp.minimum(jnp.maximum(wanted, LEAST_INSET * eps * size), width / 2)

    return Box(box.lower + inset(box.lower), box.upper - inset(box.upper))


def _has_arrived(
    model: Linearisation, rows: Array, share: Array, is_slow: Array, is_last: Array
) -> Array:
    """`share` is the violation over its tolerance, and `is_last` is about the margin."""
    is_inside = all_of(
        model.is_eq
        | (rows > jnp.maximum(ENOUGH_MARGIN * model.margin * model.norms, CLEAR * model.rounding))
    )
    is_rounding = all_of(~model.is_eq | (jnp.abs(rows) <= model.rounding))
    is_exact = (share <= EXACT) | ((is_slow | is_rounding) & (share <= NEAR_ENOUGH))
    return (is_inside & is_exact) | (is_slow & is_last & (share <= NEAR_ENOUGH_WITHOUT_INTERIOR))


def _harmless_margin(model: Linearisation) -> Array:
    return HARMLESS_MARGIN * trees.max_abs(model.residual(model.rows))


def _next_margin(model: Linearisation, rows: Array, kept: Array) -> Array:
    margin, is_slow, is_stuck = model.margin, ~(kept < SLOW), ~(kept < STUCK)
    harmless = jnp.minimum(margin, _harmless_margin(model))
    cut = jnp.where(is_stuck, margin / STUCK_MARGIN_CUT, jnp.maximum(margin / MARGIN_CUT, harmless))
    is_cramped = (trees.max_abs(model.residual(rows)) < margin) & (kept > CONVERGING)
    return jnp.where(is_slow | is_cramped, cut, margin)


def _restarted(problem: Problem, units: Scaling, search: Search) -> Search:
    restarts, sizes = search.restarts + 1, jnp.maximum(jnp.abs(search.x), units.x)
    return Search.at(jumped(problem.box, search.x, sizes, restarts), MARGIN)._replace(
        restarts=restarts
    )


def jumped(box: Box, x: Array, sizes: Array, count: Array) -> Array:
    """Leave a local minimum of the violation by a fixed pseudo-random jump, longer each time."""
    index, turn = jnp.arange(1, x.size + 1, dtype=x.dtype), count.astype(x.dtype)
    noise = jnp.sin(index * (12.9898 + index) + 78.233 * turn * index)  # any large phases would do
    return box.clip(x + turn / 2 * noise * jnp.minimum(sizes, box.upper - box.lower))
