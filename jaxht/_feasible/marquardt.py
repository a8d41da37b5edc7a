"""One Levenberg–Marquardt step on the violation, within a box.

With a slack t for each row, fixed at 0 for an equality and at least the margin for an inequality,
it minimises ‖c(x) + J·v − t‖² + damping·‖v‖². A row is soft in the KKT system while its slack is
pinned, and drops out otherwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.reductions import all_of, sum_of
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.interface import System
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.pinning import pinned_step
from jaxht._problem.box import Box, is_blocked
from jaxht._problem.problem import Problem
from jaxht._termination.errors import rounding_of
from jaxht._termination.scaling import Scaling

FARTHEST = 10  # a row counts as at most this many units away, so that a flat one cannot dominate
LEAST_INFLUENCE = 1e-4  # limits how far a variable that no row feels is stretched
TRIES = 30  # ten dampings, each a decade apart
TRIES_PER_DAMPING = 3  # the plain step, then two that allow for how the rows bent along it
GOOD_SHARE = 0.25  # of the cost left, below which the linear model is trusted much more
RELIEF, GOOD_RELIEF, GROWTH = 3, 30, 10  # Marquardt's factors: down slowly unless it goes well
LEAST_RAISED_DAMPING = 1e-6  # growing from less than this would waste tries
LEAST_DAMPING = 16  # in eps, which keeps the normal equations of redundant rows regular


class Linearisation(NamedTuple):
    """The rows near x, with variables in `units` and each row divided by its norm."""

    x: Array
    rows: Array
    jacobian: Jacobian
    units: Array
    norms: Array
    is_eq: Array
    margin: Array
    rounding: Array

    @classmethod
    def at(
        cls, problem: Problem, typical: Scaling, x: Array, box: Box, margin: Array
    ) -> "Linearisation":
        backend, rows = choose_backend(problem), problem.rows(x)
        # A variable with little room is moved little, or it would only be pinned to a bound.
        units = jnp.minimum(jnp.maximum(jnp.abs(x), typical.x), box.upper - box.lower)
        jacobian = backend.jacobian(problem.eq, x).above(backend.jacobian(problem.ineq, x))
        jacobian = jacobian.finite_or_zero()
        rounding = rounding_of(jacobian.term_sizes(x), typical.constraints, problem.eps)
        jacobian = jacobian.columns_times(units)
        norms = jnp.maximum(jacobian.row_norms(), jnp.abs(rows) / FARTHEST)
        norms = jnp.where(norms > 0, norms, typical.constraints)
        is_eq = jnp.arange(rows.size) < problem.eq.size
        return cls(x, rows, jacobian.rows_times(1 / norms), units, norms, is_eq, margin, rounding)

    def by_influence(self, influence: Array, is_wanted: Array) -> "Linearisation":
        """Measure each variable by its effect on the rows instead, which suits bad scaling."""
        stretch = jnp.where(is_wanted, 1 / jnp.maximum(influence, LEAST_INFLUENCE), 1)
        return self._replace(
            units=self.units * stretch, jacobian=self.jacobian.columns_times(stretch)
        )

    def residual(self, rows: Array) -> Array:
        scaled = rows / self.norms
        return jnp.where(self.is_eq, scaled, jnp.minimum(scaled - self.margin, 0))

    def cost(self, rows: Array) -> Array:
        return sum_of(self.residual(rows) ** 2)

    def in_units(self, move: Array) -> Array:
        return move / jnp.where(self.units > 0, self.units, 1)


class Attempt(NamedTuple):
    x: Array
    rows: Array
    damping: Array
    accepted: Array
    tries: Array
    bend: Array  # what the rows did along the last refused step, beyond the linear model


def step(problem: Problem, model: Linearisation, box: Box, damping: Array, due: Array) -> Attempt:
    """Raise the damping until a step lowers the cost."""
    cost, eps = model.cost(model.rows), float(jnp.finfo(damping.dtype).eps)

    def attempt(last: Attempt) -> Attempt:
        x = _trial(problem, model, box, last, due & ~last.accepted)
        rows = problem.rows(x)
        accepted = model.cost(rows) < cost
        is_good = model.cost(rows) < GOOD_SHARE * cost
        relieved = jnp.where(is_good, last.damping / GOOD_RELIEF, last.damping / RELIEF)
        raised = jnp.maximum(last.damping, LEAST_RAISED_DAMPING) * GROWTH
        corrects = (last.tries + 1) % TRIES_PER_DAMPING > 0
        damping = jnp.where(accepted, relieved, jnp.where(corrects, last.damping, raised))
        linear = model.jacobian.times(model.in_units(x - model.x))
        bend = trees.finite_or_zero((rows - model.rows) / model.norms - linear)
        x, rows = trees.select(accepted, (x, rows), (model.x, model.rows))
        damping = jnp.maximum(damping, LEAST_DAMPING * eps)
        return Attempt(x, rows, damping, accepted, last.tries + 1, jnp.where(corrects, bend, 0))

    def goes_on(last: Attempt) -> Array:
        return due & ~last.accepted & (last.tries < TRIES) & (cost > 0)

    straight = jnp.zeros_like(model.rows)
    start = Attempt(model.x, model.rows, damping, jnp.bool_(False), jnp.int32(0), straight)
    return loops.while_loop(goes_on, attempt, start)


def _with_slacks(model: Linearisation, box: Box) -> tuple[Array, Array, Box]:
    """The variables and slacks as one point, which of them a bound holds, and their box."""
    residual, least = model.residual(model.rows), jnp.where(model.is_eq, 0, model.margin)
    slacks = jnp.where(residual == 0, jnp.maximum(model.rows / model.norms, least), least)
    most = jnp.where(model.is_eq, 0, jnp.full_like(least, jnp.inf))
    joint = jnp.concatenate([model.x, slacks])
    joint_box = Box(jnp.concatenate([box.lower, least]), jnp.concatenate([box.upper, most]))
    slope = jnp.concatenate([model.jacobian.transposed_times(residual), -residual])
    return joint, is_blocked(joint, slope, *joint_box), joint_box


def _trial(problem: Problem, model: Linearisation, box: Box, last: Attempt, due: Array) -> Array:
    backend, jacobian, size = choose_backend(problem), model.jacobian, model.x.size
    residual, zeros = model.residual(model.rows) + last.bend, jnp.zeros_like(model.x)

    def solve(held: Array, move: Array, _due: Array) -> tuple[Array, Array]:
        binding, scaled = held[size:], model.in_units(move[:size])
        space = backend.tangent_space(Jacobian.empty(zeros), ~held[:size], zeros + 1)
        system = System(space, None, zeros + last.damping, jacobian, binding.astype(zeros.dtype))
        left = jnp.where(binding, residual + jacobian.times(scaled) - move[size:], 0)
        scaled += backend.factorise(system).solve(zeros, left)
        predicted = residual + jacobian.times(scaled)
        slack_move = jnp.where(binding, move[size:], predicted)
        left = predicted - slack_move
        slope = jnp.concatenate([jacobian.transposed_times(left) + last.damping * scaled, -left])
        return jnp.concatenate([scaled * model.units, slack_move]), slope

    trial = pinned_step(solve, *_with_slacks(model, box), due)[:size]
    return jnp.where(all_of(jnp.isfinite(trial)), trial, model.x)
