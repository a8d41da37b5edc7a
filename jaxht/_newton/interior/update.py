"""The state after a step: its multipliers and damping, and the changes of mode."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import largest_each, sum_each
from jaxht._kkt.interface import Factors
from jaxht._newton.curvature.bfgs import LimitedModel
from jaxht._newton.curvature.model import Iteration
from jaxht._newton.curvature.quasi_newton import QuasiNewton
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
from jaxht._newton.probes import Probe
from jaxht._problem import tuning
from jaxht._problem.problem import unmet


def take_step(
    it: Iterate, plan: Plan, trial: Trial, damping: Array, due: Array
) -> tuple[State, Array]:
    """The next state, and whether restoration has failed."""
    state, direction, is_infeasible = it.state, plan.direction, it.state.mode == INFEASIBLE_MODE
    unmoved = trial._replace(x=it.at.x, constraints=it.at.constraints, length=0 * trial.length)
    trial = trees.select(trial.is_accepted, trial, unmoved)
    slacks = line_search.slacks_at(it, plan, trial)

    length = jnp.minimum(line_search.fraction_to_boundary(it, plan) * direction.max_dual_step, 1)
    z = state.z + length * direction.dz
    least = float(jnp.finfo(z.dtype).tiny) ** tuning.NEGLIGIBLE  # to which an idle z would fall
    # Damping also resists the move onto the constraints, which inflates the multipliers' step.
    share = jnp.where(
        is_infeasible, (length if it.form.is_linear else trial.length) / (1 + damping), 1
    )
    new = state._replace(
        x=trial.x,
        slacks=slacks,
        y=state.y + share * direction.dy,
        z=jnp.where(it.form.present, jnp.maximum(z, least), 0),
        damping=_next_damping(it, plan, trial, damping),
        was_cut=trial.tries > 1,
        last_reduction=it.at.value - trial.value,
    )
    new, has_failed = _in_next_mode(it, plan, trial, new)
    return trees.select(due, new, state), has_failed & due


def update_hessian(
    it: Iterate, factors: Factors, new: State, is_converged: Array, is_stuck: Array
) -> tuple[State, Array]:
    """The next state, and the gradients that its model has taken."""
    is_first = (new.turn == 0) | it.is_restoring
    told = is_first, is_converged, is_stuck, new.x, new.multipliers(it.form), new.last_reduction
    model = new.model.update(Iteration(it.own_test, new.turn, *told))
    gradients = new.model.samples_due
    if not isinstance(model, QuasiNewton) or not isinstance(bfgs := model.bfgs, LimitedModel):
        return new._replace(model=model), gradients

    def flattened(_: object) -> tuple[LimitedModel, Array]:
        """Along a concave direction, which leads the method's own probe there."""
        step, _, products = Probe.by_differences(
            it.own_test,
            lambda dx: it.gradient_terms(it.weights * it.gap_change(dx)),
            lambda residual: -factors.solve(residual),
            looks,
        )
        predicted = bfgs.hessian()(step)
        # Far under the clear curvature, since the measurement may change the scales.
        faint, known = it.test.least_clear / tuning.FAR**2, trees.dot(step, predicted)
        faint = jnp.maximum(faint, tuning.CURVATURE_ULPS * it.problem.eps * known)
        share = faint / known
        flat = bfgs.with_pair(step, share * predicted, faint, bfgs.diagonal)
        return trees.select(share < 1, flat, bfgs), products

    looks = model.measures & (is_converged | is_stuck)
    flat, products = when(looks, flattened, (bfgs, jnp.int32(0)))
    return new._replace(model=dataclasses.replace(model, bfgs=flat)), gradients + products


def _next_damping(it: Iterate, plan: Plan, trial: Trial, damping: Array) -> Array:
    """A search that had to shorten the step shows how much curvature the model lacked."""
    dx, size = plan.direction.dx, plan.direction.size
    seen = jnp.abs(plan.direction.slope) / trees.dot(dx, it.scales.metric * dx)
    seen = trees.finite_or_zero(seen)
    raised = jnp.maximum(2 * damping, seen * (trial.longest / trial.length - 1) / 2)
    if it.form.constant_hessian is not None:  # it lacks none, but a little steadies the factors
        raised = jnp.minimum(raised, tuning.LEAST_DAMPING)
    after = jnp.where(trial.tries > tuning.EASY_TRIES, raised, damping / tuning.DAMPING_FACTOR)
    # A step that the objective has made far too long would cut short the one onto the constraints.
    is_dragged = (it.state.mode == INFEASIBLE_MODE) & (size > tuning.LONGEST_STEP)
    after = jnp.where(is_dragged, jnp.maximum(after, seen * size), after)
    if it.form.has_trust_region:  # as in Levenberg and Marquardt's method, any cut raises it
        cut = it.overreach(dx) * trial.longest / trial.length
        after = jnp.where(it.is_feasible & (cut > 1), damping + seen * (cut - 1) / 2, after)
    return trees.finite_or_zero(jnp.where(trial.is_accepted, after, 2 * jnp.maximum(damping, seen)))


def _in_next_mode(it: Iterate, plan: Plan, trial: Trial, new: State) -> tuple[State, Array]:
    count, scale, old = it.count, it.scales.constraints, it.state
    residuals = jnp.abs(trial.constraints - jnp.pad(new.slacks, (count, 0)))
    violations = unmet(it.problem, trial.constraints)
    of_restoration = unmet(it.problem, it.at.constraints), violations
    both = trees.select(it.is_restoring, of_restoration, (jnp.abs(it.residuals), residuals))
    before, after = sum_each(*(each / scale for each in both))
    kept = old.violation_left * jnp.where(before > 0, after / before, 1)
    rounding = tuning.FEW_ULPS * it.problem.eps * it.at.jacobian.term_sizes(trial.x - it.at.x)
    shares = residuals / jnp.maximum(it.errors.tolerances, rounding)
    share, violated = largest_each(shares, violations / it.errors.tolerances)
    # Half of each tolerance is left for later steps, unless rounding has ended the headway.
    may_keep = old.last_cost == jnp.inf  # or else none is, since it has proved costly
    is_within = share <= jnp.where(old.idle > 0, 1, jnp.where(may_keep, 1 / 2, 0))
    is_reached = (old.mode == INFEASIBLE_MODE) & is_within
    is_headway = kept < 1 - tuning.HEADWAY
    idle = jnp.where(is_headway, 0, old.idle + 1)
    # Restoration must converge to certify a conflict, which it may do only linearly.
    patience = tuning.PATIENCE * jnp.where(it.is_restoring, tuning.LINEAR_PATIENCE, 1)
    is_stuck = ~it.is_feasible & ~is_reached & (idle > patience)
    is_restored = it.is_restoring & (violated <= 1)
    has_failed = it.is_restoring & ~is_restored & (is_stuck | plan.is_converged)

    # Each inequality becomes its own slack, shifted by what is left so that no gap closes.
    slacks = jnp.where(is_reached, trial.constraints[count:], new.slacks)
    shifts = jnp.maximum(new.slacks - slacks, 0)
    # One that is not clearly met may have no interior. In less room its multiplier would stay huge.
    is_tight = (slacks < tuning.FEW_ULPS * it.errors.rounding[count:]) & may_keep
    room = jnp.where(is_reached & is_tight, it.errors.tolerances[count:] / 2, 0)
    mode = jnp.where(is_restored, INFEASIBLE_MODE, jnp.where(is_stuck, RESTORATION_MODE, old.mode))
    is_fresh = (mode != old.mode) | plan.is_probe
    new = new._replace(
        x=jnp.where(is_stuck & ~it.is_restoring, start.inside(it.test, new.x), new.x),
        slacks=slacks,
        shifts=old.shifts + jnp.maximum(shifts, room),
        violation_left=jnp.where(is_headway, 1, kept),
        idle=idle.astype(jnp.int32),
        mode=jnp.where(is_reached, FEASIBLE_MODE, mode).astype(jnp.int32),
    )
    return start.afresh(new, is_fresh), has_failed
