"""The loop that runs every method: steps, reviews, history and the result."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, modes, trees
from jaxht._jax.groups import in_groups
from jaxht._jax.lanes import any_lane, select_lanes, share_of_lanes, when
from jaxht._jax.lapack import TINY
from jaxht._newton import alternation, barrier
from jaxht._problem.iterate import RUNNING, Iterate, Method, Phase
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem
from jaxht._problem.result import History, Result, Status
from jaxht._problem.units import Units
from jaxht._solve import printing
from jaxht._solve.progress import Progress
from jaxht._solve.review import has_moved_far, is_late, review
from jaxht._solve.run import UNREVIEWED, Run, are_valid, first_point
from jaxht._solve.verdict import Horizon, Judge
from jaxht._tuner import on_box, on_rows

LEAST_WAIT = 1 / 256  # counted for each step, which brings control back now and then for Ctrl-C
DROWNED_STEPS = 10  # enough for a weak variable to converge, if rounding lets it
IDLE_STEPS_AT_ROUNDING = 2  # without progress, where no more is to be expected


class Solution(NamedTuple):
    """A result over flat vectors, and what its derivatives need besides."""

    result: Result
    active_ineq: Array
    units: Array


class _Loop(NamedTuple):
    run: Run
    due: Array  # whether this lane takes the next step
    waited: Array  # batch steps for which other lanes have been idle


class Driver:
    """One problem and its method. `advance` can pause, so that a batch can swap lanes."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.method_in = _choose_method(problem, options)

    def solve(self, x0: Array) -> Solution:
        solution = self.conclude(self.advance(self.start(x0)))
        if self.options.verbose:
            printing.show_end(solution.result)
        return solution

    def start(self, x0: Array) -> Run:
        units, (point, evaluations) = Units.unknown(self.problem), first_point(self.problem, x0)
        method = self.method_in(units)
        iterate = method.init(point).charged(evaluations)
        iterate = iterate.halting(~are_valid(self.problem, self.options, x0), Status.INVALID_INPUT)
        if not self.problem.is_constrained:  # otherwise it may be finite where x is feasible
            iterate = iterate.halting(~point.is_finite, Status.NON_FINITE)
        history, rows = None, self.options.history
        if rows:
            history = jax.tree.map(lambda v: jnp.repeat(v[None], rows, 0), _row(method, iterate))
        return Run(
            iterate=iterate,
            units=units,
            steps=jnp.int32(0),
            outcome=jnp.int32(RUNNING),
            is_paused=jnp.bool_(True),
            reviewed_at=jnp.int32(UNREVIEWED),
            extent=units.fun,
            aim=self.options.relative_tol,
            progress=Progress.unknown(point.value),
            horizon=Horizon.of(point, units),
            saddle_value=jnp.full_like(point.value, jnp.inf),
            history=history,
        )

    def advance(self, run: Run, patience: Array | None = None) -> Run:
        """Step until the solve ends, or until other lanes have waited `patience` batch steps.

        Each phase has an inner loop, so the lanes of a batch take their cheap steps together and
        their costly ones together. Reviews are costly too, so lanes that seem done wait for all.
        """
        problem, options = self.problem, self.options
        is_grouped = works_in_groups(options.method, problem.is_constrained, problem.box.lower.size)

        def cycle(loop: _Loop) -> _Loop:
            method = self.method_in(loop.run.units)
            reviewed = functools.partial(review, problem, options, method)
            if is_grouped:
                method, reviewed = _grouped(method), functools.partial(in_groups, reviewed)
            is_new = (loop.run.outcome == RUNNING) & (loop.run.reviewed_at == UNREVIEWED)
            for index in range(len(method.phases)):
                loop = self._through(method, index, loop, ~any_lane(is_new), patience)
            run = loop.run
            is_waiting = (run.outcome == RUNNING) & run.is_paused
            is_urgent = any_lane(is_new | (is_waiting & (is_late(run) | has_moved_far(run))))
            due = is_waiting & (is_urgent | ~_goes_on(loop._replace(due=_can_step(run)), patience))
            history, run = run.history, run._replace(history=None)
            run = when(due, lambda run: reviewed(run, due), run)
            run = _with_first_row(method, run._replace(history=history))
            return _Loop(run, run.outcome == RUNNING, loop.waited)

        first = _Loop(run, run.outcome == RUNNING, jnp.float32(0))
        return loops.while_loop(lambda loop: _goes_on(loop, patience), cycle, first).run

    def stepped(self, run: Run, phase: int | None) -> Run:
        """For a host that runs the cycle: this phase's steps, or all up to the next review."""
        method = self.method_in(run.units)

        def through(run: Run) -> Run:
            loop = _Loop(run, _can_step(run), jnp.float32(0))
            for index in range(len(method.phases)) if phase is None else [phase]:
                loop = self._through(method, index, loop, True, None)
            return loop.run

        is_one = phase is not None or len(method.phases) == 1
        return through(run) if is_one else loops.while_loop(_can_step, through, run)

    def reviewed(self, run: Run) -> Run:
        method = self.method_in(run.units)
        return _with_first_row(
            method, review(self.problem, self.options, method, run, jnp.bool_(True))
        )

    def _through(
        self,
        method: Method,
        index: int,
        loop: _Loop,
        may_step: Array | bool,
        patience: Array | None,
    ) -> _Loop:
        def is_due(run: Run) -> Array:
            return _can_step(run) & (len(method.phases) == 1 or run.iterate.phase == index)

        def step(loop: _Loop) -> _Loop:
            run = self._step(method, method.phases[index], loop.run, loop.due)
            idle = 0 if patience is None else share_of_lanes(~_can_step(run)) + LEAST_WAIT
            return _Loop(run, is_due(run), loop.waited + idle)

        first = loop._replace(due=is_due(loop.run) & may_step)
        return loops.while_loop(lambda loop: _goes_on(loop, patience), step, first)

    def _step(self, method: Method, phase: Phase, run: Run, due: Array) -> Run:
        iterate = phase.step(run.iterate, due)
        new = run._replace(iterate=iterate, steps=run.steps + 1)
        if self.options.verbose:
            printing.show_step(new.steps, iterate)

        def judged(run: Run) -> Run:
            judge = Judge(self.problem, self.options, run.units, iterate, method.evidence(iterate))
            run = run._replace(
                is_paused=judge.has_converged(run.aim) | judge.is_unbounded(run.horizon)
            )
            return run if phase.idle_steps is None else _watched(judge, run, phase.idle_steps)

        if phase.idle_steps is None:
            # These steps are cheaper than the verdict, so it waits for a sign.
            has_sign = (iterate.optimality <= self.options.tol) | (
                iterate.point.value < run.horizon.value
            )
            is_over = when(due & has_sign, lambda _: judged(new).is_paused, jnp.bool_(False))
        else:
            new = judged(new)
            is_over = new.is_paused | has_moved_far(new)
        must_stop = (new.iterate.halt != RUNNING) | (new.steps >= self.options.max_steps)
        new = new._replace(is_paused=is_over | must_stop | is_late(new))
        # Selecting here, not in a mapped `while_loop`, spares a copy of the history at each step.
        return _recorded(method, select_lanes(due, new, run))

    def conclude(self, run: Run) -> Solution:
        iterate, method = run.iterate, self.method_in(run.units)
        judge = Judge(self.problem, self.options, run.units, iterate, method.evidence(iterate))
        side, active_ineq = judge.active()
        multipliers, side = method.multipliers(iterate, side)
        history = run.history and jax.tree.map(
            lambda rows: rows[jnp.minimum(jnp.arange(len(rows), dtype=jnp.int32), run.steps)],
            run.history,
        )
        result = Result(
            x=iterate.point.x,
            fun=iterate.point.value,
            success=run.outcome == Status.SUCCESS.value,
            status=jnp.where(run.outcome == RUNNING, Status.INTERRUPTED.value, run.outcome),
            steps=run.steps,
            optimality=iterate.optimality,
            violation=iterate.violation,
            evaluations=iterate.evaluations,
            hessian_products=iterate.hessian_products,
            active_bounds=side,
            multipliers=multipliers,
            history=history,
            _kinks=jnp.int32(self.problem.kinks),
        )
        return Solution(result, active_ineq, run.units.x)


def works_in_groups(method: str | None, has_rows: bool, size: int) -> bool:
    """Whether a batch takes its Hessians a few lanes at a time.

    Tiny ones are quicker all together, and lanes with rows may share their Jacobian's factors.
    """
    return method is None and not has_rows and size > TINY


def _grouped(method: Method) -> Method:
    """The phases that watch their progress are the costly ones."""
    phases = (
        phase._replace(step=functools.partial(in_groups, phase.step)) if phase.idle_steps else phase
        for phase in method.phases
    )
    return method._replace(phases=tuple(phases))


def _goes_on(loop: _Loop, patience: Array | None) -> Array:
    is_wanted = any_lane(loop.due)
    return is_wanted if patience is None else is_wanted & (loop.waited < patience)


def _can_step(run: Run) -> Array:
    return (run.outcome == RUNNING) & ~run.is_paused


def _watched(judge: Judge, run: Run, idle_steps: int) -> Run:
    """Count the steps without progress, and call the method stalled after too many."""
    iterate = run.iterate
    errors = jnp.stack([judge.error, iterate.optimality])
    progress = run.progress.after(
        iterate.point.value, errors, judge.is_drowned(), judge.problem.eps
    )
    # A point that is not yet feasible has no error to watch.
    progress = trees.select(
        iterate.optimality < jnp.inf, progress, Progress.unknown(progress.value)
    )
    limit = jnp.where(judge.is_nearly_there(), IDLE_STEPS_AT_ROUNDING, idle_steps)
    has_stalled = (progress.idle > limit) | (progress.drowned > DROWNED_STEPS)
    return run._replace(iterate=iterate.halting(has_stalled, Status.STALLED), progress=progress)


def _row(method: Method, iterate: Iterate) -> History:
    x, value, _ = iterate.point
    return History(x, value, iterate.optimality, iterate.violation, **method.record(iterate))


def _recorded(method: Method, run: Run) -> Run:
    history = run.history and jax.tree.map(
        lambda rows, row: rows.at[run.steps].set(row, mode="drop"),
        run.history,
        _row(method, run.iterate),
    )
    return run._replace(history=history)


def _with_first_row(method: Method, run: Run) -> Run:
    """The first review completes the start, so the history's first row is written again."""
    return trees.select(run.steps == 0, _recorded(method, run), run) if run.history else run


def _choose_method(problem: Problem, options: Options) -> Callable[[Units], Method]:
    """Without second derivatives, the default is the accelerated tuner."""
    _check_gradients(problem)
    is_paper = options.method == "high_order_tuner"
    if is_paper and options.normaliser is None and not problem.has_hessian():
        raise TypeError("fun has no second derivative in JAX: give a constant normaliser")
    if options.method is None and problem.has_hessian():
        method = barrier.method if problem.is_constrained else alternation.method
    else:
        method = on_rows.method if problem.is_constrained else on_box.method
    return functools.partial(method, problem, options)


def _check_gradients(problem: Problem) -> None:
    for name, part in (("fun", problem.fun), ("eq", problem.eq), ("ineq", problem.ineq)):
        if part.has_gradient:
            continue
        try:
            modes.pull_back_itself(part, problem.box.lower)
        except Exception as error:
            raise TypeError(
                f"{name} has no derivative in JAX, in forward or in reverse mode. Give a callback "
                "a jax.custom_vjp. A while_loop beside a custom_vjp needs one too."
            ) from error
