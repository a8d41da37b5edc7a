"""The quasi-Newton method on a box. Its one call site for the gradient is in `box_search`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import sum_of
from jaxht._kkt.choice import has_dense_model
from jaxht._newton import face_step
from jaxht._newton.active_set import active_set_step
from jaxht._newton.quasi import box_search
from jaxht._newton.quasi.box_search import LINE, NOTHING, PROBE, SAMPLES, START, Search
from jaxht._newton.quasi.curvature import IDLE_STEPS, Curvature, concave_direction
from jaxht._newton.quasi.models import RESOLVED
from jaxht._problem.box import is_blocked, is_valid
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, Ending, Method, Phase, Run, first_status
from jaxht._termination.errors import measure
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import Progress, TerminationTest, blank_ending
from jaxht._termination.scaling import Scaling, rescaled
from jaxht._tuner.on_box import optimality

GROWTH = 2  # beyond the largest size that a variable has had, which counts as progress


class _State(NamedTuple):
    x: Array
    curvature: Curvature
    probe: Array  # a direction of doubtful curvature, from the last measurement; or zero
    weakest: Array  # the curvature along it
    failure: Array  # RUNNING, or the status that the last search would end with
    scaling: Scaling
    progress: Progress
    ending: Ending


def method(problem: Problem, options: Options) -> Method:
    def start(x0: Array) -> Run:
        x = jnp.where(is_valid(*problem.box), problem.box.clip(x0), x0)
        zeros, zero = jnp.zeros_like(x), jnp.zeros_like(x[0])
        curvature = Curvature.unknown(x, has_dense_model(problem))
        blank = Scaling.unknown(problem), Progress.unknown(zero), blank_ending(problem)
        state = _State(x, curvature, zeros, zero, jnp.int32(RUNNING), *blank)
        return Run.at(Point(x, zero + jnp.nan, zeros), state)._replace(violation=zero)

    def record(state: _State) -> dict[str, Array]:
        unknown = jnp.full_like(state.x, jnp.nan)  # no tuner runs
        return {"nu": unknown, "normaliser": unknown[0], "a": unknown, "b": unknown}

    phase = Phase(functools.partial(_iteration, problem, options))
    return Method(
        start, lambda _: (phase,), lambda run: (run.state.ending, run.state.scaling.x), record
    )


def _iteration(problem: Problem, options: Options, run: Run, due: Array) -> Run:
    """Test the point, then step, measure or probe. The first one only evaluates the start."""
    state, point, is_start = run.state, run.point, run.steps < 0
    is_measured = state.curvature.is_measured(problem, point.x)
    at = Linearisation.on_a_box(point, state.curvature.hessian(is_measured))
    errors, scaling = measure(problem, options, rescaled(problem, state.scaling, at), at)
    test = TerminationTest(problem, options, scaling, at, errors, run.optimality)
    progress = state.progress.after(test)
    idle_steps = IDLE_STEPS[state.curvature.is_dense]
    is_stuck = (state.failure != RUNNING) | test.has_stalled(progress, *idle_steps)
    has_stalled = is_stuck & is_measured

    is_first = state.scaling.first_fun == 0
    curvature = state.curvature.guessed(problem, point.x, point.gradient, scaling.fun)
    curvature = trees.select(is_first, curvature, state.curvature)
    move = _model_step(problem, curvature.model.hessian(), point, due)
    decrease = -sum_of(point.gradient * move)
    is_settled = test.is_stationary(has_stalled) & test.is_settled(move, decrease, has_stalled)
    is_warm, is_out = is_first & (run.optimality <= options.tol), run.steps >= options.max_steps
    would_end = is_settled | is_stuck | is_warm
    measures = ~is_measured & (would_end | (run.steps >= curvature.next_check))
    is_lowest = is_settled & is_measured
    task = first_status(
        RUNNING,
        (~due, NOTHING),
        (is_start, START),
        (measures, SAMPLES),
        (is_lowest & (state.weakest < test.least_clear), PROBE),
        (is_lowest | has_stalled | is_out, NOTHING),
        (True, LINE),
    )
    curvature = curvature.planned(errors.lengths, run.steps, measures, would_end)
    direction = jnp.where(is_lowest, state.probe, move)
    found = box_search.search(test, curvature, task, direction, state.weakest)

    is_lowest &= ~found.is_accepted
    is_unbounded, has_left = test.divergence(has_stalled | is_lowest)
    status = first_status(
        RUNNING,
        (is_unbounded | found.is_bottomless, Status.UNBOUNDED),
        (is_lowest & ~test.may_fall_below_rounding(state.weakest, RESOLVED), Status.SUCCESS),
        (has_left | is_lowest, Status.STALLED),
        (has_stalled & ~found.is_accepted, first_status(state.failure, (True, Status.STALLED))),
        (is_out & (task != SAMPLES), Status.MAX_STEPS),
    )
    status = jnp.where(
        is_start, first_status(RUNNING, (~found.point.is_finite, Status.NON_FINITE)), status
    )
    moves = found.is_accepted & (status == RUNNING)
    new = trees.select(moves | is_start, found.point, point)

    curvature, doubt, products = _learnt(test, state, curvature, task, found, moves)
    reason = jnp.where(found.is_walled_in, Status.NON_FINITE.value, Status.STALLED.value)
    failure = first_status(RUNNING, ((task == LINE) & ~moves, reason))
    curvature, progress = curvature.another_chance(progress, task == SAMPLES)
    # From a start that is far too small, x grows for many steps before the objective shows it.
    has_grown = trees.max_abs(new.x / scaling.span) > GROWTH
    progress = progress._replace(idle=jnp.where(has_grown, 0, progress.idle))
    tested = _State(new.x, curvature, *doubt, failure, scaling, progress, test.ending())
    return run._replace(
        point=new,
        optimality=optimality(new, problem.box),
        steps=jnp.maximum(run.steps + moves.astype(jnp.int32), 0),
        status=status,
        state=trees.select(is_start, state._replace(x=new.x), tested),
    ).charged(found.evaluations + products)


def _learnt(
    test: TerminationTest,
    state: _State,
    curvature: Curvature,
    task: Array,
    found: Search,
    moves: Array,
) -> tuple[Curvature, tuple[Array, Array], Array]:
    """After a step or a measurement: the curvature, the probe with its own, and extra gradients."""
    at, scaling, new, is_sampled = test.at, test.scaling, found.point, task == SAMPLES
    curvature = curvature.updated(new.x - at.x, new.gradient - at.gradient, moves & (task == LINE))
    typical, is_held = scaling.fun / scaling.x / scaling.x, test.errors.side != 0
    curvature = curvature.with_samples(
        found.samples, test.problem, at.x, is_held, typical, is_sampled
    )
    doubts, known = is_sampled & curvature.is_final, (state.probe, state.weakest, jnp.int32(0))
    measured = test._replace(at=at._replace(hessian=curvature.hessian(jnp.bool_(True))))
    probe, weakest, products = when(doubts, lambda _: _doubt(measured, curvature, doubts), known)
    return curvature, (probe, weakest), products


def _model_step(problem: Problem, hessian: Any, point: Point, due: Array) -> Array:
    """To the model's minimum over the box; or if that was not found, by its diagonal alone."""
    x, _, gradient = point

    def solve(held: Array, move: Array) -> tuple[Array, Array]:
        move -= hessian.solve_on_face(held, gradient + hessian(move))
        return move, gradient + hessian(move)

    move = active_set_step(solve, x, is_blocked(x, gradient, *problem.box), problem.box, due) - x
    plain = problem.box.clip(x - gradient / hessian.diagonal()) - x
    return jnp.where(sum_of(gradient * move) < 0, move, plain)


def _doubt(test: TerminationTest, curvature: Curvature, due: Array) -> tuple[Array, Array, Array]:
    """The direction of the weakest curvature, that curvature, and the gradients taken for it."""
    if curvature.is_dense:
        return *face_step.doubtful_direction(test), jnp.int32(0)
    solve = functools.partial(test.at.hessian.solve_on_face, test.errors.side != 0)
    gradient = jax.grad(test.problem.fun)
    direction, products = concave_direction(test, gradient, jnp.zeros_like, solve, due)
    weakest = jnp.where(trees.max_abs(direction) > 0, -test.least_clear, jnp.inf)
    return direction, weakest, products
