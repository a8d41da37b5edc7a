"""The method's state, and the KKT system at one point.

Write s > 0 for the gaps to the bounds and the slacks of the inequalities c, z for their
multipliers, and y for those of the equalities h. The method follows the solutions of

    σ∇f = Eᵀy + Aᵀz,    h + Ry = 0,    c − s + Rz = 0,    s·z = μ

as μ falls to zero, or to the problem's smoothing. Usually σ = 1 and the dual regularisation R is 0.
In restoration σ = 0 and R > 0, and the same equations then minimise the violation ½‖(h, c − s)‖² in
the weights 1/R.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import any_of, largest, largest_each, sum_each, sum_of
from jaxht._kkt.interface import System, TangentSpace
from jaxht._newton.curvature.model import HessianModel
from jaxht._newton.interior.smoothing import on_central_path
from jaxht._newton.standard_form import StandardForm
from jaxht._problem import tuning
from jaxht._problem.run import Ending
from jaxht._termination.ending import ending_at
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import Scaling

INFEASIBLE_MODE, FEASIBLE_MODE, RESTORATION_MODE = range(3)


class State(NamedTuple):
    x: Array
    slacks: Array
    y: Array
    z: Array
    shifts: Array  # s − c for the inequalities when x became feasible, within their tolerances
    last_cost: Array  # of the tolerances to the objective, when x last went on to need less of them
    regularisation: Array  # R
    damping: Array
    model: HessianModel
    mode: Array
    turn: Array  # of the iteration, from 0
    is_fresh: Array  # the slacks and multipliers are yet to be chosen
    was_cut: Array  # the last step was shortened by its line search
    last_reduction: Array
    violation_left: Array  # as a share of that at the last headway
    idle: Array  # steps since then
    start: Array
    restarts: Array
    has_jumped: Array
    last_failure: Array  # the violation at which restoration last failed
    has_been_feasible: Array
    has_ray: Array  # so the problem is unbounded if it is feasible
    has_conflict: Array  # a minimum of the violation has been certified
    scaling: Scaling
    progress: Progress
    ending: Ending
    # In which the tangents of linear equalities were last chosen. So a pause changes no step.
    basis_scale: Array

    @property
    def is_feasible(self) -> Array:
        return self.mode == FEASIBLE_MODE

    @property
    def is_restoring(self) -> Array:
        return self.mode == RESTORATION_MODE

    def multipliers(self, form: StandardForm) -> Array:
        return concatenate([self.y, form.split(self.z)[2]])


class Scales(NamedTuple):
    """In which steps are damped and violations added up."""

    x: Array
    constraints: Array
    gaps: Array
    radius: Array  # of the trust region
    metric: Array  # the curvatures that would give each variable a step of that length

    @classmethod
    def of(cls, form: StandardForm, state: State, test: TerminationTest) -> "Scales":
        scaling, at = test.scaling, test.at
        radius = x = form.scale(scaling)
        if form.has_trust_region:  # in each variable's own size, as for a fit on a box
            sizes = jnp.maximum(scaling.sizes(at.x), tuning.MEMORY * scaling.largest)
            sizes *= tuning.RADIUS
            radius = jnp.where(state.is_feasible & (state.start != 0), jnp.minimum(x, sizes), x)
        rows = jnp.maximum(at.jacobian.term_sizes(x), jnp.abs(at.constraints) / tuning.FARTHEST)
        rows = jnp.where(rows > 0, rows, scaling.constraints)
        gaps = form.stack(x, x, rows[form.problem.eq.size :])
        return cls(x, rows, gaps, radius, scaling.fun / radius / radius)


class Iterate:
    """Everything that a step starts from."""

    def __init__(
        self, form: StandardForm, state: State, test: TerminationTest, scales: Scales
    ) -> None:
        self.form, self.state, self.scales, self.problem = form, state, scales, form.problem
        self.at, self.scaling, self.errors, at = test.at, test.scaling, test.errors, test.at
        self.is_feasible, self.is_restoring = state.is_feasible, state.is_restoring
        self.is_finite = at._replace(value=jnp.where(self.is_restoring, 0, at.value)).is_finite
        self.count = count = form.problem.eq.size
        self.ineq_jacobian = at.jacobian.split(count)[1]

        self.gaps = form.gaps(at.x, state.slacks + state.shifts)
        of_x = self.problem.eps * jnp.abs(at.x)
        self.gap_rounding = form.stack(of_x, of_x, self.errors.rounding[count:])
        self.regularised_gaps = self.gaps + state.z * form.of_ineq(state.regularisation[count:])
        self.weights = state.z / self.regularised_gaps
        residuals = at.constraints - jnp.pad(state.slacks, (count, 0))
        self.residuals = jnp.where(self.is_feasible, 0, residuals)
        self.worst_residual = largest(jnp.abs(self.residuals) / scales.constraints, 0)
        self.unshifted_gaps = jnp.maximum(self.gaps - form.of_ineq(state.shifts), 0)
        self.smoothing = form.smoothing(self.is_restoring)
        if self.problem.smoothing:  # whose gaps count from where they are to end
            off = jnp.abs(self.gaps - self.smoothing / state.z)
            self.unshifted_gaps = jnp.where(self.smoothing > 0, off, self.unshifted_gaps)
        self.products = self.beyond_smoothing(self.gaps * state.z)
        both = sum_each(self.products, self.unshifted_gaps * state.z)
        self.duality_gap, self.unshifted_duality_gap = both
        # If some s_i ≤ 10‖h, c − s‖∞ in their scales, the set may have no interior.
        is_near = self.gaps <= tuning.EVEN * self.worst_residual * scales.gaps
        is_tight, is_infeasible = any_of(form.present & is_near), state.mode == INFEASIBLE_MODE
        self.has_room = is_infeasible & ~is_tight & (self.worst_residual <= tuning.NEARLY_MET)
        self.closing = jnp.where(is_infeasible & is_tight, self._share_to_close(), 1)
        self.closed = self.closing * self.residuals
        # The Lagrangian's, without the terms of the gaps.
        of_ineq = self.ineq_jacobian.transposed_times(at.multipliers[count:])
        self.gradient = jnp.where(form.free, at.lagrangian_gradient + of_ineq, 0)
        self.test = self.own_test = test._replace(optimality=self._optimality())
        self.least_products = self.beyond_smoothing(state.z * self._least_gaps())
        # What those floors hold open is no work still to do.
        self.least_duality_gap = sum_of(jnp.minimum(self.products, self.least_products))
        if self.problem.smoothing:
            self.test = on_central_path(form, self.test, self.gaps, state.z, self.gap_rounding)

    def beyond_smoothing(self, products: Array) -> Array:
        return jnp.maximum(products - self.smoothing, 0) if self.problem.smoothing else products

    @property
    def least_fall(self) -> Array:
        """That counts as progress. With its gaps closed, a quadratic program can only creep."""
        floor = self.least_duality_gap
        is_closed = (self.duality_gap <= 2 * floor) & self.problem.is_quadratic_program
        return floor + jnp.where(is_closed, self.test.loose * jnp.abs(self.at.value), 0)

    def _least_gaps(self) -> Array:
        """As close as either tolerance asks, or as rounding resolves.

        A closer gap is opened only where a row's rounding could close it, and only as far as there
        is known to be room. Without that, z would grow for ever.
        """
        form, scale, options = self.form, self.errors.scale, self.test.options
        sizes = form.stack(scale, scale, self.scaling.constraints[self.count :])
        asked = options.tol / form.count / self.most_gap_weights
        asked = jnp.minimum(asked, options.relative_tol * sizes)
        asked = jnp.where(self.is_restoring | (self.smoothing > 0), 0, tuning.GAP_SHARE * asked)
        room = jnp.where(self.state.shifts > 0, self.state.shifts, jnp.inf)
        most = jnp.maximum(self.gaps, form.of_ineq(jnp.where(self.is_feasible, room, 0)))
        return jnp.minimum(jnp.maximum(asked, tuning.FEW_ULPS * self.gap_rounding), most)

    def _share_to_close(self) -> Array:
        """Residuals that fall no faster than μ keep z finite (Hinder and Ye, 2018)."""
        held = tuning.HELD_RESIDUAL * self.duality_gap / self.form.count / self.scaling.fun
        return jnp.maximum(1 - trees.finite_or_zero(held / self.worst_residual), 0)

    def _optimality(self) -> Array:
        """In the user's units."""
        form, at, z, ones = self.form, self.at, self.state.z, jnp.ones_like(self.at.x)
        norms = self.ineq_jacobian.term_sizes(ones)
        slopes = form.stack(ones, ones, jnp.where(norms > 0, norms, 1))
        # The most that a unit of gap counts for. Under a large multiplier it is enough that the
        # distance is small, and its cost small next to the objective.
        self.most_gap_weights = jnp.maximum(1 / slopes, z / jnp.maximum(jnp.abs(at.value), 1))
        lower, upper, _ = form.split(z)
        left = jnp.where(form.free, jnp.abs(at.lagrangian_gradient - lower + upper), 0)
        room = self.problem.box.room(at.x, at.lagrangian_gradient)
        unbalanced, self.dual_error = largest_each(jnp.minimum(left, room), left * self.scales.x)
        gaps = jnp.maximum(self.unshifted_gaps - tuning.ULPS * self.gap_rounding, 0)
        duality_gap = sum_of(gaps * jnp.minimum(z, self.most_gap_weights))
        # Where a gap and its multiplier are both small, their product hides an error in x.
        weak = tuning.WEAKLY_ACTIVE * largest(jnp.minimum(gaps / slopes, z * slopes), 0)
        error = jnp.maximum(unbalanced, jnp.maximum(duality_gap, weak))
        return jnp.where(self.is_feasible & ~jnp.isnan(error), error, jnp.inf)

    def system(self, space: TangentSpace) -> System:
        lower, upper, weights = self.form.split(self.weights)
        of_eq = self.state.regularisation[: self.count]
        at, diagonal = self.at, lower + upper
        if self.problem.is_quadratic_program:
            # A proximal term (Friedlander and Orban, 2012). Without it, rounding in the gradient
            # would throw x far along a line of solutions.
            terms = jnp.abs(at.gradient) + at.jacobian.transposed_term_sizes(at.multipliers)
            diagonal += tuning.CURVATURE_ULPS * self.problem.eps * terms / self.scales.x
        return System(space, at.hessian, diagonal, self.ineq_jacobian, weights, of_eq)

    def overreach(self, dx: Array) -> Array:
        """The factor by which a step leaves the trust region; at least 1."""
        return jnp.where(self.is_feasible, largest(jnp.abs(dx) / self.scales.radius, 1), 1)

    def gap_change(self, dx: Array) -> Array:
        change = self.form.stack(dx, -dx, self.ineq_jacobian.times(dx))
        return jnp.where(self.form.present, change, 0)

    def gradient_terms(self, per_gap: Array) -> Array:
        """The transpose of `gap_change`."""
        lower, upper, ineq = self.form.split(jnp.where(self.form.present, per_gap, 0))
        return lower - upper + self.ineq_jacobian.transposed_times(ineq)

    def ending(self, dx: Array, is_minimum: Array) -> Ending:
        free, (lower, upper, _) = self.form.free, self.form.split(self.state.z)
        # A bound that is fixed, or nearer than its multiplier's error, takes all that is left.
        left = jnp.where(jnp.isnan(self.at.lagrangian_gradient), 0, self.at.lagrangian_gradient)
        is_whole = ~free | (self.problem.box.room(self.at.x, left) < jnp.abs(left - lower + upper))
        ending = ending_at(self.test, dx, is_minimum, jnp.where(is_whole, left, lower - upper))
        fixed = jnp.where(left >= 0, -1, 1).astype(jnp.int8)
        return ending._replace(side=jnp.where(free, ending.side, fixed))
