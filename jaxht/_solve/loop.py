"""The loop that runs every method: start, advance by some steps, finish."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops
from jaxht._jax.groups import in_groups
from jaxht._jax.lanes import any_lane, select_lanes, share_of_lanes
from jaxht._jax.reductions import all_of
from jaxht._problem.box import is_valid
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem
from jaxht._problem.result import METHODS, History, Result, Status
from jaxht._problem.run import RENEW, RUNNING, Phase, Run, first_status
from jaxht._solve import printing
from jaxht._solve.methods import build_method, choose_method
from jaxht._tuner import gains

LEAST_WAIT = 1 / 256  # counted for each step, which brings control back now and then for Ctrl-C


class Solution(NamedTuple):
    """A result over flat vectors, and what its derivatives need besides."""

    result: Result
    active_ineq: Array
    scale: Array
    fun_scale: Array


class _Loop(NamedTuple):
    run: Run
    waited: Array  # steps of the batch for which other lanes have been idle


class Solver:
    """One problem and its method. `advance` can pause, so that a batch can swap lanes."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.name = choose_method(problem, options)
        self.method = build_method(self.name, problem, options)

    def solve(self, x0: Array) -> Solution:
        solution = self.finish(self.advance(self.start(x0)))
        if self.options.verbose:
            printing.show_end(solution.result)
        return solution

    def start(self, x0: Array) -> Run:
        run, is_sound = self.method.start(x0), _are_valid(self.problem, self.options, x0)
        run = run._replace(status=first_status(run.status, (~is_sound, Status.INVALID_INPUT)))
        if rows := self.options.history:
            history = jax.tree.map(lambda v: jnp.repeat(v[None], rows, 0), self._row(run))
            run = run._replace(history=history)
        return run

    def advance(self, run: Run, patience: Array | None = None, until: Array | None = None) -> Run:
        """Step until the solve ends, other lanes have waited `patience` steps, or step `until`.

        Each phase has a loop of its own, so the lanes of a batch take their cheap steps together
        and their costly ones together.
        """

        def has_patience(loop: _Loop) -> Array | bool:
            if until is not None:
                return loop.run.steps < until
            return patience is None or loop.waited < patience

        def through(index: int, phase: Phase, loop: _Loop, test: int) -> _Loop:
            def is_due(run: Run) -> Array:
                return (run.status == RUNNING) & (run.phase == index)

            def step(carry: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
                (run, waited), _ = carry
                run = self._stepped(phase, run, is_due(run))
                if patience is not None:
                    # A lane that waits for its test has most likely finished too.
                    is_idle = (run.status != RUNNING) | ((run.phase == test) & (index != test))
                    waited += share_of_lanes(is_idle) + LEAST_WAIT
                return _Loop(run, waited), jnp.bool_(False)

            def goes_on(carry: tuple[_Loop, Array]) -> Array:
                (run, _), is_first = carry
                is_stale = any_lane((run.status == RUNNING) & (run.phase == RENEW))
                return any_lane(is_due(run)) & ~is_stale & (is_first | has_patience(carry[0]))

            is_owed = jnp.bool_(index == test and until is None)
            return loops.while_loop(goes_on, step, (loop, is_owed))[0]

        def cycle(loop: _Loop) -> _Loop:
            *others, last = self.method.phases(loop.run.state)
            for index, phase in enumerate(others):
                loop = through(index, phase, loop, len(others))
            run = loop.run._replace(
                phase=jnp.where(loop.run.phase == RENEW, len(others), loop.run.phase)
            )
            return through(len(others), last, loop._replace(run=run), len(others))

        def is_running(loop: _Loop) -> Array:
            return any_lane(loop.run.status == RUNNING) & has_patience(loop)

        return loops.while_loop(is_running, cycle, _Loop(run, jnp.float32(0))).run

    def _stepped(self, phase: Phase, run: Run, due: Array) -> Run:
        history, run = run.history, run._replace(history=None)
        # Selecting here, not in a mapped `while_loop`, spares a copy of the history at each step.
        if phase.group:
            new = in_groups(phase.step, run, due, phase.group)
        else:
            new = select_lanes(due, phase.step(run, due), run)
        is_new = due & (new.steps > run.steps) & (new.steps > 0)
        if self.options.verbose:
            printing.show_step(METHODS[self.name], new, run.steps < 0, is_new)
        if self.options.watch:
            self.options.watch(self.finish(new).result, is_new)
        history = history and jax.tree.map(
            lambda rows, row: rows.at[jnp.maximum(new.steps, 0)].set(row, mode="drop"),
            history,
            self._row(new),
        )
        return new._replace(history=history)

    def _row(self, run: Run) -> History:
        x, value, _ = run.point
        return History(x, value, run.optimality, run.violation, **self.method.record(run.state))

    def finish(self, run: Run) -> Solution:
        ending, steps = run.state.ending, jnp.maximum(run.steps, 0)
        history = run.history and jax.tree.map(
            lambda rows: rows[jnp.minimum(jnp.arange(len(rows), dtype=jnp.int32), steps)],
            run.history,
        )
        result = Result(
            x=run.point.x,
            fun=run.point.value,
            success=run.status == Status.SUCCESS.value,
            status=jnp.where(run.status == RUNNING, Status.INTERRUPTED.value, run.status),
            steps=steps,
            optimality=run.optimality,
            violation=run.violation,
            evaluations=run.evaluations,
            hessian_products=run.hessian_products,
            active_bounds=ending.side,
            multipliers=ending.multipliers,
            history=history,
            _kinks=jnp.int32(self.problem.kinks),
            _remark=ending.remark,
            _method=jnp.int32(list(METHODS).index(self.name)),
        )
        return Solution(result, ending.is_active, run.state.scaling.x, run.state.scaling.fun)


def _are_valid(problem: Problem, options: Options, x0: Array) -> Array:
    valid = (options.tol >= 0) & (options.feasibility_tol > 0) & (options.max_steps >= 0)
    if options.gamma is not None:
        valid &= gains.are_usable(options.gamma, options.beta)
    if problem.fit:
        valid &= gains.is_positive(problem.fit.scale)
    if problem.smoothing:
        valid &= (problem.smoothing.bounds[0] >= 0) & (problem.smoothing.bounds[0] < jnp.inf)
    if options.nu0 is not None:
        valid &= all_of(jnp.isfinite(options.nu0))
    return valid & all_of(is_valid(*problem.box) & jnp.isfinite(x0))
