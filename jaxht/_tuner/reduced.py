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
from jaxht._problem.box import Box, cap_blocked
from jaxht._problem.iterate import Duals, Iterate, Method
from jaxht._problem.options import Options
from jaxht._problem.problem import Point, Problem, violation
from jaxht._problem.result import Multipliers, Status
from jaxht._tuner import algorithms, on_box

SWAP_GAIN = 0.7  # log 2: a new partition restarts the tuner, so it must double the block's volume
MOST_FORCE = 1e5  # gradients; larger multipliers come from dependent rows, and prove nothing


class _State(NamedTuple):
    search: Search
    partition: Partition
    reduced: Point  # w, with the reduced gradient
    multipliers: Array
    tuner: Any


def method(problem: Problem, options: Options) -> Method:
    choose_backend(problem)  # refuses what would not fit
    size, count, dtype = problem.box.lower.size, problem.ineq.size, problem.box.lower.dtype
    box = Box(
        jnp.pad(problem.box.lower, (0, count)),
        jnp.pad(problem.box.upper, (0, count), constant_values=jnp.inf),
    )
    if options.nu0 is not None:
        nu0 = problem.box.clip(options.nu0)
        options = dataclasses.replace(options, nu0=jnp.concatenate([nu0, problem.ineq(nu0)]))
    tuner = algorithms.chosen(options, size)

    def rows(w: Array) -> Array:
        return jnp.concatenate([problem.eq(w[:size]), problem.ineq(w[:size]) - w[size:]])

    def completed(theta: Array, state: _State) -> Array:
        tol = options.feasibility_tol / 2
        return complete(rows, theta, state.reduced.x, state.partition, tol, box)

    def landscape_of(state: _State) -> algorithms.Landscape:
        def loss(theta: Array) -> Array:
            w = completed(theta, state)
            exists = jnp.all(jnp.isfinite(w))
            value = problem.fun(jnp.where(exists, w, state.reduced.x)[:size])
            return jnp.where(exists, value, jnp.nan)

        def evaluate(theta: Array) -> Point:
            value, gradient = jax.value_and_grad(loss)(theta)
            return Point(theta, value, cap_blocked(theta, gradient, *box))

        return algorithms.Landscape(loss, evaluate, box, problem.eps)

    def settle(iterate: Iterate, w: Array, search: Search, old: _State | None) -> Iterate:
        """The iterate at a feasible w. A new partition restarts the tuner."""
        point = problem.evaluate(w[:size])
        jacobian = trees.finite_or_zero(jax.jacrev(rows)(w))
        room = jnp.clip(jnp.minimum(w - box.lower, box.upper - w), problem.eps**0.5, 1)
        room = jnp.where(box.lower < box.upper, room, problem.eps)
        partition, keeps = Partition.choose(jacobian, room), jnp.bool_(False)
        if old is not None:
            gain = partition.log_volume(jacobian, room) - old.partition.log_volume(jacobian, room)
            keeps = (gain < SWAP_GAIN) & jnp.all(partition.valid == old.partition.valid)
            partition = trees.select(keeps, old.partition, partition)
        gradient = jnp.pad(point.gradient, (0, count))
        multipliers = partition.multipliers(jacobian, gradient)
        residual = gradient - multipliers @ jacobian
        dependent = partition.is_dependent(w.size)
        reduced = Point(w, point.value, jnp.where(dependent, 0, residual))
        inner = tuner.restart(reduced, old and old.tuner, box)
        if old is not None:
            inner = trees.select(keeps, old.tuner, inner)
        inner = inner.with_nu(jnp.where(dependent, w, inner.nu))
        error = on_box.optimality(reduced._replace(gradient=residual), box)
        is_proof = trees.max_abs(multipliers[:, None] * jacobian) <= MOST_FORCE * trees.max_abs(
            gradient
        )
        return iterate._replace(
            point=point,
            optimality=jnp.where(is_proof, error, jnp.inf),
            violation=violation(problem.eq(point.x), problem.ineq(point.x)),
            inner=_State(search, partition, reduced, multipliers, inner),
        )

    def enter(iterate: Iterate, search: Search, is_ready: Array) -> Iterate:
        x = iterate.point.x
        w = jnp.concatenate([x, jnp.maximum(problem.ineq(x), 0)])
        entered = settle(iterate, w, search, None)
        entered = entered._replace(
            phase=is_ready.astype(jnp.int32),
            optimality=jnp.where(is_ready, entered.optimality, jnp.inf),
        )
        return entered.halting(is_ready & ~entered.point.is_finite, Status.NON_FINITE)

    def init(point: Point) -> Iterate:
        worst = violation(problem.eq(point.x), problem.ineq(point.x))
        iterate = Iterate.at(point, jnp.full((), jnp.inf, dtype), worst, None)
        is_ready = (worst <= options.feasibility_tol / 2) & point.is_finite
        return enter(iterate, Search.at(point.x, restoration.MARGIN), is_ready)

    def restore(iterate: Iterate, scale: Array, due: Array) -> Iterate:
        iterate, search = restoration.advance(
            problem, iterate, iterate.inner.search, options.feasibility_tol, due
        )
        return enter(iterate, search, search.is_done)

    def descend(iterate: Iterate, scale: Array, due: Array) -> Iterate:
        state = iterate.inner
        stepped = tuner.step(
            iterate._replace(point=state.reduced, inner=state.tuner), landscape_of(state)
        )
        w = completed(stepped.point.x, state)
        w = jnp.where(jnp.all(jnp.isfinite(w)), w, state.reduced.x)
        # Here a refused step is one that left the feasible set, which is no fault of the objective.
        is_blocked = stepped.halt == Status.NON_FINITE.value
        stepped = stepped._replace(halt=jnp.where(is_blocked, Status.STALLED.value, stepped.halt))
        return settle(stepped, w, state.search, state._replace(tuner=stepped.inner))

    def duals(iterate: Iterate) -> Duals:
        state = iterate.inner
        forces, side = on_box.bound_duals(state.reduced, box)
        multipliers = Multipliers(
            forces[:size], state.multipliers[: problem.eq.size], forces[size:]
        )
        return Duals(multipliers, side[:size], side[size:] < 0)

    def record(iterate: Iterate) -> dict[str, Array]:
        fields = algorithms.record(iterate.inner.tuner)
        return {name: value[:size] if value.ndim else value for name, value in fields.items()}

    return Method(init, (restore, descend), duals, record)
