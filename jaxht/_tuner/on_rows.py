"""A tuner as the whole method, on a problem with `eq` or `ineq`: restoration, then its steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible import restoration
from jaxht._feasible.region import Region, Tolerances
from jaxht._feasible.restoration import Search
from jaxht._feasible.retraction import aim_for
from jaxht._jax import trees
from jaxht._jax.trees import Part
from jaxht._kkt.choice import choose_backend
from jaxht._problem.box import cap_blocked
from jaxht._problem.iterate import Evidence, Iterate, Method, Phase
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Multipliers, Status
from jaxht._problem.units import Units
from jaxht._tuner import accelerated, algorithms, gains, on_box
from jaxht._tuner.algorithms import AcceleratedState, PaperState
from jaxht._tuner.reduced import Course, Lesson, Priced

_UNPLACED = -1


class _State(NamedTuple):
    search: Search
    multipliers: Array
    residual: Array
    rows: Array
    tuner: Any
    lesson: Lesson | None  # the accelerated tuner's, from its last trial


def method(problem: Problem, options: Options, units: Units) -> Method:
    run = _OnRows(problem, options, units)
    step = run.accelerate if options.minds_units else run.follow_the_paper
    phases = Phase(run.restore), Phase(step)
    return Method(run.init, run.revise, phases, run.evidence, run.multipliers, run.record)


class _OnRows:
    def __init__(self, problem: Problem, options: Options, units: Units) -> None:
        self.problem, self.options, self.units = problem, options, units
        self.backend = choose_backend(problem)
        self.stretch = units.stretch if options.minds_units else None
        self.region = Region(problem, self._tolerances, self.stretch)
        self.box = problem.box if problem.has_bounds else None

    def _tolerances(self, term_sizes: Array, norms: Array) -> Tolerances:
        rounding = self.units.rounding(term_sizes, self.problem.eps)
        most = self.units.tolerances(rounding, self.options)
        return Tolerances(rounding, aim_for(rounding, most), most)

    def _course(self, due: Array) -> Course:
        whole = Part.whole(self.problem.box.lower)
        return Course(self.region, whole, self.box, self.problem.eps, due, self.options.gain, True)

    def _started(self, iterate: Iterate, search: Search, rows: Array, units: Units) -> Iterate:
        """The tuner's state before its first step from here."""
        point, zero = iterate.point, jnp.int32(0)
        ones, still = jnp.ones_like(point.x), jnp.zeros_like(point.x)
        kept = algorithms.kept_gains(self.options, ones, ones)
        tuner: PaperState | AcceleratedState
        if self.options.minds_units:
            momentum = accelerated.at_rest(point, self.box, units.stretch, on_box.least_size(units))
            tuner, lesson = AcceleratedState(momentum, kept, zero), Lesson.none(still, rows)
        else:
            nu = point.x if self.options.nu0 is None else self.problem.box.clip(self.options.nu0)
            unknown = jnp.full_like(point.value, jnp.nan)
            tuner, lesson = PaperState(nu, unknown, kept, zero, None), None
        state = _State(search, jnp.zeros_like(rows), point.gradient, rows, tuner, lesson)
        count = self.problem.eq.size
        return iterate._replace(
            optimality=jnp.full_like(point.value, jnp.inf),
            violation=violation(rows[:count], rows[count:]),
            inner=state,
        )

    def _placed(self, iterate: Iterate, is_ready: Array) -> Iterate:
        iterate = iterate._replace(phase=is_ready.astype(jnp.int32))
        return iterate.halting(is_ready & ~iterate.point.is_finite, Status.NON_FINITE)

    def init(self, point: Point) -> Iterate:
        iterate = Iterate.at(point, point.value, 0, None)._replace(phase=jnp.int32(_UNPLACED))
        search = Search.at(point.x, restoration.MARGIN)
        return self._started(iterate, search, jnp.zeros_like(self.units.rows), self.units)

    def revise(self, iterate: Iterate, units: Units, has_changed: Array) -> Iterate:
        """Start again from the point if the units have changed, or show it not to be feasible."""
        x, count, old = iterate.point.x, self.problem.eq.size, iterate.inner
        rows, terms = self.problem.rows(x), [j.term_sizes(x) for j in self._jacobians(x)]
        rounding = units.rounding(jnp.concatenate(terms), self.problem.eps)
        share = units.violation_share(rows[:count], rows[count:], rounding, self.options)
        is_ready = (share <= 1) & iterate.point.is_finite
        new = self._started(iterate, Search.at(x, restoration.MARGIN), rows, units)
        # What the last step found is evidence in any units.
        state = new.inner._replace(multipliers=old.multipliers, residual=old.residual)
        new = trees.select(is_ready, new._replace(inner=state, optimality=iterate.optimality), new)
        is_stale = (has_changed & self.options.minds_units) | ~is_ready
        is_searching = (iterate.phase == 0) & (iterate.halt != Status.INFEASIBLE.value)
        is_due = (iterate.phase == _UNPLACED) | (is_stale & ~is_searching)
        return trees.select(is_due, self._placed(new, is_ready), iterate)

    def restore(self, iterate: Iterate, due: Array) -> Iterate:
        iterate, search = restoration.advance(
            self.problem, self.options, self.units, iterate, iterate.inner.search, due
        )
        started = self._started(iterate, search, self.problem.rows(iterate.point.x), self.units)
        return self._placed(started, search.is_done)

    def accelerate(self, iterate: Iterate, due: Array) -> Iterate:
        course, point, state = self._course(due), iterate.point, iterate.inner
        site, size = self.region.site_at(point.x, state.rows), on_box.least_size(self.units)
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
        return self._arrived(iterate.charged(1), state, kept, priced, trial, is_still)

    def follow_the_paper(self, iterate: Iterate, due: Array) -> Iterate:
        course, point, state, options = (
            self._course(due),
            iterate.point,
            iterate.inner,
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
        iterate = iterate.charged(1, products)
        iterate = iterate.halting(~gains.is_positive(normaliser), Status.INVALID_INPUT)
        state = state._replace(multipliers=y, tuner=tuner)
        return self._arrived(iterate, state, kept, course.priced(kept, y), trial, is_still)

    def _arrived(
        self,
        iterate: Iterate,
        state: _State,
        point: Point,
        priced: Priced,
        trial: Point,
        is_still: Array,
    ) -> Iterate:
        rows, count, box = priced.rows, self.problem.eq.size, self.problem.box
        residual = cap_blocked(point.x, priced.point.gradient, *box)
        idle = trees.max_abs(jnp.minimum(state.multipliers, jnp.maximum(rows, 0))[count:])
        iterate = iterate._replace(
            point=point,
            optimality=jnp.maximum(on_box.optimality(point._replace(gradient=residual), box), idle),
            violation=violation(rows[:count], rows[count:]),
            inner=state._replace(residual=residual, rows=rows),
        )
        return algorithms.give_up_if_lost(iterate, state.tuner.retreats, trial, is_still)

    def _jacobians(self, x: Array) -> tuple[Any, Any]:
        eq, ineq = (self.backend.jacobian(rows, x) for rows in (self.problem.eq, self.problem.ineq))
        return eq.finite_or_zero(), ineq.finite_or_zero()

    def evidence(self, iterate: Iterate) -> Evidence:
        state = iterate.inner
        return Evidence(
            state.residual, state.rows, state.multipliers, self._jacobians(iterate.point.x)
        )

    def multipliers(self, iterate: Iterate, side: Array) -> tuple[Multipliers, Array]:
        eq, ineq = jnp.split(iterate.inner.multipliers, [self.problem.eq.size])
        return Multipliers(jnp.where(side == 0, 0, iterate.inner.residual), eq, ineq), side

    def record(self, iterate: Iterate) -> dict[str, Array]:
        return algorithms.record(iterate.inner.tuner)
