"""A tuner's steps on a problem with `eq` or `ineq`, and the restoration that comes first."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible import restoration
from jaxht._feasible.feasible_set import FeasibleSet, Tolerances
from jaxht._jax import trees
from jaxht._jax.trees import Part
from jaxht._linalg.krylov import conjugate_gradients
from jaxht._problem import tuning
from jaxht._problem.box import cap_blocked, is_blocked
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, unmet, violation
from jaxht._problem.result import Multipliers, Status
from jaxht._problem.run import RUNNING, first_status
from jaxht._termination import certificates
from jaxht._termination.errors import aim_for, rounding_of, tolerances
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling
from jaxht._tuner import accelerated, solver_steps
from jaxht._tuner.gains import least_and_shares
from jaxht._tuner.reduced_problem import Lagrangian, ReducedProblem, TrialOutcome
from jaxht._tuner.solver_steps import AcceleratedState, Objective, PaperState, kept_gains


class Constrained(NamedTuple):
    tuner: PaperState | AcceleratedState
    outcome: TrialOutcome | None  # the accelerated tuner's, from its last trial
    multipliers: Array
    constraints: Array
    restorations: Array  # since the last feasible point
    has_been_feasible: Array

    @classmethod
    def start(
        cls, objective: Objective, options: Options, point: Point, values: Array | None = None
    ) -> "Constrained":
        """Before the first step from here, where the constraints have these `values`."""
        values = objective.problem.constraints(point.x) if values is None else values
        rest = jnp.zeros_like(values), values, jnp.int32(0), jnp.bool_(False)
        if not options.is_accelerated:
            return cls(PaperState.at_rest(options, point, objective.box), None, *rest)
        momentum = accelerated.at_rest(point, *objective[2:])
        tuner = AcceleratedState.at_rest(options, point)._replace(momentum=momentum)
        return cls(tuner, TrialOutcome.none(jnp.zeros_like(point.x), values), *rest)

    def revised(
        self, objective: Objective, test: TerminationTest, is_rescaled: Array
    ) -> tuple["Constrained", Array]:
        """Afresh after a restoration or in new scales; and why restoration gives up, if it does."""
        is_ready = test.is_feasible & test.at.point.is_finite
        tries = jnp.where(is_ready, 0, self.restorations)
        fresh = Constrained.start(objective, test.options, test.at.point, self.constraints)
        fresh = fresh._replace(
            multipliers=jnp.where(is_ready, self.multipliers, 0),  # which hold in any scales
            restorations=tries,
            has_been_feasible=self.has_been_feasible | test.is_feasible,
        )
        is_fresh = ~is_ready | ~self.has_been_feasible | (self.restorations > 0)
        is_fresh |= is_rescaled & test.options.is_accelerated
        # Beyond one for each margin, restorations go on only while the scales change.
        has_failed = tries >= jnp.where(is_rescaled, tuning.RESTARTS, len(restoration.MARGINS))
        is_non_finite = test.is_feasible | (violation(test.problem, self.constraints) == jnp.inf)
        reasons = (has_failed & is_non_finite, Status.NON_FINITE), (has_failed, Status.STALLED)
        return trees.select(is_fresh, fresh, self), first_status(RUNNING, *reasons)

    def conflict(self, test: TerminationTest, scaling: Scaling) -> tuple[Array, Multipliers]:
        """Whether restoration has found a minimum of the violation; and the multipliers there."""
        problem, at = test.problem, test.at
        scale = restoration.scale_of(problem, scaling)
        norms = at.jacobian.row_norms(scale)
        norms, lacks = jnp.where(norms > 0, norms, 1), unmet(problem, at.constraints)
        weights = jnp.where(problem.is_equality | (lacks > 0), norms**-2, 0)
        y = -jnp.sign(at.constraints) * lacks * weights
        if problem.is_linear:  # restoration stops short of the digits that Farkas's lemma needs
            slopes = at.jacobian.transposed_times(y)
            scale = jnp.where(is_blocked(at.x, -slopes, *problem.box), 0, scale)

            def change(step: Array) -> Array:
                return weights * at.jacobian.times(scale * step)

            def product(step: Array) -> Array:
                return scale * at.jacobian.transposed_times(change(step))

            given = scale * slopes, problem.eps**0.5, tuning.KRYLOV_PRODUCTS, problem.eps
            y -= change(conjugate_gradients(product, *given).solution)
        is_least, found = certificates.conflict(problem, at, y, norms, 0.0)
        return is_least & ~self.has_been_feasible, found

    def record(self) -> dict[str, Array]:
        return self.tuner.record()


# The new point and state, why the steps must give up, the Hessian products and the optimality.
Stepped = tuple[Point, Constrained, Array, int, Array | None]


class ConstrainedSteps:
    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.problem, self.options = objective, objective.problem, options
        scale = objective.relative_scale if options.is_accelerated else None
        self.feasible = FeasibleSet(self.problem, self._tolerances, scale)

    def _tolerances(self, term_sizes: Array, norms: Array) -> Tolerances:
        sizes = self.objective.scaling.constraints
        rounding = rounding_of(term_sizes, sizes, self.problem.eps)
        most = tolerances(sizes, rounding, self.options)
        return Tolerances(rounding, aim_for(rounding, most), most)

    def restore(self, old: Constrained, point: Point, due: Array) -> Stepped:
        """The new point is kept only if it is feasible, or violates the constraints no more."""
        problem, scaling = self.problem, self.objective.scaling
        x = restoration.restored(problem, self._tolerances, scaling, point.x, old.restorations, due)
        trial, values = problem.evaluate(x), problem.constraints(x)
        allowed = self._tolerances(scaling.constraints, scaling.constraints).most
        follows = violation(problem, values) <= violation(problem, old.constraints)
        follows |= self.feasible.is_within(values, allowed)
        point, values = trees.select(follows, (trial, values), (point, old.constraints))
        new = Constrained.start(self.objective, self.options, point, values)
        new = new._replace(
            restorations=old.restorations + 1, has_been_feasible=old.has_been_feasible
        )
        return point, new, jnp.int32(RUNNING), 0, None

    def step(self, old: Constrained, point: Point, due: Array) -> Stepped:
        problem, box, gain = self.problem, self.objective.box, self.options.gain
        whole = Part.whole(problem.box.lower)
        reduced = ReducedProblem(self.feasible, whole, box, problem.eps, due, gain, True)
        if isinstance(old.tuner, PaperState):
            return self._follow_the_paper(reduced, old, old.tuner, point)
        assert old.outcome
        at, size = self.feasible.linearised_at(point.x, old.constraints), self.objective.size
        taken, momentum, b = reduced.accelerate(
            at, point, old.tuner.momentum, old.outcome, old.multipliers, size
        )
        trial, y = problem.evaluate(taken.theta), taken.multipliers
        before, after = reduced.lagrangian(point, y), reduced.lagrangian(trial, y)
        outcome = reduced.outcome(before, after, y, at, jnp.bool_(True))
        is_still = (trees.max_abs((outcome.move, taken.nu - point.x)) == 0) & ~momentum.is_probing
        retreats, halt = solver_steps.retreated(old.tuner.retreats, trial, is_still)
        tuner = AcceleratedState(momentum, kept_gains(self.options, taken.a, b), retreats)
        new = old._replace(tuner=tuner, outcome=outcome._replace(is_shifted=jnp.bool_(False)))
        point, lagrangian = trees.select(outcome.descends, (trial, after), (point, before))
        return self._moved(new, point, lagrangian, y, halt, 0)

    def _follow_the_paper(
        self, reduced: ReducedProblem, old: Constrained, tuner: PaperState, point: Point
    ) -> Stepped:
        options, (x, _, gradient), y, nu = self.options, point, old.multipliers, tuner.nu
        assert options.beta is not None
        normaliser, products = solver_steps.given_normaliser(options, x), 0
        if normaliser is not None and normaliser.ndim:
            normaliser, shares = least_and_shares(normaliser)
            feasible = FeasibleSet(self.problem, self._tolerances, jnp.sqrt(shares))
            reduced = dataclasses.replace(reduced, feasible=feasible)
        at, fun = reduced.feasible.linearised_at(x, old.constraints), self.problem.fun
        if normaliser is None:
            normaliser, products = reduced.normaliser(at, fun, x, gradient, y, options.curvature)
        rate = tuner.rate(options, normaliser)
        if options.nu0 is not None:  # it need not be feasible
            nu = reduced.next_nu(at, nu, jnp.zeros_like(nu), 0 * rate, y)[0]
        taken = reduced.next_theta(at, x, nu, gradient, rate, options.beta, y)
        trial, y = self.problem.evaluate(taken.theta), taken.multipliers
        gradient = trees.finite_or_zero(trial.gradient)
        nu, b, _ = reduced.next_nu(reduced.linearised_at(trial.x), taken.nu, gradient, rate, y)
        kept = kept_gains(options, taken.a, b)
        point, tuner, halt = tuner.after(point, trial, nu, normaliser, kept)
        lagrangian = reduced.lagrangian(point, y)
        return self._moved(old._replace(tuner=tuner), point, lagrangian, y, halt, products)

    def _moved(
        self, new: Constrained, point: Point, at: Lagrangian, y: Array, halt: Array, products: int
    ) -> Stepped:
        left = cap_blocked(point.x, at.point.gradient, *self.problem.box)
        idle = jnp.minimum(y, jnp.maximum(at.constraints, 0))[self.problem.eq.size :]
        error = self.problem.optimality(point._replace(gradient=left))
        error = jnp.maximum(error, trees.max_abs(idle))
        return point, new._replace(multipliers=y, constraints=at.constraints), halt, products, error
