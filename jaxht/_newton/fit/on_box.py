"""Levenberg–Marquardt steps on a box, in a trust region.

The region is measured in each variable's own size. Measured by the Jacobian's columns, it lets a
rate or a width that hardly matters at the start run off to where it never matters again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import sum_each, sum_of, together
from jaxht._kkt.choice import FEW_PARAMETERS
from jaxht._kkt.hessians import Hessian
from jaxht._kkt.interface import Backend
from jaxht._newton.active_set import ROUNDS, active_set_step
from jaxht._newton.face_step import ARMIJO, FAIR, GOOD
from jaxht._newton.fit.curvature import full_hessian, resolved_by
from jaxht._newton.fit.jacobians import Model, linearised
from jaxht._newton.quasi.curvature import NOISE
from jaxht._newton.rounds import Rounds
from jaxht._problem.box import is_blocked
from jaxht._problem.options import LOOSEST_RELATIVE_TOL, Options, default_tolerances
from jaxht._problem.problem import Point, Problem
from jaxht._problem.run import Run
from jaxht._termination.rule import VALUE_ROUNDING, TerminationTest
from jaxht._termination.scaling import Scaling, or_default
from jaxht._tuner.solver_steps import count_retreats, give_up_if_lost
from jaxht._tuner.state import with_tuner

ROUND = 16  # steps, after which slow ones may be due to large residuals
FIRST_RADIUS = 0.5  # so that the first step takes no variable to zero
SHRINKAGE, GROWTH = 0.25, 2  # of the radius, beside the last step's length
RELIEF = 10  # by which the damping first falls from that of the last step
OVERSHOOT = 1.5  # of the radius, which is near enough
SOLVES = 12  # for one step; three are usual
MANY_ROUNDS = 32  # of the active set, which in a long vector moves a few entries at a time
MEMORY = 0.5  # of its size, which a variable keeps at each step toward zero
LEAST_DAMPING = 16  # times the gradient's rounding error, so that this moves no variable far
TERM_ROUNDING = 0.5  # in eps of the terms of a residual
CONTRACTION = 0.5  # of the predicted fall, while values are too noisy to judge the steps


class State(NamedTuple):
    model: Model
    sizes: Array
    radius: Array
    damping: Array
    least_fall: Array  # that an undamped step has predicted
    is_stale: Array  # the model is of another point
    has_converged: Array
    promises: Array  # the undamped step predicts a fall that matters
    retreats: Array


class _Step(NamedTuple):
    target: Array
    damping: Array
    length: Array
    next_damping: Array
    promise: Array  # the fall that the first, undamped one predicts
    solves: Array


class LevenbergMarquardt(Rounds):
    def __init__(self, problem: Problem, options: Options, backend: Backend) -> None:
        self.problem, self.options, self.backend = problem, options, backend
        assert problem.fit
        self.count = problem.fit.residuals.size
        self.budget, self.needs_gain = ROUND, True

    def at_rest(self, point: Point) -> State:
        shapes = jax.eval_shape(lambda x: linearised(self.problem, x)[1], point.x)
        model = loops.varied_like(jax.tree.map(jnp.zeros_like, shapes), point.x)
        zero, no = jnp.zeros_like(point.value), jnp.bool_(False)
        sizes, radius = jnp.zeros_like(point.x), zero + FIRST_RADIUS
        return State(model, sizes, radius, zero, zero + jnp.inf, ~no, no, no, jnp.int32(0))

    def resumed(self, state: State, old: Point, new: Point, moves: Array, *_: Any) -> State:
        way = trees.max_abs((new.x - old.x) / state.sizes)
        is_far = moves & ~(way <= default_tolerances(self.problem.eps)[1])
        return state._replace(
            radius=jnp.where(is_far, jnp.fmax(state.radius, jnp.minimum(way, 1)), state.radius),
            is_stale=state.is_stale | moves,
            has_converged=state.has_converged & ~is_far,
        )

    def hessian(self, x: Array, lengths: Array) -> Hessian:
        return full_hessian(self.problem, self.backend, jax.grad(self.problem.fun), x, lengths)

    def may_end(self, state: State) -> Array:
        """The full Hessian has lost the digits by which these steps may still find a fall."""
        return state.has_converged

    def may_fall(self, state: State, test: TerminationTest, curvature: Array) -> Array:
        is_lost = test.is_lost(curvature, resolved_by(self.problem))
        return is_lost & state.promises

    def record(self, state: Any) -> dict[str, Array]:
        return {}

    def stepper(self, scaling: Scaling) -> Callable[[Run, Array], Run]:
        return self._step

    def _step(self, run: Run, due: Array) -> Run:
        """One evaluation, which counts as a step if it is accepted."""
        problem, point, state = self.problem, run.point, run.state.tuner
        norms, size = state.model.jacobian.column_norms(), jnp.sqrt(2 * point.value)
        # Rounding errors of the residuals differ in sign, so they add up as their root.
        spread = size * self.count**-0.5
        sizes = _sizes(
            problem, jnp.maximum(state.sizes, jnp.abs(point.x)), size / norms, self.count
        )
        found = _within_radius(problem, point, state, sizes, norms * spread, due & ~state.is_stale)
        trial, model = linearised(problem, found.target)

        move = trial.x - point.x
        predicted, fall = state.model.fall(move), point.value - trial.value
        terms = spread * sum_of(norms * jnp.abs(point.x))
        noise = problem.eps * (VALUE_ROUNDING * point.value + TERM_ROUNDING * terms)
        is_undamped = found.damping == 0
        may_be_noise = (found.length <= NOISE) & (fall >= -NOISE * point.value)
        contracts = is_undamped & (predicted < CONTRACTION * state.least_fall)
        is_trusted = contracts & (may_be_noise | (fall >= -noise))
        descends = (predicted > noise) & (fall > ARMIJO * predicted)
        is_step = trial.is_finite & ~state.is_stale & (descends | is_trusted)

        quality = jnp.where(is_step, jnp.where(descends, fall / predicted, 1), 0)
        radius = jnp.where(quality > GOOD, GROWTH * found.length, 0)
        radius = jnp.where(
            quality < FAIR,
            SHRINKAGE * jnp.fmin(found.length, state.radius),
            jnp.maximum(state.radius, radius),
        )
        is_short = is_undamped & (found.length <= self.options.relative_tol)
        is_still = (
            ~is_step & ~state.is_stale & ((jnp.abs(predicted) <= noise) | (radius <= problem.eps))
        )
        is_new = is_step | state.is_stale
        new = State(
            trees.select(is_new, model, state.model),
            jnp.where(is_step, MEMORY * sizes, state.sizes),
            jnp.where(state.is_stale, state.radius, radius),
            found.damping,
            jnp.where(is_step & is_undamped, predicted, state.least_fall),
            jnp.bool_(False),
            jnp.where(state.is_stale, state.has_converged, is_short | is_still),
            jnp.where(
                state.is_stale,
                state.promises,
                found.promise > LOOSEST_RELATIVE_TOL * point.value + noise,
            ),
            count_retreats(state.retreats, trial),
        )
        run = run._replace(
            point=trees.select(is_step, trial, point), steps=run.steps + is_step.astype(jnp.int32)
        )
        return together(
            give_up_if_lost(with_tuner(run, new).charged(1), new.retreats, trial, is_still)
        )


def _sizes(problem: Problem, known: Array, telling: Array, count: int) -> Array:
    """A variable at zero takes the move that would change the residuals by their own size."""
    sizes = or_default(problem, jnp.where(known > 0, known, telling))
    if known.size > FEW_PARAMETERS:  # some of so many pass near zero by chance
        sizes = jnp.maximum(sizes, trees.finite_or_zero(telling) * count**-0.5)
    width = problem.box.upper - problem.box.lower
    return jnp.where(width > 0, jnp.minimum(sizes, width), sizes)


def _within_radius(
    problem: Problem, point: Point, state: State, sizes: Array, terms: Array, due: Array
) -> _Step:
    """The Gauss–Newton step, damped until it fits. `terms` bound those of the gradient."""
    (x, value, gradient), model = point, state.model
    blocked, tiny = is_blocked(x, gradient, *problem.box), float(jnp.finfo(x.dtype).tiny)
    least = LEAST_DAMPING * problem.eps * (terms * sizes + problem.eps * value) + tiny

    rounds = ROUNDS if x.size <= FEW_PARAMETERS else MANY_ROUNDS

    def attempt(last: _Step) -> _Step:
        damping = last.next_damping
        roots = jnp.sqrt(least + damping) / sizes

        def solve(held: Array, move: Array) -> tuple[Array, Array]:
            move = model.step(problem, held, move, roots)
            return move, model.slope(move) + roots * (roots * move)

        if problem.has_bounds:
            target = active_set_step(solve, x, blocked, problem.box, jnp.bool_(True), rounds)
        else:
            target = x + solve(blocked, jnp.zeros_like(x))[0]
        shares = (target - x) / sizes
        slope, square = sum_each(jnp.where(blocked, 0, gradient) * (target - x), shares**2)
        length = trees.max_abs(shares)
        # Newton's method on 1/length, with the damped curvature along the step for its slope.
        raised = damping + (length / state.radius - 1) * jnp.abs(slope) / square
        raised = jnp.fmax(raised, 2 * damping)
        raised = jnp.where(
            damping == 0,
            jnp.fmin(raised, jnp.where(state.damping > 0, state.damping / RELIEF, raised)),
            raised,
        )
        promise = jnp.where(last.solves == 0, -slope / 2, last.promise)
        return _Step(target, damping, length, raised, promise, last.solves + 1)

    def goes_on(last: _Step) -> Array:
        return due & ~(last.length <= OVERSHOOT * state.radius) & (last.solves < SOLVES)

    zero = jnp.zeros_like(value)
    found = loops.while_loop(
        goes_on, attempt, _Step(x, zero, zero + jnp.inf, zero, zero, jnp.int32(0))
    )
    return found._replace(target=jnp.where(jnp.isfinite(found.length), found.target, x))
