"""The loop that runs every method: starting, stopping, status and history."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import trees
from jaxht._jax.lanes import any_lane, select_lanes, share_of_lanes
from jaxht._newton import alternation, barrier
from jaxht._problem.box import is_blocked, is_valid
from jaxht._problem.iterate import RUNNING, Iterate, Method
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import History, Result, Status
from jaxht._tuner import algorithms, gains, on_box, reduced

_PROBE = 1e-2  # of each variable's size: near enough to be local, far enough to beat rounding
LEAST_WAIT = 1 / 256  # counted for each step, which brings control back now and then for Ctrl-C


class Run(NamedTuple):
    """A solve in progress."""

    iterate: Iterate
    steps: Array
    scale: Array  # the size of the objective's gradient near the start
    abyss: Array  # a value below this is taken to mean an unbounded objective
    history: History | None


class Solution(NamedTuple):
    """A result over flat vectors, and what its derivatives need besides."""

    result: Result
    active_ineq: Array


class _Loop(NamedTuple):
    run: Run
    due: Array  # whether this lane takes the next step
    waited: Array  # batch steps for which finished lanes have been idle


class Driver:
    """One problem and its method. `advance` can pause, so that a batch can swap lanes."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.method = _choose_method(problem, options)

    def solve(self, x0: Array) -> Solution:
        return self.conclude(self.advance(self.start(x0)))

    def start(self, x0: Array) -> Run:
        box = self.problem.box
        has_room = is_valid(*box)
        x = jnp.where(has_room, box.clip(x0), x0)
        point, scale = _survey(self.problem, x)
        iterate = self.method.init(point).charged(2)
        iterate = iterate._replace(halt=jnp.int32(RUNNING)).halting(
            ~(jnp.all(has_room & jnp.isfinite(x0)) & _are_valid(self.options)), Status.INVALID_INPUT
        )
        if not self.problem.is_constrained:  # otherwise it may be finite where x is feasible
            iterate = iterate.halting(~point.is_finite, Status.NON_FINITE)
        size = jnp.maximum(trees.finite_or_zero(jnp.abs(point.value)), scale)
        abyss = -size / float(jnp.finfo(x.dtype).eps) ** 2
        history = None
        if self.options.history:
            rows = self.options.history
            history = jax.tree.map(lambda v: jnp.repeat(v[None], rows, axis=0), self._row(iterate))
        return Run(iterate, jnp.int32(0), scale, abyss, history)

    def _meets(self, run: Run, tol: Array) -> Array:
        # A small objective has small gradients everywhere, so the tolerance shrinks with it.
        is_optimal = run.iterate.optimality <= tol * jnp.minimum(run.scale, 1)
        return is_optimal & (run.iterate.violation <= self.options.feasibility_tol)

    def _is_unbounded(self, run: Run) -> Array:
        is_feasible = run.iterate.violation <= self.options.feasibility_tol
        return is_feasible & (run.iterate.point.value < run.abyss)

    def is_running(self, run: Run) -> Array:
        has_ended = self._meets(run, self.options.aim) | self._is_unbounded(run)
        return (run.iterate.halt == RUNNING) & (run.steps < self.options.max_steps) & ~has_ended

    def advance(self, run: Run, patience: Array | None = None) -> Run:
        """Step until the solve ends, or until finished lanes have waited `patience` batch steps.

        Each phase has an inner loop, so the lanes of a batch take their cheap steps together and
        their costly ones together.
        """

        def goes_on(loop: _Loop) -> Array:
            is_wanted = any_lane(loop.due)
            return is_wanted if patience is None else is_wanted & (loop.waited < patience)

        def through(phase: int, loop: _Loop) -> _Loop:
            def is_due(run: Run) -> Array:
                is_only = len(self.method.phases) == 1
                return self.is_running(run) & (is_only or run.iterate.phase == phase)

            def step(loop: _Loop) -> _Loop:
                run, waited = self._step(loop.run, self.method.phases[phase], loop.due), loop.waited
                if patience is not None:
                    waited += share_of_lanes(~self.is_running(run)) + LEAST_WAIT
                return _Loop(run, is_due(run), waited)

            return lax.while_loop(goes_on, step, loop._replace(due=is_due(loop.run)))

        def each_phase(loop: _Loop) -> _Loop:
            for phase in range(len(self.method.phases)):
                loop = through(phase, loop)
            return loop._replace(due=self.is_running(loop.run))

        start = _Loop(run, self.is_running(run), jnp.float32(0))
        if len(self.method.phases) == 1:
            return each_phase(start).run
        return lax.while_loop(goes_on, each_phase, start).run

    def _step(self, run: Run, take_step: Callable[..., Iterate], due: Array) -> Run:
        # Selecting here, not in a mapped `while_loop`, spares a copy of the history at each step.
        iterate = select_lanes(due, take_step(run.iterate, run.scale, due), run.iterate)
        steps = run.steps + due.astype(jnp.int32)
        history = run.history and jax.tree.map(
            lambda rows, row: rows.at[steps].set(row, mode="drop"), run.history, self._row(iterate)
        )
        return run._replace(iterate=iterate, steps=steps, history=history)

    def _row(self, iterate: Iterate) -> History:
        x, value, _ = iterate.point
        return History(
            x, value, iterate.optimality, iterate.violation, **self.method.record(iterate)
        )

    def conclude(self, run: Run) -> Solution:
        iterate = run.iterate
        success = self._meets(run, self.options.tol) & iterate.point.is_finite
        success &= (iterate.halt != Status.INVALID_INPUT.value) & (
            iterate.halt != Status.UNBOUNDED.value
        )
        ended = iterate.halting(self._is_unbounded(run), Status.UNBOUNDED)
        ended = ended.halting(jnp.bool_(True), Status.MAX_STEPS)
        duals = self.method.duals(iterate)
        history = run.history and jax.tree.map(
            lambda rows: rows[jnp.minimum(jnp.arange(len(rows), dtype=jnp.int32), run.steps)],
            run.history,
        )
        result = Result(
            x=iterate.point.x,
            fun=iterate.point.value,
            success=success,
            status=jnp.where(success, Status.SUCCESS.value, ended.halt),
            steps=run.steps,
            optimality=iterate.optimality,
            violation=iterate.violation,
            evaluations=iterate.evaluations,
            hessian_products=iterate.hessian_products,
            active_bounds=duals.active_bounds,
            multipliers=duals.multipliers,
            history=history,
        )
        return Solution(result, duals.active_ineq)


def _choose_method(problem: Problem, options: Options) -> Method:
    like = problem.box.lower
    has_hessian = all(part.has_hessian(like) for part in (problem.fun, problem.eq, problem.ineq))
    is_paper = options.method == "high_order_tuner"
    if not has_hessian and is_paper and options.normaliser is None:
        raise TypeError("fun has no second derivative in JAX: give a constant normaliser")
    if not problem.is_constrained:
        if options.method is None and has_hessian:
            return alternation.method(problem, options)
        return on_box.method(problem, algorithms.chosen(options, like.size))
    if options.method is not None:
        return reduced.method(problem, options)
    if not has_hessian:
        raise TypeError(
            "fun, eq or ineq has no second derivative in JAX: use method='accelerated_tuner'"
        )
    return barrier.method(problem, options)


def _are_valid(options: Options) -> Array:
    valid = (options.tol >= 0) & (options.feasibility_tol > 0) & (options.max_steps >= 0)
    if options.gamma is not None:
        valid &= gains.are_usable(options.gamma, options.beta)
    if options.nu0 is not None:
        valid &= jnp.all(jnp.isfinite(options.nu0))
    return valid


def _survey(problem: Problem, x: Array) -> tuple[Point, Array]:
    """Evaluate the start and a point near it, to learn the size of the objective's gradient.

    The second point replaces a start on a bound where the objective is not finite (x log x at 0).
    """
    lower, upper = problem.box
    unit = jnp.maximum(jnp.abs(x), 1)
    # Uneven lengths, so that the move is not along a symmetry of the problem.
    length = _PROBE * unit * (1 - jnp.arange(x.size, dtype=x.dtype) * 0.618 % 1 / 2)
    room = jnp.where(upper - x >= x - lower, upper - x, lower - x)
    move = jnp.where(is_valid(lower, upper), jnp.clip(room / 4, -length, length), 0)
    both = lax.map(problem.evaluate, jnp.stack([x, x + move]))  # compiled once
    start, probe = (Point(*(part[index] for part in both)) for index in (0, 1))

    change = (probe.gradient - start.gradient) / trees.max_abs(move / unit)
    size = trees.finite_or_zero(
        jnp.maximum(jnp.abs(start.gradient), jnp.abs(trees.finite_or_zero(change)))
    )
    scale = trees.max_abs(jnp.where(is_blocked(x, start.gradient, lower, upper), 0, size))
    is_on_bound = jnp.any((x == lower) | (x == upper))
    point = trees.select(~start.is_finite & probe.is_finite & is_on_bound, probe, start)
    return point, jnp.where(scale > 0, scale, 1)
