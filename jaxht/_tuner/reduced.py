"""A tuner on the reduced problem: the paper's section II, with the partition chosen as it goes.

Each inequality gets a slack s >= 0, so the variables are w = (x, s). The tuner moves the
independent ones within their bounds and Newton's method supplies the rest. A dependent variable
that nears its bound, or whose block of the Jacobian degrades, is swapped for an independent one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._feasible import restoration
from jaxht._feasible.partition import Partition, complete
from jaxht._feasible.restoration import Search
from jaxht._jax import trees
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem.box import Box, cap_blocked
from jaxht._problem.iterate import Evidence, Iterate, Method, Phase
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Multipliers, Status
from jaxht._problem.units import Units
from jaxht._tuner import algorithms, on_box

SWAP_GAIN = 0.7  # log 2: a new partition restarts the tuner, so it must double the block's volume
UNPRESSED = 30  # how much a variable on a bound is preferred if nothing presses it there
_UNPLACED = -1


class _State(NamedTuple):
    search: Search
    partition: Partition
    reduced: Point  # w, with the reduced gradient
    evidence: tuple[Array, Array, Array, Array]  # the residual, rows, multipliers and Jacobian
    tuner: Any


def method(problem: Problem, options: Options, units: Units) -> Method:
    reduced = _Reduced(problem, options, units)
    phases = Phase(reduced.restore), Phase(reduced.descend)
    return Method(
        reduced.init, reduced.revise, phases, reduced.evidence, reduced.multipliers, reduced.record
    )


class _Reduced:
    def __init__(self, problem: Problem, options: Options, units: Units) -> None:
        choose_backend(problem)  # refuses what would not fit
        self.problem, self.options, self.units = problem, options, units
        self.size, count = problem.box.lower.size, problem.ineq.size
        self.box = Box(
            jnp.pad(problem.box.lower, (0, count)),
            jnp.pad(problem.box.upper, (0, count), constant_values=jnp.inf),
        )
        if options.nu0 is not None:
            nu0 = problem.box.clip(options.nu0)
            options = dataclasses.replace(options, nu0=jnp.concatenate([nu0, problem.ineq(nu0)]))
        self.tuner = algorithms.chosen(options, self.size)
        slacks = units.rows[problem.eq.size :]
        self.lengths = jnp.concatenate([units.x, slacks])
        self.stretch = jnp.concatenate([units.stretch, slacks * jnp.max(units.stretch / units.x)])
        if (
            not self.options.minds_units
        ):  # its one N suits a partition that is good in the user's units
            self.lengths = jnp.ones_like(self.lengths)

    def rows(self, w: Array) -> Array:
        x, slacks = w[: self.size], w[self.size :]
        return jnp.concatenate([self.problem.eq(x), self.problem.ineq(x) - slacks])

    def tolerances(self, x: Array, jacobian: Array) -> Array:
        rounding = self.units.rounding(Jacobian(jacobian).term_sizes(x), self.problem.eps)
        return self.units.tolerances(rounding, self.options)

    def completed(self, theta: Array, state: _State) -> Array:
        tol = self.tolerances(state.reduced.x[: self.size], state.evidence[3])
        guess, share = state.reduced.x, restoration.NEAR_ENOUGH
        return complete(
            lambda w: self.rows(w) / tol, theta, guess, state.partition, share, self.box
        )

    def landscape(self, state: _State | None) -> algorithms.Landscape:
        def loss(theta: Array) -> Array:
            assert state is not None
            w = self.completed(theta, state)
            exists = jnp.all(jnp.isfinite(w))
            value = self.problem.fun(jnp.where(exists, w, state.reduced.x)[: self.size])
            return jnp.where(exists, value, jnp.nan)

        def evaluate(theta: Array) -> Point:
            value, gradient = jax.value_and_grad(loss)(theta)
            return Point(theta, value, cap_blocked(theta, gradient, *self.box))

        size = on_box.least_size(self.units)
        return algorithms.Landscape(loss, evaluate, self.box, self.problem.eps, self.stretch, size)

    def partition_at(
        self, w: Array, jacobian: Array, gradient: Array, old: _State | None
    ) -> tuple[Partition, Array]:
        """The best partition, or the old one if it is nearly as good; and whether it is kept."""
        (lower, upper), eps = self.box, self.problem.eps
        room = jnp.minimum(w - lower, upper - w)
        # At a vertex nothing has room, and a variable that is free to leave its bound is best.
        is_pressed = (self.box.room(w, gradient) == room) & (gradient != 0)
        room = jnp.clip(
            room / self.lengths, jnp.where(is_pressed, 1, UNPRESSED).astype(w.dtype) * eps**0.5, 1
        )
        room = jnp.where(lower < upper, room, eps)
        scaled = jacobian * self.lengths[None, :]
        partition = Partition.choose(scaled, room)
        if old is None:
            return partition, jnp.bool_(False)
        gain = partition.log_volume(scaled, room) - old.partition.log_volume(scaled, room)
        keeps = (gain < SWAP_GAIN) & jnp.all(partition.valid == old.partition.valid)
        return trees.select(keeps, old.partition, partition), keeps

    def settle(self, iterate: Iterate, w: Array, search: Search, old: _State | None) -> Iterate:
        """The iterate at a feasible w. A new partition restarts the tuner."""
        problem, size, count = self.problem, self.size, self.problem.eq.size
        point, jacobian = problem.evaluate(w[:size]), trees.finite_or_zero(jax.jacrev(self.rows)(w))
        gradient = jnp.pad(point.gradient, (0, w.size - size))
        partition, keeps = self.partition_at(
            w, jacobian, old.reduced.gradient if old else gradient, old
        )
        multipliers = (
            partition.multipliers(jacobian / self.units.rows[:, None], gradient) / self.units.rows
        )
        residual, dependent = gradient - multipliers @ jacobian, partition.is_dependent(w.size)
        reduced = Point(w, point.value, jnp.where(dependent, 0, residual))
        inner = self.tuner.restart(reduced, old and old.tuner, self.landscape(None))
        if old is not None:
            inner = trees.select(keeps, old.tuner, inner)
        inner = inner.with_nu(jnp.where(dependent, w, inner.nu))
        rows = problem.rows(point.x)
        evidence = residual[:size], rows, multipliers, jacobian[:, :size]
        return iterate._replace(
            point=point,
            optimality=on_box.optimality(reduced._replace(gradient=residual), self.box),
            violation=violation(rows[:count], rows[count:]),
            inner=_State(search, partition, reduced, evidence, inner),
        )

    def enter(self, iterate: Iterate, search: Search) -> Iterate:
        x = iterate.point.x
        return self.settle(
            iterate, jnp.concatenate([x, jnp.maximum(self.problem.ineq(x), 0)]), search, None
        )

    def placed(self, iterate: Iterate, is_ready: Array) -> Iterate:
        iterate = iterate._replace(
            phase=is_ready.astype(jnp.int32),
            optimality=jnp.where(is_ready, iterate.optimality, jnp.inf),
        )
        return iterate.halting(is_ready & ~iterate.point.is_finite, Status.NON_FINITE)

    def init(self, point: Point) -> Iterate:
        iterate = Iterate.at(point, point.value, 0, None)
        search = Search.at(point.x, restoration.MARGIN)
        shapes = jax.eval_shape(self.enter, iterate, search).inner
        state = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)._replace(search=search)
        return iterate._replace(phase=jnp.int32(_UNPLACED), inner=state)

    def revise(self, iterate: Iterate, units: Units, has_changed: Array) -> Iterate:
        """Start again from the point, in the new units."""
        new, x, count = (
            _Reduced(self.problem, self.options, units),
            iterate.point.x,
            self.problem.eq.size,
        )
        entered = new.enter(iterate, Search.at(x, restoration.MARGIN))
        _, rows, _, jacobian = entered.inner.evidence
        shares = rows / new.tolerances(x, jacobian)
        share = violation(shares[:count], shares[count:])
        entered = new.placed(entered, (share <= restoration.NEAR_ENOUGH) & iterate.point.is_finite)
        is_stale = (has_changed & self.options.minds_units) | (share > restoration.NEAR_ENOUGH)
        is_searching = (iterate.phase == 0) & (iterate.halt != Status.INFEASIBLE.value)
        return trees.select(
            (iterate.phase == _UNPLACED) | (is_stale & ~is_searching), entered, iterate
        )

    def restore(self, iterate: Iterate, due: Array) -> Iterate:
        iterate, search = restoration.advance(
            self.problem, self.options, self.units, iterate, iterate.inner.search, due
        )
        return self.placed(self.enter(iterate, search), search.is_done)

    def descend(self, iterate: Iterate, due: Array) -> Iterate:
        state = iterate.inner
        stepped = self.tuner.step(
            iterate._replace(point=state.reduced, inner=state.tuner), self.landscape(state)
        )
        w = self.completed(stepped.point.x, state)
        w = jnp.where(jnp.all(jnp.isfinite(w)), w, state.reduced.x)
        # Here a refused step is one that left the feasible set, which is no fault of the objective.
        is_blocked = stepped.halt == Status.NON_FINITE.value
        stepped = stepped._replace(halt=jnp.where(is_blocked, Status.STALLED.value, stepped.halt))
        return self.settle(stepped, w, state.search, state._replace(tuner=stepped.inner))

    def evidence(self, iterate: Iterate) -> Evidence:
        *vectors, jacobian = iterate.inner.evidence
        eq, ineq = map(Jacobian, jnp.split(jacobian, [self.problem.eq.size]))
        return Evidence(*vectors, jacobians=(eq, ineq))  # type: ignore[misc]

    def multipliers(self, iterate: Iterate, side: Array) -> tuple[Multipliers, Array]:
        residual, _, multipliers, _ = iterate.inner.evidence
        eq, ineq = jnp.split(multipliers, [self.problem.eq.size])
        return Multipliers(jnp.where(side == 0, 0, residual), eq, jnp.maximum(ineq, 0)), side

    def record(self, iterate: Iterate) -> dict[str, Array]:
        fields = algorithms.record(iterate.inner.tuner)
        return {name: value[: self.size] if value.ndim else value for name, value in fields.items()}
