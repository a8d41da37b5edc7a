"""The method's state, and the KKT system at one point.

Write s > 0 for the gaps to the bounds and the slacks of the inequalities c, z for their
multipliers, and y for those of the equalities h. The method follows the solutions of

    σ∇f = Eᵀy + Aᵀz,    h + Ry = 0,    c − s + Rz = 0,    s·z = μ

as μ falls to zero. Usually σ = 1 and R = 0. In restoration σ = 0 and R > 0, and the same equations
then minimise the violation ½‖(h, c − s)‖² in the weights 1/R.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import largest, largest_each, sum_of
from jaxht._kkt.interface import System
from jaxht._newton.interior.standard_form import StandardForm
from jaxht._problem.run import Ending
from jaxht._termination.errors import GAP_ROUNDING
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import MEMORY, Scaling

INFEASIBLE_MODE, FEASIBLE_MODE, RESTORATION_MODE = 0, 1, 2
WEAKLY_ACTIVE = 1e-2  # min(gap, multiplier) falls only as √μ, so it counts for this much
FARTHEST = 10  # units that a constraint counts as away at most, so that a flat one cannot dominate
RADIUS = 0.5  # of a fit's variable, so that no one step takes it to zero


class State(NamedTuple):
    x: Array
    start: Array
    slacks: Array
    eq_multipliers: Array
    duals: Array  # z
    relaxations: Array  # by which gaps without room are measured from beyond their limits
    compliance: Array  # R, the dual regularisation
    damping: Array
    mode: Array
    is_fresh: Array  # the slacks and multipliers are yet to be chosen
    was_cut: Array  # the last step was shortened by its line search
    last_fall: Array  # of the objective
    kept: Array  # the share of the violation that is left since the last headway
    idle: Array  # steps since then
    restarts: Array
    last_failure: Array  # the violation at which restoration last failed
    has_been_feasible: Array
    scaling: Scaling
    progress: Progress
    ending: Ending
    basis_lengths: Array  # in which the tangents of linear equalities were last chosen
    memory: Any  # of a quasi-Newton or a Gauss–Newton model

    def multipliers(self, form: StandardForm) -> Array:
        return concatenate([self.eq_multipliers, form.split(self.duals)[2]])


class Position:
    """A tested point, and its units. They do not depend on the slacks and multipliers."""

    def __init__(self, form: StandardForm, state: State, test: TerminationTest) -> None:
        self.form, self.state, self.test, self.count = form, state, test, form.problem.eq.size
        self.problem, self.options, self.scaling, self.at, self.errors, _ = test
        value = jnp.where(self.is_restoring, 0, self.at.value)  # which restoration does without
        self.is_finite = self.at._replace(value=value).is_finite
        self.lengths = form.lengths(self.scaling)
        self.spans = jnp.maximum(self.lengths, self.scaling.reach)
        self.radii = self.lengths
        if form.has_trust_region:  # in each variable's own size, as for a fit on a box
            sizes = RADIUS * jnp.maximum(jnp.abs(self.at.x), MEMORY * self.scaling.reach)
            is_sized = self.is_feasible & (state.start != 0)
            self.radii = jnp.where(is_sized, jnp.minimum(self.lengths, sizes), self.lengths)
        # The curvatures that would give each variable a move of one unit.
        self.metric = self.scaling.fun / self.radii / self.radii
        self.ineq_jacobian = self.at.jacobian.split(self.count)[1]
        # Violations are added up in these.
        norms = self.at.jacobian.term_sizes(self.lengths)
        norms = jnp.maximum(norms, jnp.abs(self.at.constraints) / FARTHEST)
        self.constraint_units = jnp.where(norms > 0, norms, self.scaling.constraints)
        self.rounding, self.tolerances = self.errors.rounding, self.errors.tolerances
        of_x = self.problem.eps * jnp.abs(self.at.x)
        self.gap_rounding = form.stack(of_x, of_x, self.rounding[self.count :])

    @property
    def is_feasible(self) -> Array:
        return self.state.mode == FEASIBLE_MODE

    @property
    def is_restoring(self) -> Array:
        return self.state.mode == RESTORATION_MODE

    def overreach(self, move: Array) -> Array:
        """The factor by which a move leaves the trust region; at least 1."""
        return jnp.where(self.is_feasible, largest(jnp.abs(move) / self.radii, 1), 1)

    def gap_change(self, move: Array) -> Array:
        change = self.form.stack(move, -move, self.ineq_jacobian.times(move))
        return jnp.where(self.form.present, change, 0)


class Iterate(Position):
    """Everything that a step starts from."""

    def __init__(self, position: Position, state: State) -> None:
        vars(self).update(vars(position), state=state)
        form, at, duals = self.form, self.at, state.duals
        self.gaps = form.gaps(at.x, state.slacks) + state.relaxations
        # A gap without room is aimed at its true limit whatever μ is, as in Polyak's barrier.
        self.is_relaxed = self.gaps < 2 * state.relaxations
        self.yielded_gaps = self.gaps + duals * form.of_ineq(state.compliance[self.count :])
        self.weights = duals / self.yielded_gaps
        residuals = at.constraints - jnp.pad(state.slacks, (self.count, 0))
        self.residuals = jnp.where(self.is_feasible, 0, residuals)  # which a step must close
        self.worst_residual = largest(jnp.abs(self.residuals) / self.constraint_units, 0)
        # The Lagrangian's, without the terms of the gaps.
        of_ineq = self.ineq_jacobian.transposed_times(at.multipliers[self.count :])
        self.gradient = jnp.where(form.free, at.lagrangian_gradient + of_ineq, 0)
        self._measure_in_the_users_units()

    def _measure_in_the_users_units(self) -> None:
        at, duals, ones = self.at, self.state.duals, jnp.ones_like(self.at.x)
        norms = self.ineq_jacobian.term_sizes(ones)
        slopes = self.form.stack(ones, ones, jnp.where(norms > 0, norms, 1))
        # The most that a unit of gap counts for. Under a large multiplier it is enough that the
        # distance is small, and its cost small next to the objective.
        self.most_gap_weights = jnp.maximum(1 / slopes, duals / jnp.maximum(jnp.abs(at.value), 1))
        lower, upper, _ = self.form.split(duals)
        left = jnp.where(self.form.free, jnp.abs(at.lagrangian_gradient - lower + upper), 0)
        unbalanced, self.dual_error = largest_each(
            jnp.minimum(left, self.problem.box.room(at.x, at.lagrangian_gradient)),
            left * self.lengths,
        )
        gaps = jnp.maximum(self.gaps - self.state.relaxations - GAP_ROUNDING * self.gap_rounding, 0)
        duality_gap = sum_of(gaps * jnp.minimum(duals, self.most_gap_weights))
        # Where a gap and its multiplier are both small, their product hides an error in x.
        weak = WEAKLY_ACTIVE * largest(jnp.minimum(gaps / slopes, duals * slopes), 0)
        error = jnp.maximum(unbalanced, jnp.maximum(duality_gap, weak))
        optimality = jnp.where(self.is_feasible & ~jnp.isnan(error), error, jnp.inf)
        self.test = self.test._replace(optimality=optimality)

    def system(self, space: Any) -> System:
        lower, upper, weights = self.form.split(self.weights)
        hessian, compliance = self.at.hessian, self.state.compliance[: self.count]
        return System(space, hessian, lower + upper, self.ineq_jacobian, weights, compliance)

    def gradient_terms(self, per_gap: Array) -> Array:
        """The transpose of `gap_change`."""
        lower, upper, ineq = self.form.split(jnp.where(self.form.present, per_gap, 0))
        return lower - upper + self.ineq_jacobian.transposed_times(ineq)

    def ending(self) -> Ending:
        free, (lower, upper, _) = self.form.free, self.form.split(self.state.duals)
        # A bound that is fixed, or nearer than its multiplier's error, takes all that is left.
        left = jnp.where(jnp.isnan(self.at.lagrangian_gradient), 0, self.at.lagrangian_gradient)
        is_whole = ~free | (self.problem.box.room(self.at.x, left) < jnp.abs(left - lower + upper))
        ending = self.test.ending(jnp.where(is_whole, left, lower - upper))
        fixed = jnp.where(left >= 0, -1, 1).astype(jnp.int8)
        return ending._replace(side=jnp.where(free, ending.side, fixed))
