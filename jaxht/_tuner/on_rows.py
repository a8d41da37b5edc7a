"""A tuner's steps on a problem with `eq` or `ineq`, and the restoration that comes first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible import restoration
from jaxht._feasible.region import Region, Tolerances
from jaxht._feasible.restoration import Search
from jaxht._jax import trees
from jaxht._jax.trees import Part
from jaxht._kkt.choice import choose_backend
from jaxht._problem.box import cap_blocked
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, unmet, violation
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Run
from jaxht._termination.errors import aim_for, rounding_of, tolerances
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import Test
from jaxht._termination.scaling import Scaling
from jaxht._tuner import accelerated, algorithms, gains, on_box
from jaxht._tuner.algorithms import AcceleratedState, PaperState
from jaxht._tuner.reduced import Course, Lesson, Priced
from jaxht._tuner.state import State, halting, with_tuner

_UNPLACED, _RESTORING, _STEPPING = -1, 0, 1


class _State(NamedTuple):
    search: Search
    phase: Array  # to which a test returns
    multipliers: Array
    rows: Array
    tuner: Any
    lesson: Lesson | None  # the accelerated tuner's, from its last trial


class OnRows:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.box = problem.box if problem.has_bounds else None

    def steps(self, scaling: Scaling) -> tuple[Callable[[Run, Array], Run], ...]:
        steps = _Steps(self, scaling)
        return (
            steps.restore,
            steps.accelerate if self.options.minds_units else steps.follow_the_paper,
        )

    def started(self, run: Run) -> Run:
        search = Search.at(run.point.x, restoration.MARGIN)
        return self.at_rest(run, search, self.problem.rows(run.point.x), jnp.int32(_UNPLACED))

    def at_rest(self, run: Run, search: Search, rows: Array, phase: Array) -> Run:
        """With the tuner's state before its first step from here."""
        point, scaling, zero = run.point, run.state.scaling, jnp.int32(0)
        ones, still = jnp.ones_like(point.x), jnp.zeros_like(point.x)
        kept = algorithms.kept_gains(self.options, ones, ones)
        tuner: PaperState | AcceleratedState
        if self.options.minds_units:
            momentum = accelerated.at_rest(
                point, self.box, scaling.stretch, on_box.least_size(scaling)
            )
            tuner, lesson = AcceleratedState(momentum, kept, zero), Lesson.none(still, rows)
        else:
            nu = point.x if self.options.nu0 is None else self.problem.box.clip(self.options.nu0)
            unknown = jnp.full_like(point.value, jnp.nan)
            tuner, lesson = PaperState(nu, unknown, kept, zero, None), None
        count = self.problem.eq.size
        run = with_tuner(run, _State(search, phase, jnp.zeros_like(rows), rows, tuner, lesson))
        run = halting(run, ((phase == _STEPPING) & ~point.is_finite, Status.NON_FINITE))
        unknown = jnp.full_like(point.value, jnp.inf)
        return run._replace(optimality=unknown, violation=violation(rows[:count], rows[count:]))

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
        residual = cap_blocked(x, gradient(x), *problem.box)
        return Linearisation(
            *run.point, residual, state.rows, state.multipliers, jacobian.finite_or_zero(), None
        )

    def revised(self, run: Run, test: Test, has_changed: Array) -> Run:
        """Start again from the point if the units have changed, or show it not to be feasible."""
        old, state = run.state.tuner, run.state
        is_ready = (test.errors.infeasibility <= 1) & run.point.is_finite
        search = Search.at(run.point.x, restoration.MARGIN)
        new = self.at_rest(run, search, old.rows, is_ready.astype(jnp.int32))
        # What the last step found holds in any units.
        kept = with_tuner(new, new.state.tuner._replace(multipliers=old.multipliers))
        new = trees.select(is_ready, kept._replace(optimality=run.optimality), new)
        is_stale = (has_changed & self.options.minds_units) | ~is_ready
        is_searching = (old.phase == _RESTORING) & (
            old.search.restarts <= restoration.most_restarts(self.problem)
        )
        run = trees.select((old.phase == _UNPLACED) | (is_stale & ~is_searching), new, run)
        pushes = -jnp.sign(old.rows) * unmet(self.problem, old.rows) / test.scaling.constraints**2
        is_conflict = state.halt == Status.INFEASIBLE.value
        multipliers = trees.select(is_conflict, test.conflict(pushes), state.ending.multipliers)
        state = run.state._replace(ending=state.ending._replace(multipliers=multipliers))
        return run._replace(state=state, phase=state.tuner.phase)

    def record(self, state: State) -> dict[str, Array]:
        return algorithms.record(state.tuner.tuner)


class _Steps:
    def __init__(self, method: OnRows, scaling: Scaling) -> None:
        self.method, self.problem, self.options = method, method.problem, method.options
        self.scaling = scaling
        stretch = scaling.stretch if self.options.minds_units else None
        self.region = Region(self.problem, self._tolerances, stretch)

    def _tolerances(self, term_sizes: Array, norms: Array) -> Tolerances:
        rounding = rounding_of(term_sizes, self.scaling.constraints, self.problem.eps)
        most = tolerances(self.scaling.constraints, rounding, self.options)
        return Tolerances(rounding, aim_for(rounding, most), most)

    def _course(self, due: Array) -> Course:
        whole, box = Part.whole(self.problem.box.lower), self.method.box
        return Course(self.region, whole, box, self.problem.eps, due, self.options.gain, True)

    def restore(self, run: Run, due: Array) -> Run:
        run, search, halt = restoration.advance(
            self.problem, self.options, self.scaling, run, run.state.tuner.search, due
        )
        phase = search.is_done.astype(jnp.int32)
        run = halting(run._replace(phase=phase), (halt != RUNNING, halt))
        return self.method.at_rest(run, search, self.problem.rows(run.point.x), phase)

    def accelerate(self, run: Run, due: Array) -> Run:
        course, point, state = self._course(due), run.point, run.state.tuner
        site, size = self.region.site_at(point.x, state.rows), on_box.least_size(self.scaling)
        stride, momentum, b = course.accelerate(
            site, point, state.tuner.momentum, state.lesson, state.multipliers, size
        )
        trial, y = self.problem.evaluate(stride.theta), stride.multipliers
        old, new = course.priced(point, y), course.priced(trial, y)
        lesson = course.lesson(old, new, y, site, jnp.bool_(True))
        lesson = lesson._replace(is_shifted=jnp.bool_(False))
        retreats = algorithms.count_retreats(state.tuner.retreats, trial)
        tuner = AcceleratedState(
            momentum, algorithms.kept_gains(self.options, stride.a, b), retreats
        )
        state = state._replace(multipliers=y, tuner=tuner, lesson=lesson)
        kept, priced = trees.select(lesson.descends, (trial, new), (point, old))
        is_still = (trees.max_abs((lesson.move, stride.nu - point.x)) == 0) & ~momentum.is_probing
        return self._arrived(run.charged(1), state, kept, priced, trial, is_still)

    def follow_the_paper(self, run: Run, due: Array) -> Run:
        course, point, state, options = (
            self._course(due),
            run.point,
            run.state.tuner,
            self.options,
        )
        assert options.gamma is not None and options.beta is not None
        site, y, nu = self.region.site_at(point.x, state.rows), state.multipliers, state.tuner.nu
        normaliser, products = algorithms.given_normaliser(options, point.x), 0
        if normaliser is None:
            normaliser, products = course.normaliser(
                site, self.problem.fun, point.x, point.gradient, y, options.curvature
            )
        rate = algorithms.cautious_rate(options.gamma, normaliser, state.tuner.retreats)
        if options.nu0 is not None:  # it need not be feasible
            nu = course.next_nu(site, nu, jnp.zeros_like(nu), 0 * rate, y)[0]
        stride = course.next_theta(site, point.x, nu, point.gradient, rate, options.beta, y)
        trial, y = self.problem.evaluate(stride.theta), stride.multipliers
        gradient = trees.finite_or_zero(trial.gradient)
        nu, b, _ = course.next_nu(course.site_at(trial.x), stride.nu, gradient, rate, y)

        is_still = trees.max_abs((trial.x - point.x, nu - state.tuner.nu)) == 0
        kept, nu = trees.select(trial.is_finite, (trial, nu), (point, point.x))
        retreats = algorithms.count_retreats(state.tuner.retreats, trial)
        tuner = PaperState(
            nu, normaliser, algorithms.kept_gains(options, stride.a, b), retreats, None
        )
        run = run.charged(1, products)
        run = halting(run, (~gains.is_positive(normaliser), Status.INVALID_INPUT))
        state = state._replace(multipliers=y, tuner=tuner)
        return self._arrived(run, state, kept, course.priced(kept, y), trial, is_still)

    def _arrived(
        self,
        run: Run,
        state: _State,
        point: Point,
        priced: Priced,
        trial: Point,
        is_still: Array,
    ) -> Run:
        rows, count, box = priced.rows, self.problem.eq.size, self.problem.box
        residual = cap_blocked(point.x, priced.point.gradient, *box)
        idle = trees.max_abs(jnp.minimum(state.multipliers, jnp.maximum(rows, 0))[count:])
        run = with_tuner(run, state._replace(rows=rows))._replace(
            point=point,
            optimality=jnp.maximum(on_box.optimality(point._replace(gradient=residual), box), idle),
            violation=violation(rows[:count], rows[count:]),
        )
        return algorithms.give_up_if_lost(run, state.tuner.retreats, trial, is_still)
