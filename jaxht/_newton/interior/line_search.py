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
from jaxht._kkt.dense import Dense
from jaxht._newton.interior.centring import Centring
from jaxht._newton.interior.direction import Plan
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate
from jaxht._newton.probes import probe_count, probe_length
from jaxht._problem import tuning
from jaxht._problem.problem import unmet
from jaxht._termination.errors import aim_for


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
    is_walled_in: Array  # the objective of the last trial that failed was not finite


def fraction_to_boundary(it: Iterate, plan: Plan) -> Array:
    """τ, the most of any gap or multiplier that a step may take (Wächter and Biegler, 8)."""
    kept = jnp.clip(plan.barrier / it.scaling.fun, tuning.LEAST_KEPT, tuning.MOST_KEPT)
    for_bends = tuning.KEPT_FOR_BENDS * jnp.minimum(plan.direction.size, 1)
    return 1 - (kept if it.form.is_linear else jnp.maximum(kept, for_bends))


def slacks_at(it: Iterate, plan: Plan, trial: Trial) -> Array:
    """An inequality with half of its predicted slack becomes its own slack."""
    ineq = trial.constraints[it.count :]
    predicted = it.state.slacks + trial.length * it.form.split(plan.direction.ds)[2]
    kept = jnp.where(it.is_restoring, predicted, predicted / 2)
    return jnp.where(it.is_feasible | (ineq >= kept), ineq, predicted)


class LineSearch:
    def __init__(self, it: Iterate, centring: Centring) -> None:
        self.it, self.centring, fun = it, centring, it.scaling.fun
        # Linear inequalities do not bend, and dense factors leave them only rounding to correct.
        is_plain = it.problem.is_quadratic_program and not it.count
        self.corrects = not (is_plain and isinstance(it.form.backend, Dense))
        self.infeasibility, self.noise = sum_each(
            self._excess(it.residuals),
            jnp.abs(it.at.multipliers) * it.errors.rounding,
        )
        self.noise += tuning.FEW_ULPS * trees.dot(it.state.z, it.gap_rounding)
        # A value far below its scale may be a difference of such terms, and has their rounding.
        terms = jnp.where(jnp.abs(it.at.value) < fun / tuning.FAR, fun, 0)
        of_value = it.test.value_noise + tuning.ULPS * it.problem.eps * terms
        self.noise += jnp.where(it.is_restoring, 0, of_value)

    def _excess(self, residuals: Array) -> Array:
        """What is within the tolerances may be rounding, which no step lowers."""
        it = self.it
        return jnp.maximum(jnp.abs(residuals) - it.errors.tolerances / 2, 0) / it.scales.constraints

    def first_trial(self) -> Trial:
        at, none, no = self.it.at, jnp.int32(0), jnp.bool_(False)
        zero, drift, still = map(jnp.zeros_like, (at.value, self.it.gaps, at.x))
        point = at.x, at.constraints, at.value
        return Trial(*point, zero, zero, zero, drift, still, still, none, none, no, no, no)

    def _closed_share(self, trial: Trial) -> Array:
        """Residuals that are small beside every gap are closed by the corrections, however short
        the step. A linear problem needs no corrections, and takes long steps."""
        if self.it.form.is_linear:
            return trial.length
        return jnp.where(self.it.has_room & (trial.tries < tuning.EASY_TRIES), 1, trial.length)

    def _left(self, trial: Trial) -> Array:
        """Of the residuals. A feasible x keeps its own: closing them may leave no interior."""
        it, half = self.it, self.it.errors.tolerances / 2
        kept = jnp.where(it.problem.is_equality, jnp.clip(it.at.constraints, -half, half), 0)
        return jnp.where(it.is_feasible, kept, it.residuals - self._closed_share(trial) * it.closed)

    def right_side(self, trial: Trial) -> tuple[Array, Array]:
        it = self.it
        left = self._left(trial)[: it.count]
        return it.gradient_terms(it.weights * trial.drift), trial.constraints[: it.count] - left

    def try_step(self, plan: Plan, last: Trial, correction: Array, due: Array) -> Trial:
        """One evaluation: of a new length, or of the last trial with this correction."""
        trial, is_correcting = self._correct(plan, self._shorten(plan, last), correction)
        due &= ~is_correcting
        unjudged = jnp.zeros_like(due), trial.value
        is_accepted, value = when(due, lambda _: self._judge(plan, trial, due), unjudged)
        tries = jnp.where(is_correcting, last.tries, last.tries + 1)
        most = jnp.where(plan.is_probe, probe_count(plan.curvature), tuning.BACKTRACKS)
        return trial._replace(
            value=value,
            corrections=jnp.where(is_correcting, last.corrections + 1, 0),
            tries=tries,
            is_accepted=is_accepted,
            is_over=is_accepted | (tries >= most),
            is_walled_in=jnp.where(due & ~is_accepted, ~jnp.isfinite(value), last.is_walled_in),
        )

    def _shorten(self, plan: Plan, last: Trial) -> Trial:
        direction, tries, dtype = plan.direction, last.tries, last.length.dtype
        halved = jnp.exp2(-tries.astype(dtype))
        share = jnp.where(plan.is_probe, probe_length(tries, dtype), halved)
        max_step = jnp.where(share > 0, direction.max_step, direction.max_backward_step)
        by_size = jnp.maximum(direction.size / tuning.LONGEST_STEP, 1)
        if self.it.form.has_trust_region:
            by_size = jnp.maximum(by_size, self.it.overreach(direction.dx))
        by_size = jnp.where(plan.is_probe, direction.size, by_size)
        longest = jnp.minimum(fraction_to_boundary(self.it, plan) * max_step, 1 / by_size)
        return last._replace(longest=longest, length=share * longest)

    def _correct(self, plan: Plan, last: Trial, plain: Array) -> tuple[Trial, Array]:
        """The trial with its constraints, and whether it needs a further correction."""
        it, is_new = self.it, last.corrections == 0
        if not self.corrects:
            x = it.problem.box.clip(it.at.x + last.length * plan.direction.dx)
            constraints, value = it.form.values(x)
            value = last.value if value is None else value
            return last._replace(x=x, constraints=constraints, value=value), jnp.bool_(False)
        # Anderson's acceleration, from the last two corrections.
        now, then = plain / it.scales.x, last.plain / it.scales.x
        along, square, *sizes = sum_each(now * (now - then), (now - then) ** 2, now**2, then**2)
        share = jnp.where(last.corrections > 1, trees.finite_or_zero(along / square), 0)
        taken = plain - share * (last.taken + plain - last.plain)
        taken = jnp.where(is_new, last.length * plan.direction.dx, taken)
        x = it.problem.box.clip(jnp.where(is_new, it.at.x, last.x) + taken)
        constraints, value = it.form.values(x)
        value = last.value if value is None else value
        trial = last._replace(x=x, constraints=constraints, value=value, plain=plain, taken=taken)
        trial = self._compare(plan, last, trial)

        contracts = (sizes[0] < tuning.CONTRACTION**2 * sizes[1]) | (last.corrections == 1)
        goes_on = (trial.error > 1) & (trial.error < jnp.inf) & (is_new | contracts)
        # Short of the constraints any point will do, so the best is kept.
        is_worse = ~it.is_feasible & ~is_new & ~(trial.error < last.error)
        x, constraints, value = trees.select(is_worse, last[:3], trial[:3])
        trial = trial._replace(x=x, constraints=constraints, value=value)
        if not it.form.is_linear:  # the bend is then too sharp to follow
            goes_on &= ~is_worse
        return trial, goes_on & (last.corrections < tuning.BACKTRACKS) & ~it.is_restoring

    def _compare(self, plan: Plan, last: Trial, trial: Trial) -> Trial:
        """With its `error` and `drift`, against the linear model of its last move."""
        it, form, count, length = self.it, self.it.form, self.it.count, trial.length
        left, share = self._left(trial), self._closed_share(trial)

        def gaps_at(point: Trial) -> Array:
            return form.gaps(point.x, (point.constraints - left)[count:] + it.state.shifts)

        planned = it.gaps + length * plan.direction.ds
        predicted = gaps_at(last) + it.gap_change(trial.taken)
        predicted = jnp.where(last.corrections == 0, planned, predicted)
        drift = jnp.where(form.present, gaps_at(trial) - predicted, 0)
        # Short of the constraints: a share of the residual that the step closes or leaves.
        leeway = tuning.HEADWAY * jnp.minimum(share, 1 - share) * it.worst_residual
        leeway *= it.scales.constraints
        allowed = tuning.DRIFT * jnp.abs(predicted) + tuning.FEW_ULPS * it.gap_rounding
        allowed += form.of_ineq(leeway[count:])
        of_gaps = trees.max_abs(drift / allowed)
        aims = aim_for(it.errors.rounding, it.errors.tolerances) + leeway
        of_eq = ((trial.constraints - left) / aims)[:count]
        return trial._replace(error=jnp.maximum(of_gaps, trees.max_abs(of_eq)), drift=drift)

    def _judge(self, plan: Plan, trial: Trial, due: Array) -> tuple[Array, Array]:
        """Whether the trial is accepted, and its objective if that was needed."""
        it, problem, state, direction = self.it, self.it.problem, self.it.state, plan.direction
        slacks = slacks_at(it, plan, trial)
        residuals = trial.constraints - jnp.pad(slacks, (it.count, 0))
        gaps = it.form.gaps(trial.x, slacks + state.shifts)
        is_off = ~(unmet(problem, trial.constraints) <= it.errors.tolerances)
        infeasibility, penalty_rise, eq_rise, violated = sum_each(
            self._excess(residuals),
            (residuals - it.residuals) * (residuals + it.residuals) / state.regularisation / 2,
            jnp.pad(state.y, (0, slacks.size)) * (trial.constraints - it.at.constraints),
            is_off.astype(gaps.dtype),
        )
        logs, outside = sum_each(
            self.centring.centres(plan.barrier) * jnp.log(gaps / it.gaps),
            (~(gaps > 0)).astype(gaps.dtype),
        )
        kept = 1 - tuning.HEADWAY * trial.length * it.closing + tuning.NOISE * (1 - it.closing)
        improves = (infeasibility <= kept * self.infeasibility) | it.is_restoring
        is_candidate = due & (outside == 0) & jnp.where(it.is_feasible, violated == 0, improves)
        needs_value = is_candidate & ~it.is_restoring
        x = jnp.where(needs_value, trial.x, it.at.x)
        known = trial.value if "fun" in problem.joined else None
        value = when(needs_value, lambda _: problem.fun(x) if known is None else known, it.at.value)

        # The multipliers' term cancels what the leftover residual does to the value.
        rise = jnp.where(it.is_restoring, penalty_rise, value - it.at.value - eq_rise)
        descends = rise - logs <= tuning.ARMIJO * trial.length * direction.slope + self.noise
        if not problem.auxiliaries:  # with which even a short step can cross a sharp bend
            descends |= all_of(jnp.abs(direction.dx) <= problem.eps**0.5 * it.errors.scale)
        planned, taken = direction.dx / it.scales.radius, trial.x - it.at.x
        descends |= state.model.is_noise(it.own_test, planned, taken, rise) & ~it.is_restoring
        # As under a filter, a step that gains little on the constraints must lower the objective.
        gains = (trial.length * it.closing >= tuning.HEADWAY) | (direction.slope >= 0)
        descends |= (state.mode == INFEASIBLE_MODE) & (gains | (value - it.at.value <= logs))
        rise += self.noise + self.centring.duality_gap - (logs if problem.smoothing else 0)
        falls = it.test.is_lower(rise, trial.length * direction.size)
        is_good = jnp.where(plan.is_probe, falls, descends)
        return is_candidate & is_good & (jnp.isfinite(value) | it.is_restoring), value
