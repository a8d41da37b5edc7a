"""Backtracking along a direction, with second-order corrections for how the constraints bend.

A trial is corrected, with the step's own factors, until the constraints are where the linear model
put them. It is accepted if the violation has fallen. Once x is feasible the trial must be too, and
must lower the barrier function; the objective is not evaluated before that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, sum_each
from jaxht._newton.interior.centring import Centring
from jaxht._newton.interior.direction import Plan
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate
from jaxht._problem.problem import unmet
from jaxht._termination.errors import MOST_AIM, aim_for
from jaxht._termination.rule import probe_count, probe_length

ARMIJO = 1e-4  # the usual share of the predicted fall
ENOUGH_FALL = 0.1  # the same for the violation
BACKTRACKS = 30  # enough to shorten a step to rounding
HALVINGS = 3  # after these the model is far off, and steps are quartered
LEAST_KEPT, MOST_KEPT = 1e-4, 1e-2  # limits on the share of a gap that a step must leave
KEPT_FOR_BENDS = 0.05  # and the share that a unit move leaves, for its corrections
LONGEST_MOVE = 100  # spans, where nothing else ends a ray
KEPT_SLACK = 0.5  # an inequality with this share of its slack becomes its own slack
GAP_NOISE = 4  # rounding errors by which any gap may miss its prediction
# A value below this share of its unit may be a difference of such terms, and has their rounding.
CANCELLED, TERM_ROUNDING = 1e-2, 8

CORRECTIONS = 25  # they converge linearly; if this many are not enough, a shorter step is better
# A correction must shrink by the first; short of the constraints, the error must by the second.
CONTRACTION, INFEASIBLE_CONTRACTION = 0.8, 0.5
DRIFT = 0.25  # the share of its predicted value by which a gap may miss it
LEEWAY = 0.1  # for an infeasible trial: of the residual that it closes or leaves, whichever is less


class Trial(NamedTuple):
    x: Array
    constraints: Array
    value: Array
    length: Array
    longest: Array
    error: Array  # of the constraints against the linear model; 1 is just good enough
    drift: Array  # of the gaps
    plain: Array  # the last correction, before and after acceleration
    taken: Array
    corrections: Array
    tries: Array
    is_accepted: Array
    is_over: Array


def kept_share(it: Iterate, plan: Plan) -> Array:
    """The fraction-to-the-boundary rule: what a step must leave of each gap and multiplier."""
    kept = jnp.clip(plan.barrier / it.scaling.fun, LEAST_KEPT, MOST_KEPT)
    for_bends = 0 if it.form.is_linear else KEPT_FOR_BENDS * jnp.minimum(plan.direction.size, 1)
    return jnp.maximum(kept, for_bends)


def slacks_at(it: Iterate, plan: Plan, trial: Trial) -> Array:
    ineq = trial.constraints[it.count :]
    predicted = it.state.slacks + trial.length * it.form.split(plan.direction.gap_move)[2]
    kept = jnp.where(it.is_restoring, predicted, KEPT_SLACK * predicted)
    return jnp.where(it.is_feasible | (ineq >= kept), ineq, predicted)


class LineSearch:
    def __init__(self, it: Iterate, centring: Centring) -> None:
        self.it, self.centring, unit = it, centring, it.scaling.fun
        self.infeasibility, eq_noise = sum_each(
            jnp.abs(it.residuals) / it.constraint_units, jnp.abs(it.at.multipliers) * it.rounding
        )
        is_cancelled = jnp.abs(it.at.value) < CANCELLED * unit
        of_value = it.test.value_noise + jnp.where(
            is_cancelled, TERM_ROUNDING * it.problem.eps * unit, 0
        )
        self.noise = eq_noise + GAP_NOISE * trees.dot(it.state.duals, it.gap_rounding)
        self.noise += jnp.where(it.is_restoring, 0, of_value)

    def first_trial(self) -> Trial:
        (x, value, *_), constraints = self.it.at, self.it.at.constraints
        zero, none, no, still = (
            jnp.zeros_like(value),
            jnp.int32(0),
            jnp.bool_(False),
            jnp.zeros_like(x),
        )
        drift = jnp.zeros_like(self.it.gaps)
        return Trial(
            x, constraints, value, zero, zero, zero, drift, still, still, none, none, no, no
        )

    def right_side(self, trial: Trial) -> tuple[Array, Array]:
        it = self.it
        left = (1 - trial.length) * it.residuals[: it.count]
        return it.gradient_terms(it.weights * trial.drift), trial.constraints[: it.count] - left

    def tried(self, plan: Plan, last: Trial, correction: Array, due: Array) -> Trial:
        """One evaluation: of a new length, or of the last trial with this correction."""
        trial, is_correcting = self._corrected(plan, self._shortened(plan, last), correction)
        due &= ~is_correcting
        unjudged = jnp.zeros_like(due), trial.value
        is_accepted, value = when(due, lambda _: self._judged(plan, trial, due), unjudged)
        tries = jnp.where(is_correcting, last.tries, last.tries + 1)
        most = jnp.where(plan.is_probe, probe_count(plan.curvature), BACKTRACKS)
        return trial._replace(
            value=value,
            corrections=jnp.where(is_correcting, last.corrections + 1, 0),
            tries=tries,
            is_accepted=is_accepted,
            is_over=is_accepted | (tries >= most),
        )

    def _shortened(self, plan: Plan, last: Trial) -> Trial:
        direction, tries, dtype = plan.direction, last.tries, last.length.dtype
        halved = jnp.exp2(-(tries + jnp.maximum(tries - HALVINGS, 0)).astype(dtype))
        share = jnp.where(plan.is_probe, probe_length(tries, dtype), halved)
        shrinkage = jnp.where(share > 0, direction.shrinkage, direction.growth)
        by_size = jnp.where(
            plan.is_probe, direction.size, jnp.maximum(direction.size / LONGEST_MOVE, 1)
        )
        if self.it.form.has_trust_region:
            overreach = jnp.where(plan.is_probe, 0, self.it.overreach(direction.move))
            by_size = jnp.maximum(by_size, overreach)
        longest = 1 / jnp.maximum(shrinkage / (1 - kept_share(self.it, plan)), by_size)
        return last._replace(longest=longest, length=share * longest)

    def _corrected(self, plan: Plan, last: Trial, plain: Array) -> tuple[Trial, Array]:
        """The trial with its constraints, and whether it needs a further correction."""
        it, is_new = self.it, last.corrections == 0
        # Anderson's acceleration, from the last two corrections.
        now, then = plain / it.lengths, last.plain / it.lengths
        along, square, *sizes = sum_each(now * (now - then), (now - then) ** 2, now**2, then**2)
        share = jnp.where(last.corrections > 1, trees.finite_or_zero(along / square), 0)
        taken = plain - share * (last.taken + plain - last.plain)
        taken = jnp.where(is_new, last.length * plan.direction.move, taken)
        x = it.problem.box.clip(jnp.where(is_new, it.at.x, last.x) + taken)
        constraints, value = it.form.values(x)
        value = last.value if value is None else value
        trial = last._replace(x=x, constraints=constraints, value=value, plain=plain, taken=taken)
        trial = self._compared(plan, last, trial)

        contracts = (sizes[0] < CONTRACTION**2 * sizes[1]) | (last.corrections == 1)
        contracts &= it.is_feasible | (trial.error < INFEASIBLE_CONTRACTION * last.error)
        goes_on = (trial.error > 1) & (trial.error < jnp.inf) & (is_new | contracts)
        # Short of the constraints any point will do, so the best is kept.
        is_worse = ~it.is_feasible & ~is_new & ~(trial.error < last.error)
        x, constraints, value = trees.select(is_worse, last[:3], trial[:3])
        trial = trial._replace(x=x, constraints=constraints, value=value)
        return trial, goes_on & (last.corrections < CORRECTIONS) & ~it.is_restoring

    def _compared(self, plan: Plan, last: Trial, trial: Trial) -> Trial:
        """With its `error` and `drift`, against the linear model of its last move."""
        it, form, count, length = self.it, self.it.form, self.it.count, trial.length
        left, relaxations = (1 - length) * it.residuals, it.state.relaxations

        def gaps_at(point: Trial) -> Array:
            return form.gaps(point.x, (point.constraints - left)[count:]) + relaxations

        planned = it.gaps + length * plan.direction.gap_move
        is_relaxed = jnp.abs(planned - relaxations) < relaxations
        predicted = jnp.where(
            last.corrections == 0, planned, gaps_at(last) + it.gap_change(trial.taken)
        )
        predicted = jnp.where(is_relaxed, relaxations, predicted)
        drift = jnp.where(form.present, gaps_at(trial) - predicted, 0)
        leeway = LEEWAY * jnp.minimum(length, 1 - length) * it.worst_residual * it.constraint_units
        allowed = (
            DRIFT * jnp.abs(predicted) + GAP_NOISE * it.gap_rounding + form.of_ineq(leeway[count:])
        )
        relaxed_aim = MOST_AIM * form.stack(*form.split(relaxations)[:2], it.tolerances[count:])
        of_gaps = trees.max_abs(drift / jnp.where(is_relaxed, relaxed_aim, allowed))
        of_eq = ((trial.constraints - left) / (aim_for(it.rounding, it.tolerances) + leeway))[
            :count
        ]
        return trial._replace(error=jnp.maximum(of_gaps, trees.max_abs(of_eq)), drift=drift)

    def _judged(self, plan: Plan, trial: Trial, due: Array) -> tuple[Array, Array]:
        """Whether the trial is accepted, and its objective if that was needed."""
        it, problem, state, direction = self.it, self.it.problem, self.it.state, plan.direction
        slacks = slacks_at(it, plan, trial)
        residuals = trial.constraints - jnp.pad(slacks, (it.count, 0))
        gaps = it.form.gaps(trial.x, slacks) + state.relaxations
        is_off = ~(unmet(problem, trial.constraints) <= it.tolerances)
        infeasibility, penalty_rise, eq_rise, violated, unsettled = sum_each(
            jnp.abs(residuals) / it.constraint_units,
            (residuals - it.residuals) * (residuals + it.residuals) / state.compliance / 2,
            jnp.pad(state.eq_multipliers, (0, slacks.size))
            * (trial.constraints - it.at.constraints),
            is_off.astype(gaps.dtype),
            (jnp.abs(residuals) > MOST_AIM * it.tolerances).astype(gaps.dtype),
        )
        logs, outside = sum_each(
            self.centring.centres(plan.barrier) * jnp.log(gaps / it.gaps),
            (~(gaps > 0)).astype(gaps.dtype),
        )
        improves = (infeasibility <= (1 - ENOUGH_FALL * trial.length) * self.infeasibility) | (
            unsettled == 0
        )
        is_candidate = (
            due
            & (outside == 0)
            & jnp.where(it.is_feasible, violated == 0, it.is_restoring | improves)
        )
        needs_value = is_candidate & ~it.is_restoring
        x = jnp.where(needs_value, trial.x, it.at.x)
        is_known = "fun" in problem.joined
        value = when(
            needs_value, lambda _: trial.value if is_known else problem.fun(x), it.at.value
        )

        # The multipliers' term cancels what the leftover residual does to the value.
        rise = jnp.where(it.is_restoring, penalty_rise, value - it.at.value - eq_rise)
        descends = rise - logs <= ARMIJO * trial.length * direction.slope + self.noise
        descends |= all_of(jnp.abs(direction.move) <= problem.eps**0.5 * it.errors.lengths)
        if state.memory is not None:
            is_noise = state.memory.excuses(it, direction.move, trial.x - it.at.x, rise)
            descends |= is_noise & ~it.is_restoring
        falls = it.test.is_lower(
            rise + self.noise + self.centring.duality_gap, trial.length * direction.size
        )
        is_good = jnp.where(plan.is_probe, falls, descends | (state.mode == INFEASIBLE_MODE))
        return is_candidate & is_good & (jnp.isfinite(value) | it.is_restoring), value
