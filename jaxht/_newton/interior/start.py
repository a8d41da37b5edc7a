"""Where a mode starts: a point inside the bounds, and its slacks and multipliers."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, largest
from jaxht._linalg.krylov import generic_vector
from jaxht._newton.interior.iterate import (
    FEASIBLE_MODE,
    INFEASIBLE_MODE,
    RESTORATION_MODE,
    Position,
    State,
)
from jaxht._newton.interior.standard_form import StandardForm
from jaxht._problem.box import inset, is_valid
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, unmet
from jaxht._problem.run import Run
from jaxht._termination.rule import Progress, blank_ending
from jaxht._termination.scaling import Scaling

# How far inside the start is put, in units. Less makes the first steps short, and more can leave
# the range in which a steep model holds.
COLD_MARGIN, WARM_MARGIN = 0.03, 1e-3
CLEAR_GAP = 1e-6  # a feasible start that is this far from its limits, in units, stays where it is
# μ as a share of the gradient. Until x is feasible it falls slowly, and could outweigh f.
FIRST_BARRIER, FIRST_BARRIER_INFEASIBLE, WARM_BARRIER = 0.1, 0.02, 1e-7
FARTHEST_FELT = 10  # μ is raised for limits up to this many units away, so that they are felt
MOST_FIRST_DUAL = 10  # times the gradient, which no first multiplier exceeds
RESTARTS = 8  # the last jump is four times the size of x
ALIKE = 1e-2  # the share by which the violations at one minimum may differ
NUDGE = 1e-2  # of each variable's unit: near the point, yet clear of its singularity


def _margin(it: Position) -> float:
    return COLD_MARGIN if it.options.multipliers is None else WARM_MARGIN


def _inside(it: Position, x: Array) -> Array:
    return inset(it.problem.box, it.scaling.x, _margin(it)).clip(x)


def first_run(
    form: StandardForm, options: Options, first_memory: Callable[[Array], Any], x0: Array
) -> Run:
    problem = form.problem
    x = jnp.where(is_valid(*problem.box), problem.box.clip(x0), x0)
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    y, slacks = (jnp.zeros(part.size, x.dtype) for part in (problem.eq, problem.ineq))
    relaxations = duals = jnp.zeros(form.present.size, x.dtype)
    compliance = jnp.zeros(problem.is_equality.size, x.dtype)
    if (warm := options.multipliers) is not None:
        duals = jnp.maximum(
            trees.finite_or_zero(form.stack(warm.bounds, -warm.bounds, warm.ineq)), 0
        )
        y = trees.finite_or_zero(warm.eq) if warm.eq.shape == y.shape else y
    state = State(
        x=x, start=x, slacks=slacks, eq_multipliers=y, duals=duals, relaxations=relaxations,
        compliance=compliance, damping=zero, mode=jnp.int32(INFEASIBLE_MODE),
        is_fresh=jnp.bool_(True), was_cut=no, last_fall=zero, kept=jnp.ones_like(zero), idle=none,
        restarts=none, last_failure=zero, has_been_feasible=no, scaling=Scaling.unknown(problem),
        progress=Progress.unknown(zero), ending=blank_ending(problem),
        basis_lengths=jnp.ones_like(x), memory=first_memory(x),
    )  # fmt: skip
    return Run.at(Point(x, jnp.full_like(zero, jnp.nan), None), state)


def afresh(state: State, condition: Array) -> State:
    """What an earlier mode has left would freeze the steps."""
    names = "eq_multipliers", "duals", "damping", "idle"
    zeros: dict[str, Any] = {name: jnp.zeros_like(getattr(state, name)) for name in names}
    fresh = state._replace(**zeros, kept=jnp.ones_like(state.kept))
    return trees.select(condition, fresh, state)._replace(is_fresh=condition)


def restarted(it: Position, state: State, has_failed: Array, steps: Array) -> tuple[State, Array]:
    """Back near the start, by a fixed pseudo-random move; and whether it goes there.

    The first move only avoids a singularity, and later ones look for another minimum of the
    violation. Linear constraints have no other. Beside linear equalities the inequalities may
    well be convex, so two searches that end alike are enough.
    """
    worst = largest(unmet(it.problem, it.at.constraints), 0)
    is_alike = (jnp.abs(worst - state.last_failure) <= ALIKE * worst) & it.form.has_linear_eq
    is_new = ~is_alike & (not it.form.is_linear)
    is_singular = ~it.is_finite & (~it.is_feasible | it.state.is_fresh)
    restarts = (is_singular | (has_failed & is_new)) & (state.restarts < RESTARTS)
    (lower, upper), x, turn = (
        it.problem.box,
        state.start,
        state.restarts + has_failed.astype(jnp.int32),
    )
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), it.lengths), upper - lower)
    x += jnp.maximum(turn.astype(x.dtype) / 2, NUDGE) * generic_vector(x, state.restarts) * sizes
    moved = state._replace(
        x=_inside(it, x),
        restarts=state.restarts + 1,
        last_failure=jnp.where(has_failed, worst, state.last_failure),
        mode=jnp.where(
            (it.errors.infeasibility > 1) | (steps > 0), RESTORATION_MODE, INFEASIBLE_MODE
        ).astype(jnp.int32),
        relaxations=0 * state.relaxations,
    )
    return trees.select(restarts, afresh(moved, jnp.bool_(True)), state), restarts


def refreshed(it: Position, steps: Array, due: Array) -> State:
    names = "x", "slacks", "duals", "compliance", "mode"
    chosen = attrgetter(*names)
    new = when(due, lambda _: chosen(_refreshed(it, steps)), chosen(it.state))
    return it.state._replace(**dict(zip(names, new, strict=True)))


def _refreshed(it: Position, steps: Array) -> State:
    """The state with slacks and multipliers that suit its point. The start is also moved inside."""
    form, state, count = it.form, it.state, it.count
    ineq, units = it.at.constraints[count:], it.constraint_units[count:]
    sizes, is_warm = form.stack(it.lengths, it.lengths, units), it.options.multipliers is not None
    is_solved = it.errors.stationarity <= it.test.loose
    least = jnp.where(is_solved & is_warm, 0, WARM_MARGIN / 2 if is_warm else CLEAR_GAP)
    is_clear = all_of(
        (form.gaps(it.at.x, ineq) > least.astype(sizes.dtype) * sizes) | ~form.present
    )
    is_feasible = it.is_feasible | (
        is_clear & (it.errors.infeasibility <= 1 / 2) & ~it.is_restoring
    )
    worst = largest(unmet(it.problem, it.at.constraints) / it.constraint_units, 0)
    margin = jnp.where(it.is_restoring, jnp.minimum(worst, COLD_MARGIN), _margin(it))
    # A violated inequality gets as much slack as it lacks, so that the first steps can be long.
    slacks = jnp.where(is_feasible, ineq, jnp.maximum(jnp.abs(ineq), margin * units))
    x = jnp.where((steps == 0) & ~is_feasible, _inside(it, it.at.x), it.at.x)
    gaps = form.gaps(x, slacks) + state.relaxations

    work = largest(jnp.where(form.free, jnp.abs(it.at.gradient) * it.lengths, 0), 0)
    work = jnp.where(work > 0, work, it.scaling.fun)
    work = jnp.where(it.is_restoring, it.scaling.fun * worst * margin, work)
    distance = trees.geometric_mean(jnp.where(form.present, gaps / sizes, 0))
    share = jnp.where(is_feasible, FIRST_BARRIER, FIRST_BARRIER_INFEASIBLE).astype(work.dtype)
    barrier = share * work * jnp.clip(distance, 1, FARTHEST_FELT)
    duals = jnp.minimum(
        barrier / gaps, MOST_FIRST_DUAL * work / sizes / jnp.where(it.is_restoring, margin, 1)
    )
    if is_warm:
        faint = jnp.where(is_solved & is_feasible, it.problem.eps, WARM_BARRIER).astype(work.dtype)
        given = jnp.maximum(state.duals, jnp.minimum(faint * work / gaps, duals))
        duals = jnp.where(steps <= 1, given, duals)
    # A restart keeps the weights, so that it can come to the same minimum.
    compliance = jnp.where(
        state.compliance > 0, state.compliance, it.constraint_units**2 / it.scaling.fun
    )
    return state._replace(
        x=x,
        slacks=slacks,
        duals=jnp.where(form.present, duals, 0),
        compliance=jnp.where(it.is_restoring, compliance, 0),
        mode=jnp.where(is_feasible, FEASIBLE_MODE, state.mode),
    )
