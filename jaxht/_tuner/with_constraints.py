"""A tuner's steps on a problem with `eq` or `ineq`, and the restoration that comes first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible import restoration
from jaxht._feasible.feasible_set import FeasibleSet, Tolerances
from jaxht._jax import trees
from jaxht._jax.trees import Part
from jaxht._kkt.choice import choose_backend
from jaxht._problem.box import cap_blocked
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, unmet, violation
from jaxht._problem.result import Status
from jaxht._problem.run import Run
from jaxht._termination.errors import aim_for, rounding_of, tolerances
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling
from jaxht._tuner import accelerated, algorithm, gains, on_box, solver_steps
from jaxht._tuner.reduced_problem import Lagrangian, ReducedProblem, TrialOutcome
from jaxht._tuner.solver_steps import AcceleratedState, PaperState
from jaxht._tuner.state import State, halting, with_tuner

_RESTORING, _STEPPING = 0, 1
MOST_RESTORATIONS = 8  # beyond one for each margin, they go on only while the units change


class _State(NamedTuple):
    restorations: Array  # since the last feasible point
    has_been_feasible: Array
    multipliers: Array
    constraints: Array
    tuner: Any
    outcome: TrialOutcome | None  # the accelerated tuner's, from its last trial


class WithConstraints:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.box = problem.box if problem.has_bounds else None

    def steps(self, scaling: Scaling) -> tuple[Callable[[Run, Array], Run], ...]:
        steps = _Steps(self, scaling)
        return (
            steps.restore,
            steps.accelerate if self.options.is_accelerated else steps.follow_the_paper,
        )

    def started(self, run: Run) -> Run:
        return self.at_rest(run, self.problem.constraints(run.point.x), 0, False)

    def at_rest(self, run: Run, values: Array, restorations: Any, has_been_feasible: Any) -> Run:
        """With the tuner's state before its first step from here, where `values` are those of c."""
        point, scaling, zero = run.point, run.state.scaling, jnp.int32(0)
        ones, still = jnp.ones_like(point.x), jnp.zeros_like(point.x)
        kept = solver_steps.kept_gains(self.options, ones, ones)
        tuner: PaperState | AcceleratedState
        if self.options.is_accelerated:
            momentum = accelerated.at_rest(
                point, self.box, scaling.relative_units, on_box.least_size(scaling)
            )
            tuner, outcome = (
                AcceleratedState(momentum, kept, zero),
                TrialOutcome.none(still, values),
            )
        else:
            nu = algorithm.init(point, self.options.nu0, self.box).nu
            unknown = jnp.full_like(point.value, jnp.nan)
            tuner, outcome = PaperState(nu, unknown, kept, zero, None), None
        record = jnp.int32(restorations), jnp.bool_(has_been_feasible)
        run = with_tuner(run, _State(*record, jnp.zeros_like(values), values, tuner, outcome))
        unknown = jnp.full_like(point.value, jnp.inf)
        return run._replace(optimality=unknown, violation=violation(self.problem, values))

    def multipliers(self, run: Run) -> Array:
        return run.state.tuner.multipliers

    def linearised(self, run: Run, gradient: Callable[[Array], Array]) -> Linearisation:
        problem, backend, state, x = (
            self.problem,
            choose_backend(self.problem),
            run.state.tuner,
            run.point.x,
        )
        jacobian = backend.jacobian(problem.eq, x).above(backend.jacobian(problem.ineq, x))
        lagrangian_gradient = cap_blocked(x, gradient(x), *problem.box)
        return Linearisation(
            *run.point,
            lagrangian_gradient,
            state.constraints,
            state.multipliers,
            jacobian.finite_or_zero(),
            None,
        )

    def revised(self, run: Run, test: TerminationTest, has_changed: Array) -> Run:
        """Start again from the point if the units have changed, or show it not to be feasible."""
        old, is_feasible = run.state.tuner, test.errors.infeasibility <= 1
        is_ready = is_feasible & run.point.is_finite
        tries = jnp.where(is_ready, 0, old.restorations)
        new = self.at_rest(run, old.constraints, tries, old.has_been_feasible | is_feasible)
        # What the last step found holds in any units.
        kept = with_tuner(new, new.state.tuner._replace(multipliers=old.multipliers))
        new = trees.select(is_ready, kept._replace(optimality=run.optimality), new)
        is_new = ~is_ready | ~old.has_been_feasible | (old.restorations > 0)
        run = trees.select(is_new | (has_changed & self.options.is_accelerated), new, run)

        has_failed = tries >= jnp.where(has_changed, MOST_RESTORATIONS, len(restoration.MARGINS))
        run = halting(
            run,
            (has_failed & (is_feasible | (run.violation == jnp.inf)), Status.NON_FINITE),
            (has_failed & old.has_been_feasible, Status.STALLED),
            (has_failed, Status.INFEASIBLE),
        )
        state, violations = run.state, unmet(self.problem, old.constraints)
        conflict = test.conflict(
            -jnp.sign(old.constraints) * violations / test.scaling.constraints**2
        )
        is_conflict = state.halt == Status.INFEASIBLE.value
        multipliers = trees.select(is_conflict, conflict, state.ending.multipliers)
        state = state._replace(ending=state.ending._replace(multipliers=multipliers))
        phase = jnp.where(is_ready, _STEPPING, _RESTORING).astype(jnp.int32)
        return run._replace(state=state, phase=phase)

    def record(self, state: State) -> dict[str, Array]:
        return solver_steps.record(state.tuner.tuner)


class _Steps:
    def __init__(self, method: WithConstraints, scaling: Scaling) -> None:
        self.method, self.problem, self.options = method, method.problem, method.options
        self.scaling = scaling
        relative_units = scaling.relative_units if self.options.is_accelerated else None
        self.feasible = FeasibleSet(self.problem, self._tolerances, relative_units)

    def _tolerances(self, term_sizes: Array, norms: Array) -> Tolerances:
        rounding = rounding_of(term_sizes, self.scaling.constraints, self.problem.eps)
        most = tolerances(self.scaling.constraints, rounding, self.options)
        return Tolerances(rounding, aim_for(rounding, most), most)

    def _reduced(self, due: Array) -> ReducedProblem:
        whole, box = Part.whole(self.problem.box.lower), self.method.box
        return ReducedProblem(
            self.feasible, whole, box, self.problem.eps, due, self.options.gain, True
        )

    def restore(self, run: Run, due: Array) -> Run:
        """The new point is kept only if it is feasible, or violates the constraints no more."""
        problem, state = self.problem, run.state.tuner
        x = restoration.restored(
            problem, self._tolerances, self.scaling, run.point.x, state.restorations, due
        )
        point, values = problem.evaluate(x), problem.constraints(x)
        allowed = self._tolerances(self.scaling.constraints, self.scaling.constraints).most
        follows = (violation(problem, values) <= run.violation) | self.feasible.is_within(
            values, allowed
        )
        point, values = trees.select(follows, (point, values), (run.point, state.constraints))
        run = run._replace(point=point, state=run.state._replace(next_test=jnp.int32(0)))
        return self.method.at_rest(
            run.charged(1), values, state.restorations + 1, state.has_been_feasible
        )

    def accelerate(self, run: Run, due: Array) -> Run:
        reduced, point, state = self._reduced(due), run.point, run.state.tuner
        at, size = (
            self.feasible.linearised_at(point.x, state.constraints),
            on_box.least_size(self.scaling),
        )
        taken, momentum, b = reduced.accelerate(
            at, point, state.tuner.momentum, state.outcome, state.multipliers, size
        )
        trial, y = self.problem.evaluate(taken.theta), taken.multipliers
        old, new = reduced.lagrangian(point, y), reduced.lagrangian(trial, y)
        outcome = reduced.outcome(old, new, y, at, jnp.bool_(True))
        outcome = outcome._replace(is_shifted=jnp.bool_(False))
        retreats = solver_steps.count_retreats(state.tuner.retreats, trial)
        tuner = AcceleratedState(
            momentum, solver_steps.kept_gains(self.options, taken.a, b), retreats
        )
        state = state._replace(multipliers=y, tuner=tuner, outcome=outcome)
        kept, lagrangian = trees.select(outcome.descends, (trial, new), (point, old))
        is_still = (trees.max_abs((outcome.move, taken.nu - point.x)) == 0) & ~momentum.is_probing
        return self._moved(run.charged(1), state, kept, lagrangian, trial, is_still)

    def follow_the_paper(self, run: Run, due: Array) -> Run:
        reduced, point, state, options = (
            self._reduced(due),
            run.point,
            run.state.tuner,
            self.options,
        )
        assert options.gamma is not None and options.beta is not None
        at, y, nu = (
            self.feasible.linearised_at(point.x, state.constraints),
            state.multipliers,
            state.tuner.nu,
        )
        normaliser, products = solver_steps.given_normaliser(options, point.x), 0
        if normaliser is None:
            normaliser, products = reduced.normaliser(
                at, self.problem.fun, point.x, point.gradient, y, options.curvature
            )
        rate = solver_steps.cautious_rate(options.gamma, normaliser, state.tuner.retreats)
        if options.nu0 is not None:  # it need not be feasible
            nu = reduced.next_nu(at, nu, jnp.zeros_like(nu), 0 * rate, y)[0]
        taken = reduced.next_theta(at, point.x, nu, point.gradient, rate, options.beta, y)
        trial, y = self.problem.evaluate(taken.theta), taken.multipliers
        gradient = trees.finite_or_zero(trial.gradient)
        nu, b, _ = reduced.next_nu(reduced.linearised_at(trial.x), taken.nu, gradient, rate, y)

        is_still = trees.max_abs((trial.x - point.x, nu - state.tuner.nu)) == 0
        kept, nu = trees.select(trial.is_finite, (trial, nu), (point, point.x))
        retreats = solver_steps.count_retreats(state.tuner.retreats, trial)
        tuner = PaperState(
            nu, normaliser, solver_steps.kept_gains(options, taken.a, b), retreats, None
        )
        run = run.charged(1, products)
        run = halting(run, (~gains.is_positive(normaliser), Status.INVALID_INPUT))
        state = state._replace(multipliers=y, tuner=tuner)
        return self._moved(run, state, kept, reduced.lagrangian(kept, y), trial, is_still)

    def _moved(
        self,
        run: Run,
        state: _State,
        point: Point,
        lagrangian: Lagrangian,
        trial: Point,
        is_still: Array,
    ) -> Run:
        constraints, count, box = lagrangian.constraints, self.problem.eq.size, self.problem.box
        lagrangian_gradient = cap_blocked(point.x, lagrangian.point.gradient, *box)
        idle = trees.max_abs(jnp.minimum(state.multipliers, jnp.maximum(constraints, 0))[count:])
        run = with_tuner(run, state._replace(constraints=constraints))._replace(
            point=point,
            optimality=jnp.maximum(
                on_box.optimality(point._replace(gradient=lagrangian_gradient), box), idle
            ),
            violation=violation(self.problem, constraints),
        )
        return solver_steps.give_up_if_lost(run, state.tuner.retreats, trial, is_still)
