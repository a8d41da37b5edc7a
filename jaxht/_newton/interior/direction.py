"""The search direction, from a few solves with one factorisation.

Each solve aims the products s·z at a vector of targets. The predictor aims at zero: it is Newton's
step, and shows how far μ can fall. Mehrotra's corrector aims at μ. Gondzio's correctors lengthen a
step that is still short, by aiming products that stray far from μ back toward it. At a stationary
point, inverse iteration takes their place and finds the weakest curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import largest_each, sum_each
from jaxht._kkt.interface import Response
from jaxht._linalg.krylov import generic_vector
from jaxht._newton.interior.centring import Centring
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate

CORRECTORS = 2  # Gondzio's; each costs a solve, and one alone saves fewer steps
STRETCH, REACH = 1.5, 0.2  # they look at STRETCH times the present step, plus REACH
BAND = 10  # products within this factor of μ are left alone
# Of the primal length times the dual one: what needs no help, and what a corrector must gain.
LONG_ENOUGH, LEAST_GAIN = 0.5, 1.1
BARRIER_CURVATURE = 100  # times the duality gap: what the barrier may add where no limit is active
PROBE_SOLVES, MOST_PROBE_SOLVES = 4, 60  # the second while a negative curvature is yet to be found

PREDICTOR, CORRECTOR, PLAIN, GONDZIO, PROBE, DONE = range(6)


class Direction(NamedTuple):
    move: Array
    eq_move: Array  # of the equalities' multipliers
    gap_move: Array
    dual_move: Array
    targets: Array
    slope: Array  # of the merit function
    size: Array  # of the move, in spans
    shrinkage: Array  # the largest share of any gap that the move takes away
    growth: Array  # or adds
    dual_shrinkage: Array

    def lengths(self) -> tuple[Array, Array]:
        """The longest steps, up to 1, that keep s and z positive."""
        return 1 / jnp.maximum(self.shrinkage, 1), 1 / jnp.maximum(self.dual_shrinkage, 1)


class Plan(NamedTuple):
    """The best direction so far, and what the next solve is for."""

    direction: Direction
    stage: Array
    solves: Array
    targets: Array
    barrier: Array  # μ
    is_settled: Array  # the point is stationary, and Newton's step shows no lower one
    curvature: Array  # along the direction if that is a probe of doubtful curvature, else infinite

    @property
    def is_probe(self) -> Array:
        return self.curvature < jnp.inf


class Planner:
    def __init__(self, it: Iterate, damping: Array, has_stalled: Array, may_end: Any) -> None:
        self.it, self.damping, self.has_stalled, self.may_end = it, damping, has_stalled, may_end
        self.centring = Centring(it, damping)
        self.is_stationary = it.is_feasible & it.test.is_stationary(has_stalled)
        self.yielding = trees.finite_or_zero(it.residuals / it.state.compliance)
        self.penalty = trees.dot(it.residuals, self.yielding)

    def first_plan(self, due: Array) -> Plan:
        it, aims = self.it, self.centring.relaxed_targets
        zero, start = jnp.zeros_like(self.damping), generic_vector(it.lengths) * it.lengths
        unchanged = jnp.zeros_like(it.state.eq_multipliers)
        blank = Direction(start, unchanged, aims, aims, aims, *[zero + 1] * 5)
        stage = jnp.where(due, PREDICTOR, DONE).astype(jnp.int32)
        return Plan(blank, stage, jnp.int32(0), aims, zero, jnp.bool_(False), zero + jnp.inf)

    def needs_accuracy(self, plan: Plan) -> Array:
        """A predictor that only chooses μ does not."""
        return (plan.stage != PREDICTOR) | self.is_stationary | (not self.it.gaps.size)

    def right_side(self, plan: Plan) -> tuple[Array, Array]:
        it, count = self.it, self.it.count
        gradient = it.gradient - it.gradient_terms(self._aimed_duals(plan.targets))
        residual = it.residuals[:count] + it.state.compliance[:count] * it.state.eq_multipliers
        return jnp.where(
            plan.stage == PROBE, -it.metric * plan.direction.move / plan.direction.size, gradient
        ), residual

    def planned(self, plan: Plan, response: Response) -> Plan:
        """What one solve adds to the plan."""
        it, old, is_predictor = self.it, plan.direction, plan.stage == PREDICTOR
        new, predicted_duality_gap = self._direction(plan, response)
        barrier = jnp.where(
            is_predictor, self.centring.barrier(predicted_duality_gap), plan.barrier
        )
        is_settled = jnp.where(is_predictor, self._is_settled(new), plan.is_settled)

        (primal, dual), (old_primal, old_dual) = new.lengths(), old.lengths()
        descends = (new.slope < 0) | (it.state.mode == INFEASIBLE_MODE)  # which asks for no descent
        is_longer = primal * dual > LEAST_GAIN * old_primal * old_dual
        is_taken = jnp.where(
            plan.stage == GONDZIO, descends & is_longer, ~(is_predictor & is_settled)
        )
        lengthens = is_taken & (primal * dual < LONG_ENOUGH) & (plan.solves <= CORRECTORS)
        curvature, probes_again = self._probed(plan, new)
        stage = jnp.where(lengthens & it.form.backend.is_direct, GONDZIO, DONE)
        stage = jnp.where((plan.stage == CORRECTOR) & ~descends, PLAIN, stage)
        stage = jnp.where(is_predictor, CORRECTOR if it.gaps.size else DONE, stage)
        probes = is_settled & it.is_feasible & self.may_end & (is_predictor | probes_again)
        stage = jnp.where(probes, PROBE, jnp.where(is_settled, DONE, stage)).astype(jnp.int32)

        centres = self.centring.centres(barrier)
        second_order = primal * dual * new.gap_move * new.dual_move
        targets = centres - jnp.where(is_predictor & ~it.is_relaxed, second_order, 0)
        targets = jnp.where(stage == GONDZIO, self._recentred(new, centres), targets)
        direction = trees.select(is_taken, new, old)
        return Plan(direction, stage, plan.solves + 1, targets, barrier, is_settled, curvature)

    def _aimed_duals(self, targets: Array) -> Array:
        """z after a step that leaves x where it is."""
        it = self.it
        deficits = it.form.of_ineq(it.residuals[it.count :])
        return (targets - it.state.duals * deficits) / it.yielded_gaps

    def _direction(self, plan: Plan, response: Response) -> tuple[Direction, Array]:
        """And the duality gap after the longest step along it."""
        it, form, old_duals, (move, eq_move, resisted) = (
            self.it,
            self.it.form,
            self.it.state.duals,
            response,
        )
        lower, upper, _ = form.split(it.weights)
        duals = self._aimed_duals(plan.targets) - form.stack(lower * move, -upper * move, resisted)
        dual_move = jnp.where(form.present, duals - old_duals, 0)
        closing = it.residuals[it.count :] + it.state.compliance[it.count :] * form.split(duals)[2]
        gap_move = it.gap_change(move) + form.of_ineq(closing)
        shares = gap_move / it.gaps
        rates = largest_each(-shares, shares, -dual_move / jnp.where(form.present, old_duals, 1))
        size = trees.max_abs(move / it.spans)
        new = Direction(move, eq_move, gap_move, dual_move, plan.targets, size, size, *rates)

        primal, dual = new.lengths()
        products = (it.gaps + primal * gap_move) * (old_duals + dual * dual_move)
        centres = jnp.where(
            plan.stage == PREDICTOR, plan.targets, self.centring.centres(plan.barrier)
        )
        duality_gap, of_barrier = sum_each(jnp.where(it.is_relaxed, 0, products), centres * shares)
        multipliers = concatenate([it.state.eq_multipliers + eq_move, form.split(duals)[2]])
        of_violation = -self.penalty - trees.dot(it.residuals, multipliers)
        slope = jnp.where(it.is_restoring, of_violation, trees.dot(it.gradient, move))
        return new._replace(slope=slope - of_barrier), duality_gap

    def _is_settled(self, newton: Direction) -> Array:
        """In restoration: whether the violation is at its least."""
        test, decrease = self.it.test, jnp.maximum(jnp.abs(newton.slope), self.centring.duality_gap)
        is_lowest = test.is_settled(newton.move, decrease, self.has_stalled)
        is_least = self.it.is_restoring & (decrease <= test.loose * self.penalty)
        return is_least | (self.is_stationary & is_lowest)

    def _probed(self, plan: Plan, new: Direction) -> tuple[Array, Array]:
        """The curvature along one span of a probe, if doubtful; and whether to look for a lower."""
        it, move = self.it, new.move / new.size
        if it.form.backend.is_direct:  # with (K + δM)v = Mu, vᵀKv is vᵀM(u − δv)
            curvature = trees.dot(
                move * it.metric,
                plan.direction.move / plan.direction.size / new.size - self.damping * move,
            )
        else:  # it stops at a negative curvature, short of that solution
            change = new.gap_move / new.size
            curvature = trees.dot(move, it.at.hessian(move)) + trees.dot(
                change, it.weights * change
            )
        is_convex = self.damping <= it.test.loose
        least = it.test.least_clear + BARRIER_CURVATURE * self.centring.duality_gap
        is_doubtful = (plan.stage == PROBE) & (new.size > 0) & ~(is_convex & (curvature > least))
        most = jnp.where(is_convex, PROBE_SOLVES, MOST_PROBE_SOLVES)
        goes_on = is_doubtful & (curvature >= 0) & (plan.solves < most)
        return jnp.where(is_doubtful, trees.finite_or_zero(curvature), jnp.inf), goes_on

    def _recentred(self, direction: Direction, centres: Array) -> Array:
        """Gondzio's targets. A very large product is only lowered a little."""
        it = self.it
        primal, dual = (jnp.minimum(STRETCH * own + REACH, 1) for own in direction.lengths())
        gaps, duals = (
            it.gaps + primal * direction.gap_move,
            it.state.duals + dual * direction.dual_move,
        )
        shift = jnp.clip(gaps * duals, centres / BAND, centres * BAND) - gaps * duals
        return direction.targets + jnp.where(it.is_relaxed, 0, jnp.maximum(shift, -BAND * centres))
