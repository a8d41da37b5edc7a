"""The paper's clip, extended to the linearised constraints.

The nearest x to a target, within the box and with c + J·(x − origin) = 0 (or >= 0), is

    x(λ) = clip(target + M·Jᵀλ)

for the multipliers λ that minimise a convex, piecewise quadratic dual, whose gradient is the
constraints' value at x(λ). Newton's method finds them. It needs no vertex to be regular, and from
the last step's λ it mostly ends after a solve or two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._feasible.feasible_set import ConstraintModel, Factored, FeasibleSet
from jaxht._jax import loops, trees
from jaxht._jax.reductions import any_of, sum_of
from jaxht._problem import tuning
from jaxht._problem.box import Box

ROUNDS = 100  # a cold start may have to change many constraints, a few at a time
IDLE_ROUNDS = 3  # in a row that neither change the constraints that hold nor halve the error
TRIALS = 60  # of one search: enough to bracket a kink, and bisect down to rounding
LEAST_CUT, MOST_CUT = 0.5, 1e-3  # of a step that is too long
REDUCTION = 1e-4  # of the first error, since a tiny move must be as accurate as a large one
SHARE_OF_AIM = 0.1  # of its error allowed on linear constraints, where many steps' errors add up
NEARLY_ROUNDING = 0.5  # as a power of eps; below it, a round must halve the error
SHIFT_GROWTH = 100  # after a factorisation that failed


class ProjectionProblem(NamedTuple):
    """What to project.

    Attributes:
        constraints: Their linearised values at `origin`.
        guess: The first λ.
        enough: An error in each constraint that is not worth removing.
        damping: Lets each constraint give way in proportion to λ − `guess`: Marquardt's damping.
    """

    target: Array
    box: Box
    origin: Array | float
    constraints: Array
    guess: Array
    enough: Array
    damping: Array


class Projection(NamedTuple):
    multipliers: Array
    at: ConstraintModel  # with the last factor
    set_changes: Array  # the rounds that changed which constraints hold


class _Dual(NamedTuple):
    multipliers: Array
    slope: Array


class _Round(NamedTuple):
    dual: _Dual
    factored: Factored
    shift: Array
    is_barred: Array  # inequalities that would have entered with a negative multiplier
    goes_on: Array
    idle: Array
    set_changes: Array
    rounds: Array


class _Bracket(NamedTuple):
    best: _Dual
    short: Array  # the longest length that descends
    long: Array
    length: Array
    goes_on: Array
    trials: Array


def project(
    feasible: FeasibleSet, at: ConstraintModel, unprojected: ProjectionProblem, due: Array
) -> Projection:
    return _Projector(feasible, at, unprojected).run(due)


class _Projector:
    def __init__(
        self, feasible: FeasibleSet, at: ConstraintModel, unprojected: ProjectionProblem
    ) -> None:
        self.feasible, self.at, self.unprojected, self.norms = feasible, at, unprojected, at.norms
        self.eps = float(jnp.finfo(unprojected.target.dtype).eps)
        self.start = self.dual_at(unprojected.guess)
        wanted = REDUCTION * trees.max_abs(self.errors(self.start))
        if feasible.is_linear:  # a retraction can then be spared
            wanted = jnp.minimum(wanted, SHARE_OF_AIM * at.tolerances.aim / at.norms)
        self.wanted = jnp.maximum(wanted, unprojected.enough / at.norms)

    def run(self, due: Array) -> Projection:
        feasible, zero = self.feasible, jnp.int32(0)
        shift = jnp.maximum(feasible.least_shift, self.unprojected.damping)
        none = jnp.zeros_like(feasible.is_eq)
        due &= self.is_above(self.start, tuning.FEW_ULPS * self.eps)
        first = _Round(self.start, self.at.factored, shift, none, due, zero, zero, zero)
        done = loops.while_loop(lambda last: last.goes_on, self.improve, first)
        return Projection(
            done.dual.multipliers, self.at._replace(factored=done.factored), done.set_changes
        )

    def improve(self, last: _Round) -> _Round:
        feasible, dual, due = self.feasible, last.dual, last.goes_on
        is_free, in_working_set = self.is_free(dual), self.in_working_set(dual, last.is_barred)
        at = feasible.factorised(
            self.at._replace(factored=last.factored), is_free, in_working_set, last.shift, due
        )
        direction = jnp.where(in_working_set, feasible.multipliers_for(at, -dual.slope), 0)
        direction -= jnp.where(in_working_set | (dual.slope < 0), 0, dual.multipliers)
        new, has_moved = self.search(dual, direction, due)

        is_refused = ~feasible.is_eq & (dual.multipliers == 0) & (direction < 0)
        is_barred = (is_refused | last.is_barred) & any_of(is_refused)
        is_far = self.is_above(new, self.eps**NEARLY_ROUNDING)
        has_changed_set = any_of(self.is_free(new) != is_free)
        has_changed_set |= any_of(self.in_working_set(new, is_barred) != in_working_set)
        has_halved = trees.max_abs(self.errors(new)) < trees.max_abs(self.errors(dual)) / 2
        idle = jnp.where(has_halved | has_changed_set, 0, last.idle + 1)
        is_gaining = has_halved | (is_far & (idle < IDLE_ROUNDS))
        is_gaining &= has_moved | any_of(is_refused)
        is_spoilt = ~jnp.isfinite(sum_of(direction)) & (last.shift < 1)
        goes_on = self.is_above(new, tuning.FEW_ULPS * self.eps) & (is_gaining | is_spoilt)
        return _Round(
            dual=new,
            factored=at.factored,
            shift=jnp.where(is_spoilt, SHIFT_GROWTH * last.shift, last.shift),
            is_barred=is_barred,
            goes_on=goes_on & (last.rounds < ROUNDS),
            idle=idle,
            set_changes=last.set_changes + (has_changed_set & is_far).astype(jnp.int32),
            rounds=last.rounds + 1,
        )

    def search(self, dual: _Dual, direction: Array, due: Array) -> tuple[_Dual, Array]:
        """Wolfe's conditions, along a path that bends where an inequality's multiplier is 0."""
        least = jnp.where(self.feasible.is_eq, -jnp.inf, jnp.zeros_like(direction))

        def rate_at(at: _Dual) -> Array:
            is_moving = (at.multipliers > least) | (direction > 0)
            return sum_of(jnp.where(is_moving, direction * at.slope, 0))

        def attempt(last: _Bracket) -> _Bracket:
            length = last.length
            trial = self.dual_at(jnp.maximum(dual.multipliers + length * direction, least))
            linear, bend = self.change(dual, trial)
            descends = (linear < 0) & (bend <= (tuning.ARMIJO - 1) * linear)
            is_done = descends & ((length == 1) | (rate_at(trial) >= tuning.WOLFE * rate))
            short = jnp.where(descends, length, last.short)
            long = jnp.where(descends, last.long, length)
            cut = jnp.clip(trees.finite_or_zero(-linear / (2 * bend)), MOST_CUT, LEAST_CUT)
            length = jnp.where(short > 0, jnp.sqrt(short * long), cut * long)
            is_open = (short < length) & (length < long) & (linear != 0)
            goes_on = ~is_done & is_open & (last.trials < TRIALS)
            best = trees.select(descends, trial, last.best)
            return _Bracket(best, short, long, length, goes_on, last.trials + 1)

        rate = rate_at(dual)
        one, due = jnp.ones_like(rate), due & (rate < 0) & (rate > -jnp.inf)
        first = _Bracket(dual, 0 * one, one, one, due, jnp.int32(1))
        found = loops.while_loop(lambda last: last.goes_on, attempt, first)
        return found.best, found.short > 0

    def change(self, old: _Dual, new: _Dual) -> tuple[Array, Array]:
        """In the dual: its linear part and the rest, since its values differ only in rounding."""
        box, step = self.unprojected.box, new.multipliers - old.multipliers
        before, aimed = box.clip(self.unclipped(old.multipliers)), self.unclipped(new.multipliers)
        move = box.clip(aimed) - before
        bend = sum_of(move * (aimed - before - move / 2) / self.feasible.inverse_metric)
        bend += self.unprojected.damping * sum_of((step * self.norms) ** 2) / 2
        return sum_of(step * old.slope), bend

    def unclipped(self, multipliers: Array) -> Array:
        forces = self.at.jacobian.transposed_times(multipliers)
        return self.unprojected.target + self.feasible.inverse_metric * forces

    def dual_at(self, multipliers: Array) -> _Dual:
        unprojected = self.unprojected
        move = unprojected.box.clip(self.unclipped(multipliers)) - unprojected.origin
        given = unprojected.damping * self.norms**2 * (multipliers - unprojected.guess)
        return _Dual(multipliers, unprojected.constraints + self.at.jacobian.times(move) + given)

    def errors(self, dual: _Dual) -> Array:
        slope = dual.slope / self.norms
        of_ineq = jnp.minimum(slope, dual.multipliers * self.norms)
        return jnp.abs(jnp.where(self.feasible.is_eq, slope, of_ineq))

    def is_above(self, dual: _Dual, share_of_move: float) -> Array:
        noise = share_of_move * trees.max_abs(dual.multipliers * self.norms)
        return any_of(self.errors(dual) > jnp.maximum(self.wanted, noise))

    def is_free(self, dual: _Dual) -> Array:
        (lower, upper), aimed = self.unprojected.box, self.unclipped(dual.multipliers)
        return (aimed >= lower) & (aimed <= upper) & (lower < upper)

    def in_working_set(self, dual: _Dual, is_barred: Array) -> Array:
        """An inequality is left out if a plain gradient step would take its multiplier to zero."""
        is_eq, capacity = self.feasible.is_eq, self.feasible.normal.capacity(self.feasible.problem)
        stepped = jnp.where(is_barred, 0, dual.multipliers * self.norms - dual.slope / self.norms)
        in_working_set = is_eq | (stepped > 0)
        if capacity == in_working_set.size:
            return in_working_set
        stepped = jnp.where(is_eq | (in_working_set & (dual.multipliers > 0)), jnp.inf, stepped)
        chosen = lax.top_k(stepped, capacity)[1]
        return in_working_set & jnp.zeros_like(in_working_set).at[chosen].set(True)
