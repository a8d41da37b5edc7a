"""The state after a step: its multipliers and damping, and the changes of mode."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import any_of, largest_each, sum_each
from jaxht._newton.interior import line_search, start
from jaxht._newton.interior.direction import Plan
from jaxht._newton.interior.iterate import (
    FEASIBLE_MODE,
    INFEASIBLE_MODE,
    RESTORATION_MODE,
    Iterate,
    State,
)
from jaxht._newton.interior.line_search import Trial
from jaxht._problem.problem import unmet

LEAST_DUAL = 0.75  # as a power of the smallest float, to which an idle z would fall in a long solve
# Infeasible steps that the gaps cut below this length have multipliers far too small to feel them.
# As in Mehrotra's start, they then take the size that the step asked for, up to this factor.
JAMMED, JAM_RISE = 0.1, 10
FAINT = 10  # that rise stops once the duality gap is this many times the objective
# δ falls after a step that took at most EASY_TRIES, and rises after a harder one or none.
EASY_TRIES, DAMPING_RELIEF, DAMPING_RISE = 2, 8, 2
HEADWAY, PATIENCE = 0.9, 20  # the violation must fall to this share within so many steps
TINY_STEP, TINY_COUNTS = 1e-4, 5  # a step this short counts as that many
NO_ROOM = 10  # times what is left of the residuals, in units, below which a gap may be none at all


def stepped(it: Iterate, plan: Plan, trial: Trial, damping: Array) -> tuple[State, Array]:
    """The next state, and whether restoration has failed."""
    state, direction, is_infeasible = it.state, plan.direction, it.state.mode == INFEASIBLE_MODE
    unmoved = trial._replace(x=it.at.x, constraints=it.at.constraints, length=0 * trial.length)
    trial = trees.select(trial.is_accepted, trial, unmoved)
    slacks = line_search.slacks_at(it, plan, trial)

    length = 1 / jnp.maximum(direction.dual_shrinkage / (1 - line_search.kept_share(it, plan)), 1)
    is_faint = plan.barrier * it.form.count < FAINT * jnp.maximum(
        it.scaling.fun, jnp.abs(it.at.value)
    )
    is_jammed = is_infeasible & (trial.longest < JAMMED) & is_faint
    raised = jnp.clip(
        jnp.abs(state.duals + direction.dual_move), state.duals, JAM_RISE * state.duals
    )
    duals = jnp.where(is_jammed, raised, state.duals + length * direction.dual_move)
    least = float(jnp.finfo(duals.dtype).tiny) ** LEAST_DUAL
    # Damping also resists the move onto the constraints, which inflates the multipliers' step.
    share = jnp.where(is_infeasible, trial.length / (1 + damping), 1)
    new = state._replace(
        x=trial.x,
        slacks=slacks,
        eq_multipliers=state.eq_multipliers + share * direction.eq_move,
        duals=jnp.where(it.form.present, jnp.maximum(duals, least), 0),
        damping=_next_damping(it, plan, trial, damping),
        was_cut=trial.tries > 1,
        last_fall=it.at.value - trial.value,
    )
    return _in_next_mode(it, plan, trial, new)


def _next_damping(it: Iterate, plan: Plan, trial: Trial, damping: Array) -> Array:
    """A search that had to shorten the step shows how much curvature the model lacked."""
    move = plan.direction.move
    seen = trees.finite_or_zero(jnp.abs(plan.direction.slope) / trees.dot(move, it.metric * move))
    lacked = seen * (trial.longest / trial.length - 1) / 2
    raised = jnp.maximum(DAMPING_RISE * damping, lacked)
    after_step = jnp.where(trial.tries > EASY_TRIES, raised, damping / DAMPING_RELIEF)
    if it.form.has_trust_region:  # as in Levenberg and Marquardt's method, any cut raises it
        cut = it.overreach(move) * trial.longest / trial.length
        after_step = jnp.where(
            it.is_feasible & (cut > 1), damping + seen * (cut - 1) / 2, after_step
        )
    return trees.finite_or_zero(
        jnp.where(trial.is_accepted, after_step, DAMPING_RISE * jnp.maximum(damping, seen))
    )


def _in_next_mode(it: Iterate, plan: Plan, trial: Trial, new: State) -> tuple[State, Array]:
    form, count, units, old = it.form, it.count, it.constraint_units, it.state
    residuals = jnp.abs(trial.constraints - jnp.pad(new.slacks, (count, 0)))
    violations = unmet(it.problem, trial.constraints)
    at_first = jnp.where(
        it.is_restoring, unmet(it.problem, it.at.constraints), jnp.abs(it.residuals)
    )
    before, after = sum_each(
        at_first / units, jnp.where(it.is_restoring, violations, residuals) / units
    )
    kept = old.kept * jnp.where(before > 0, after / before, 1)
    left, share, violated = largest_each(
        residuals / units, residuals / it.tolerances, violations / it.tolerances
    )
    is_reached = (old.mode == INFEASIBLE_MODE) & (share <= 1 / 2)
    is_headway = kept < HEADWAY
    idle = jnp.where(is_headway, 0, old.idle + jnp.where(trial.length < TINY_STEP, TINY_COUNTS, 1))
    is_stuck = ~it.is_feasible & ~is_reached & (idle > PATIENCE)
    is_restored = it.is_restoring & (violated <= 1)
    has_failed = it.is_restoring & ~is_restored & (is_stuck | plan.is_settled)

    # Gaps that closing the residuals would close leave no interior, and are relaxed to have one.
    slacks = jnp.where(is_reached, trial.constraints[count:], new.slacks)
    sizes = form.stack(it.lengths, it.lengths, units[count:])
    has_no_room = is_reached & form.present & (form.gaps(new.x, slacks) <= NO_ROOM * left * sizes)
    relaxations = jnp.maximum(it.problem.eps**0.5 * sizes, form.of_ineq(2 * it.tolerances[count:]))
    mode = jnp.where(is_restored, INFEASIBLE_MODE, jnp.where(is_stuck, RESTORATION_MODE, old.mode))
    is_fresh = (mode != old.mode) | any_of(has_no_room) | plan.is_probe
    new = new._replace(
        slacks=slacks,
        relaxations=jnp.where(has_no_room, relaxations, old.relaxations),
        kept=jnp.where(is_headway, 1, kept),
        idle=idle.astype(jnp.int32),
        mode=jnp.where(is_reached, FEASIBLE_MODE, mode).astype(jnp.int32),
    )
    return start.afresh(new, is_fresh), has_failed
