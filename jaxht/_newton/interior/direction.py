"""The search direction, from a few solves with one factorisation.

Each solve aims the products s·z at a vector of targets. The predictor aims at zero: it is Newton's
step, and shows how far μ can fall. Mehrotra's corrector aims at μ. Gondzio's correctors lengthen a
step that is still short, by aiming products that stray far from μ back toward it. At a stationary
point, inverse iteration takes their place and finds the weakest curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.lanes import when
from jaxht._jax.reductions import largest_each, sum_each
from jaxht._kkt.interface import Response
from jaxht._linalg.krylov import generic_vector
from jaxht._newton.interior.centring import Centring
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate
from jaxht._problem import tuning
from jaxht._termination.certificates import conflict

PREDICTOR, CORRECTOR, PLAIN, GONDZIO, PROBE, DONE = range(6)


class Direction(NamedTuple):
    dx: Array
    dy: Array
    ds: Array
    dz: Array
    targets: Array
    slope: Array  # of the merit function
    size: Array  # of dx, in scales
    max_step: Array  # α_max, at which a gap would reach zero
    max_backward_step: Array
    max_dual_step: Array

    def step_lengths(self) -> tuple[Array, Array]:
        return jnp.minimum(self.max_step, 1), jnp.minimum(self.max_dual_step, 1)


class Plan(NamedTuple):
    """The best direction so far, and what the next solve is for."""

    direction: Direction
    newton_step: Array
    stage: Array
    solves: Array
    targets: Array
    barrier: Array  # μ
    is_converged: Array  # the point is stationary, and Newton's step shows no lower one
    curvature: Array  # along the direction if that is a probe of doubtful curvature, else infinite

    @property
    def is_probe(self) -> Array:
        return self.curvature < jnp.inf


class Planner:
    def __init__(self, it: Iterate, damping: Array, has_stalled: Array, is_final: Array) -> None:
        self.it, self.damping, self.has_stalled, self.is_final = it, damping, has_stalled, is_final
        self.centring = Centring(it, damping)
        self.is_stationary = it.is_feasible & it.test.is_stationary(has_stalled)
        yielding = trees.finite_or_zero(it.residuals / it.state.regularisation)
        self.penalty = trees.dot(it.residuals, yielding)
        given = it.at, it.at.multipliers, it.scales.constraints, it.at.hessian.diagonal()
        none = jnp.bool_(False), it.state.ending.multipliers
        found = when(it.is_restoring, lambda _: conflict(it.problem, *given), none)
        self.is_least, self.conflict = found

    def first_plan(self, due: Array) -> Plan:
        it, aims = self.it, jnp.zeros_like(self.it.gaps)
        zero, start = jnp.zeros_like(self.damping), generic_vector(it.scales.x) * it.scales.x
        unchanged = jnp.zeros_like(it.state.y)
        blank = Direction(start, unchanged, aims, aims, aims, *[zero + 1] * 5)
        stage = jnp.where(due, PREDICTOR, DONE).astype(jnp.int32)
        none, no = jnp.int32(0), jnp.bool_(False)
        targets = it.smoothing if it.problem.smoothing else aims
        return Plan(blank, 0 * start, stage, none, targets, zero, no, zero + jnp.inf)

    def needs_accuracy(self, plan: Plan) -> Array:
        """A predictor that only chooses μ does not."""
        return (plan.stage != PREDICTOR) | self.is_stationary | (not self.it.gaps.size)

    def right_side(self, plan: Plan) -> tuple[Array, Array]:
        it, count = self.it, self.it.count
        gradient = it.gradient - it.gradient_terms(self._aimed_duals(plan.targets))
        residual = it.closed[:count] + it.state.regularisation[:count] * it.state.y
        of_probe = -it.scales.metric * plan.direction.dx / plan.direction.size
        return jnp.where(plan.stage == PROBE, of_probe, gradient), residual

    def compute_direction(self, plan: Plan, response: Response) -> Plan:
        """What one solve adds to the plan."""
        it, old, is_predictor = self.it, plan.direction, plan.stage == PREDICTOR
        new, predicted_duality_gap = self._direction(plan, response)
        may_end = is_predictor & (self.is_stationary | self.is_least)
        is_converged = when(may_end, lambda _: self._is_converged(new), jnp.bool_(False))
        found = self.centring.barrier(predicted_duality_gap), is_converged, new.dx
        known = plan.barrier, plan.is_converged, plan.newton_step
        barrier, is_converged, newton = trees.select(is_predictor, found, known)

        (primal, dual), (old_primal, old_dual) = new.step_lengths(), old.step_lengths()
        descends = (new.slope < 0) | (it.state.mode == INFEASIBLE_MODE)  # which asks for no descent
        is_longer = primal * dual > old_primal * old_dual
        is_taken = ~(is_predictor & is_converged)
        is_taken = jnp.where(plan.stage == GONDZIO, descends & is_longer, is_taken)
        lengthens = is_taken & (primal * dual < 1 / 2) & (plan.solves <= tuning.CORRECTORS)
        curvature, probes_again = self._probed(plan, new)
        stage = jnp.where(lengthens & it.form.backend.is_direct, GONDZIO, DONE)
        stage = jnp.where((plan.stage == CORRECTOR) & ~descends, PLAIN, stage)
        stage = jnp.where(is_predictor, CORRECTOR if it.gaps.size else DONE, stage)
        probes = is_converged & it.is_feasible & self.is_final & (is_predictor | probes_again)
        stage = jnp.where(probes, PROBE, jnp.where(is_converged, DONE, stage)).astype(jnp.int32)

        centres = self.centring.centres(barrier)
        second_order = primal * dual * new.ds * new.dz
        targets = centres - jnp.where(is_predictor, second_order, 0)
        targets = jnp.where(stage == GONDZIO, self._recentred(new, centres), targets)
        direction, solves = trees.select(is_taken, new, old), plan.solves + 1
        return Plan(direction, newton, stage, solves, targets, barrier, is_converged, curvature)

    def _aimed_duals(self, targets: Array) -> Array:
        """z after a step that leaves x where it is."""
        it = self.it
        deficits = it.form.of_ineq(it.closed[it.count :])
        return (targets - it.state.z * deficits) / it.regularised_gaps

    def _direction(self, plan: Plan, response: Response) -> tuple[Direction, Array]:
        """And the duality gap after the longest step along it."""
        it, form, z, (dx, dy, of_ineq) = self.it, self.it.form, self.it.state.z, response
        lower, upper, _ = form.split(it.weights)
        new_z = self._aimed_duals(plan.targets) - form.stack(lower * dx, -upper * dx, of_ineq)
        dz = jnp.where(form.present, new_z - z, 0)
        multipliers = concatenate([it.state.y + dy, form.split(new_z)[2]])
        closing = (it.closed + it.state.regularisation * multipliers)[it.count :]
        ds = it.gap_change(dx) + form.of_ineq(closing)
        shares = ds / it.gaps
        rates = largest_each(-shares, shares, -dz / jnp.where(form.present, z, 1))
        size = trees.max_abs(dx / jnp.maximum(it.scales.x, it.scaling.largest))
        longest = (jnp.where(rate > 0, 1 / rate, jnp.inf) for rate in rates)
        new = Direction(dx, dy, ds, dz, plan.targets, size, size, *longest)

        primal, dual = new.step_lengths()
        products = it.beyond_smoothing((it.gaps + primal * ds) * (z + dual * dz))
        centres = self.centring.centres(plan.barrier)
        centres = jnp.where(plan.stage == PREDICTOR, plan.targets, centres)
        duality_gap, of_barrier = sum_each(products, centres * shares)
        of_violation = -self.penalty - trees.dot(it.residuals, multipliers)
        slope = jnp.where(it.is_restoring, of_violation, trees.dot(it.gradient, dx))
        return new._replace(slope=slope - of_barrier), duality_gap

    def _is_converged(self, newton: Direction) -> Array:
        """In restoration: whether the violation is at its least."""
        test = self.it.test
        reduction = jnp.maximum(jnp.abs(newton.slope), self.it.unshifted_duality_gap)
        reduction -= 2 * self.it.least_duality_gap
        is_lowest = test.is_converged(newton.dx, reduction, self.has_stalled, self.damping)
        is_least = self.it.is_restoring & self.is_least & (reduction <= test.loose * self.penalty)
        return is_least | (self.is_stationary & is_lowest)

    def _probed(self, plan: Plan, new: Direction) -> tuple[Array, Array]:
        """The curvature along one scale of a probe, if doubtful; and whether to look on."""
        it, dx = self.it, new.dx / new.size
        if it.form.backend.is_direct:  # with (K + δM)v = Mu, vᵀKv is vᵀM(u − δv)
            last = plan.direction.dx / plan.direction.size / new.size
            curvature = trees.dot(dx * it.scales.metric, last - self.damping * dx)
        else:  # it stops at a negative curvature, short of that solution
            ds = new.ds / new.size
            curvature = trees.dot(dx, it.at.hessian(dx)) + trees.dot(ds, it.weights * ds)
        is_convex = self.damping <= it.test.loose
        least = it.test.least_clear + tuning.BARRIER_CURVATURE * self.centring.duality_gap
        is_doubtful = (plan.stage == PROBE) & (new.size > 0) & ~(is_convex & (curvature > least))
        if it.problem.is_quadratic_program and it.form.backend.is_direct:
            is_doubtful &= ~is_convex  # by the inertia, and there are no higher terms to fall by
        most = jnp.where(is_convex, tuning.PROBE_SOLVES, tuning.BACKTRACKS)
        goes_on = is_doubtful & (curvature >= 0) & (plan.solves < most)
        return jnp.where(is_doubtful, trees.finite_or_zero(curvature), jnp.inf), goes_on

    def _recentred(self, direction: Direction, centres: Array) -> Array:
        """Gondzio's targets (1996), at a longer step. A huge product is lowered only a little."""
        it = self.it
        longer = (tuning.STRETCH * length + tuning.REACH for length in direction.step_lengths())
        primal, dual = (jnp.minimum(length, 1) for length in longer)
        products = (it.gaps + primal * direction.ds) * (it.state.z + dual * direction.dz)
        shift = jnp.clip(products, centres / tuning.BAND, centres * tuning.BAND) - products
        shift = jnp.maximum(shift, -tuning.BAND * centres)
        return direction.targets + shift
