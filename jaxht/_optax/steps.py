"""The steps of an optax update: within the box alone, or compiled with the constraints as well."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._inputs.bounds import after_update
from jaxht._jax import trees
from jaxht._jax.trees import Layout, PyTree
from jaxht._optax.constraints import Constraints, TracedConstraints, TracedLoss
from jaxht._optax.keywords import Loss, given_constraint_args
from jaxht._optax.parameters import Parameters
from jaxht._problem.box import Box
from jaxht._problem.options import default_tolerances
from jaxht._problem.problem import Point, violation
from jaxht._tuner import accelerated
from jaxht._tuner.accelerated import Momentum
from jaxht._tuner.algorithm import next_nu, next_theta
from jaxht._tuner.gains import limited_descent, times
from jaxht._tuner.normalisers import curvature_normaliser
from jaxht._tuner.reduced_problem import ReducedProblem, TrialOutcome

BEYOND_REACH = 2  # times the longest that a step can have been, to leave room for a retraction


class Rates(NamedTuple):
    pending: Array  # the last step's γ/N, if ν still awaits this gradient
    rate: Array
    beta: Array


class Trial(NamedTuple):
    """What the accelerated tuner is shown."""

    kept: Point
    new: Point
    start: Point  # `new`, as a point to start from
    momentum: Momentum
    is_first: Array
    has_values: Array

    def is_replaced(self, gradient: PyTree, box: Box | None, eps: float) -> Array:
        """Whether `new` is too far from `kept` to be our step along this gradient.

        The first two lines give ‖θ' − θ‖² ≤ 2‖θ̄ − θ‖² + 2β²‖ν − θ‖².
        """
        _, beta, normaliser, _ = self.momentum

        def excess(new: Array, theta: Array, bar: Array, nu: Array) -> Array:
            reach = 2 * (bar - theta) ** 2 + 2 * (beta * (nu - theta)) ** 2
            return (new - theta) ** 2 - BEYOND_REACH**2 * reach - eps * theta**2

        bar, _ = limited_descent(self.kept.x, gradient, 1 / normaliser, box, "coordinate")
        return trees.total(jax.tree.map(excess, self.new.x, self.kept.x, bar, self.momentum.nu)) > 0

    def least_normaliser(self) -> Array:
        """After a replacement, the first step is no longer than the replacement was."""
        distance = trees.max_abs(jax.tree.map(jnp.subtract, self.new.x, self.kept.x))
        is_known = ~self.is_first & (distance > 0)
        slope = trees.max_abs(self.start.gradient)
        return jnp.where(is_known, slope, 0) / jnp.where(is_known, distance, 1)


class BoxUpdate(NamedTuple):
    """Its methods take and return multipliers only to match `ConstrainedUpdate`."""

    parameters: Parameters
    gain: str
    shares: PyTree = None  # of the rate, if each parameter has its own N

    def with_shares(self, shares: PyTree) -> "BoxUpdate":
        return self._replace(shares=shares)

    def normaliser(self, loss: Loss, kind: Any, like: PyTree, theta: PyTree, *_: Any) -> Array:
        return curvature_normaliser(loss, trees.cast_like(theta, like), kind)[0]

    def next_theta(self, theta: PyTree, nu: PyTree, gradient: PyTree, rates: Rates, y: None) -> Any:
        nu, box = self.next_nu(theta, nu, gradient, rates.pending, y), self.parameters.box
        rate = times(rates.rate, self.shares)
        return next_theta(theta, nu, gradient, rate, rates.beta, box, self.gain)[0], nu, y

    def next_nu(self, theta: PyTree, nu: PyTree, gradient: PyTree, rate: Array, y: None) -> PyTree:
        return next_nu(nu, gradient, times(rate, self.shares), self.parameters.box, self.gain)[0]

    def accelerate(self, trial: Trial, y: None) -> tuple[PyTree, Point, Momentum, None]:
        (kept, new, start, momentum, is_first, has_values), box = trial, self.parameters.box
        eps = Layout.of(self.parameters.params).eps
        noise = jnp.where(has_values, 0, jnp.full_like(kept.value, jnp.inf))
        later = accelerated.observe(kept, momentum, new, box, eps, noise=noise)
        first = jnp.maximum(accelerated.first_normaliser(start, box), trial.least_normaliser())
        fresh = accelerated.restart(start, first, box, True)
        is_start = is_first | trial.is_replaced(kept.gradient, box, eps)
        point, momentum = trees.select(is_start, (start, fresh), later[:2])
        return accelerated.propose(point, momentum, box)[0], point, momentum, y

    def was_feasible(self, state: Any) -> Array:
        return self.parameters.is_inside()

    def fields(self, updates: PyTree, y: None) -> tuple[Array, ...]:
        return ()


class ConstrainedUpdate(NamedTuple):
    parameters: Parameters
    constraints: TracedConstraints

    def with_shares(self, shares: PyTree) -> "ConstrainedUpdate":
        return self._replace(constraints=self.constraints._replace(shares=shares))

    def normaliser(self, loss: Loss, kind: Any, like: PyTree, *given: Any) -> Array:
        traced, own = TracedLoss.of(loss, like), self.constraints
        if traced.recipe.holds_tracers:
            own = own._replace(recipe=dataclasses.replace(own.recipe, holds_tracers=True))
        return own.run(_normaliser, self.parameters.box, traced, *given, kind=kind)

    def next_theta(self, *given: Any) -> tuple[PyTree, PyTree, Array]:
        return self.constraints.run(_next_theta, self.parameters.box, *given)

    def next_nu(self, *given: Any) -> PyTree:
        return self.constraints.run(_next_nu, self.parameters.box, *given)

    def accelerate(self, trial: Trial, y: Array) -> tuple[PyTree, Point, Momentum, Array]:
        return self.constraints.run(_accelerate, self.parameters.box, trial, y)

    def was_feasible(self, state: Any) -> Array:
        allowed = default_tolerances(self.constraints.plan.eps)[2]
        return self.parameters.is_inside() & (state.violation <= allowed)

    def fields(self, updates: PyTree, y: Array) -> tuple[Array, ...]:
        """What the state holds beyond that of a box."""
        return y, self.violation(jax.tree.map(after_update, self.parameters.params, updates))

    def violation(self, params: PyTree) -> Array:
        return self.constraints._replace(shares=None).run(
            _violation, None, self.parameters.inside(params)
        )


def steps_for(parameters: Parameters, constraints: Any, gain: str, state: Any, extra: Any) -> Any:
    """The steps for this update, and the multipliers to start from."""
    if constraints is None:
        return BoxUpdate(parameters, gain), None
    args = given_constraint_args(extra, constraints.names)
    traced, count = constraints.traced(parameters.params, args), state.multipliers.size
    if (given := traced.recipe.constraint_count) != count:
        raise ValueError(f"constraint_args give {given} constraints, but the state has {count}")
    return ConstrainedUpdate(parameters, traced), parameters.widen(state.multipliers)


def _normaliser(
    reduced: ReducedProblem, loss: Loss, theta: PyTree, gradient: PyTree, y: Array, kind: Any
) -> Array:
    return reduced.normaliser(reduced.linearised_at(theta), loss, theta, gradient, y, kind)[0]


def _next_theta(
    reduced: ReducedProblem, theta: PyTree, nu: PyTree, gradient: PyTree, rates: Rates, y: Array
) -> tuple[PyTree, PyTree, Array]:
    nu, _, found = reduced.next_nu(reduced.linearised_at(theta), nu, gradient, rates.pending, y)
    return reduced.next_theta(found.at, theta, nu, gradient, rates.rate, rates.beta, y)[:3]


def _next_nu(reduced: ReducedProblem, theta: PyTree, *given: Any) -> PyTree:
    return reduced.next_nu(reduced.linearised_at(theta), *given)[0]


def _accelerate(
    reduced: ReducedProblem, trial: Trial, y: Array
) -> tuple[PyTree, Point, Momentum, Array]:
    kept, new, start, momentum, is_first, has_values = trial
    lagrangian = reduced.lagrangian(kept, y), reduced.lagrangian(new, y)
    outcome = reduced.outcome(*lagrangian, y, reduced.linearised_at(new.x), has_values)
    # Constraints that move can take the parameters any distance.
    is_replaced = trial.is_replaced(lagrangian[0].point.gradient, reduced.box, reduced.eps)
    is_start = is_first | (is_replaced & ~outcome.is_shifted)
    moves_on = outcome.descends | (outcome.is_shifted & outcome.is_finite)
    fresh = accelerated.at_rest(start, reduced.box)
    least = accelerated.MOST_CHANGE * trial.least_normaliser()
    fresh = fresh._replace(normaliser=jnp.maximum(fresh.normaliser, least))
    first = start, fresh, TrialOutcome.none(jax.tree.map(jnp.zeros_like, start.x), y)
    later = trees.select(moves_on, new, kept), momentum, outcome
    point, momentum, outcome = trees.select(is_start, first, later)
    at = reduced.linearised_at(point.x)
    taken, momentum, _ = reduced.accelerate(at, point, momentum, outcome, y, 1.0)
    return taken.theta, point, momentum, taken.multipliers


def _violation(reduced: ReducedProblem, theta: PyTree) -> Array:
    problem, x = reduced.feasible.problem, reduced.part.of(theta)
    return violation(problem, problem.constraints(x))


def first_fields(params: PyTree, constraints: Constraints | None) -> tuple[Any, ...]:
    if constraints is None:
        return ()
    parameters = Parameters.of(params, constraints.bounds)
    if parameters is None:
        return jnp.zeros(0), jnp.zeros(())
    traced = constraints.traced(params)
    y = jnp.zeros(traced.recipe.constraint_count, parameters.dtype)
    return y, ConstrainedUpdate(parameters, traced).violation(params)
