"""What a quasi-Newton solve knows of the Hessian.

A model knows only the directions that the solve has moved in, so it can hide a saddle or a weak
variable. The termination rule therefore passes only on curvature that was measured, by differences
of gradients. A method takes those at the call site of its other gradients, to compile them once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, largest, sum_each
from jaxht._kkt.hessians import MeasuredHessian, ProbedHessian, Probing
from jaxht._linalg import krylov
from jaxht._linalg.krylov import Operator
from jaxht._newton.quasi.models import DenseModel, LimitedModel
from jaxht._problem.problem import Problem
from jaxht._termination.rule import SADDLE_PRODUCTS, SADDLE_REDUCTION, Progress, TerminationTest
from jaxht._termination.scaling import beyond_noise, or_default

FIRST_MOVE = 0.5  # of each variable's size at most, so that none changes its sign
ALIKE = 10  # sizes within this factor of their mean say nothing of the variables' units
# As a power of eps, of each length. It is longer than rounding would need, for noisy gradients.
DIFFERENCE_STEP = 1 / 3
# Noise in the gradient looks like a huge curvature, beside which any point would seem stationary.
# So one difference is taken again over a step this much longer, and a row that responds less there,
# by more than the leeway, counts for that much less.
LONGER, LEEWAY = 100, 2
STILL_MEASURED = 4  # such steps from where the curvature was measured
FIRST_CHECK = 128  # a long solve measures after this many steps, and each time they double
# Steps without progress before a solve gives up, and the same near a solution. They are by whether
# the model is dense, since limited memory converges only linearly.
IDLE_STEPS = {True: (8, 3), False: (30, 10)}
AGREEMENT = 2  # a model is trusted while it predicts a move's curvature within this factor
NOISE = 1e-3  # the most that an adaptive solver may be off, in x and in the objective


class Curvature(NamedTuple):
    model: Any
    measured: Array  # the Hessian; for a limited-memory model, the sizes of its rows
    shares: Array  # of those rows that are not noise
    measured_at: Array
    lengths: Array  # of the variables, for the differences
    next_check: Array  # the step at which a measurement is due
    is_final: Array  # the solve may end on that one, so it must look for a saddle too
    is_trusted: Array
    lowest: Array  # the objective's best value at the last measurement

    @classmethod
    def unknown(cls, x: Array, is_dense: bool) -> "Curvature":
        """Its Hessian is zero, so the first units rest on the gradient alone."""
        zeros = jnp.zeros_like(x)
        model = (DenseModel if is_dense else LimitedModel).of(zeros)
        measured, first = (
            jnp.diag(zeros) if is_dense else zeros,
            max(FIRST_CHECK, 2 * x.size * is_dense),
        )
        return cls(
            model,
            measured,
            zeros + 1,
            zeros + jnp.inf,
            zeros + 1,
            jnp.int32(first),
            jnp.bool_(False),
            jnp.bool_(False),
            zeros[0] + jnp.inf,
        )

    @property
    def is_dense(self) -> bool:
        return isinstance(self.model, DenseModel)

    @property
    def sample_count(self) -> int:
        return 2 + (self.lengths.size if self.is_dense else ProbedHessian.products)

    def guessed(self, problem: Problem, x: Array, gradient: Array, unit: Array) -> "Curvature":
        """A first model, from the sizes of x, its gradient, and else the objective's `unit`."""
        width = problem.box.upper - problem.box.lower
        sizes = or_default(problem, beyond_noise(jnp.abs(x), width))
        mean = trees.geometric_mean(sizes)
        sizes = jnp.where((sizes > mean / ALIKE) & (sizes < mean * ALIKE), mean, sizes)
        sizes = jnp.where(width > 0, jnp.minimum(sizes, width), sizes)
        room = problem.box.room(x, gradient)
        fall = largest(jnp.where(room > 0, trees.finite_or_zero(jnp.abs(gradient)) * sizes, 0))
        fall = jnp.where(fall > 0, fall, unit)
        return self._replace(model=self.model.of(fall / FIRST_MOVE / sizes / sizes))

    def is_measured(self, problem: Problem, x: Array) -> Array:
        radius = STILL_MEASURED * problem.eps**DIFFERENCE_STEP * self.lengths
        return all_of((jnp.abs(x - self.measured_at) <= radius) | (x == self.measured_at))

    def hessian(self, is_measured: Array) -> Any:
        shares = jnp.where(is_measured, self.shares, 1)
        if self.is_dense:
            matrix = jnp.where(is_measured, self.measured, self.model.matrix)
            return MeasuredHessian(matrix, shares=shares)
        sizes = jnp.where(is_measured, self.measured, self.model.diagonal)
        return self.model.hessian().with_sizes(shares * sizes)

    def updated(self, move: Array, change: Array, due: Array) -> "Curvature":
        """After this move has changed the gradient by this much."""
        seen, expected = sum_each(move * change, move * self.model.hessian()(move))
        is_usable = due & (expected > 0) & jnp.isfinite(seen + expected)
        model = trees.select(is_usable, self.model.updated(move, change), self.model)
        agrees = (seen < AGREEMENT * expected) & (expected < AGREEMENT * seen)
        return self._replace(model=model, is_trusted=jnp.where(is_usable, agrees, self.is_trusted))

    def planned(
        self, lengths: Array, steps: Array, measures: Array, would_end: Array
    ) -> "Curvature":
        """Before a measurement, if one is to come."""
        next_check, is_final = jnp.maximum(self.next_check, 2 * steps), would_end | self.is_dense
        new = self._replace(lengths=lengths, next_check=next_check, is_final=is_final)
        return trees.select(measures, new, self)

    def another_chance(self, progress: Progress, measures: Array) -> tuple["Curvature", Progress]:
        """A measured model gets steps of its own, unless the last one gained nothing from them."""
        idle = jnp.where(measures & (progress.value < self.lowest), 0, progress.idle)
        lowest = jnp.where(measures, progress.value, self.lowest)
        return self._replace(lowest=lowest), progress._replace(idle=idle)

    def with_samples(
        self,
        samples: "Samples",
        problem: Problem,
        x: Array,
        is_held: Array,
        typical: Array,
        due: Array,
    ) -> "Curvature":
        """`typical` is the curvature that would give each variable a move of one unit."""

        def measured(_: Curvature) -> Curvature:
            found, shares = samples.result(problem, x, self.lengths)
            model = self.model.measured(found, is_held, typical)
            return self._replace(
                model=model,
                measured=found,
                shares=shares,
                measured_at=jnp.where(self.is_final, x, jnp.inf),
                is_trusted=jnp.bool_(True),
            )

        return when(due, measured, self)


class Samples(NamedTuple):
    """A measurement in progress. Two differences look for noise, and the rest go along each axis
    or are those of `Probing`."""

    found: Any
    short: Array
    long: Array
    taken: Array

    @classmethod
    def none(cls, curvature: Curvature) -> "Samples":
        lengths, zeros = curvature.lengths, jnp.zeros_like(curvature.lengths)
        found = jnp.diag(zeros) if curvature.is_dense else Probing.at(lengths)
        return cls(found, zeros, zeros, jnp.int32(0))

    def place(self, problem: Problem, x: Array, lengths: Array) -> Array:
        """Where the next gradient is to be taken."""
        inward, index = (
            jnp.where(problem.box.toward_farther(x) >= 0, lengths, -lengths),
            self.taken - 2,
        )
        if isinstance(self.found, Probing):
            direction = self.found.prepared(index)[1]
        else:
            direction = jnp.where(jnp.arange(x.size, dtype=jnp.int32) == index, inward, 0)
        direction = jnp.where(index < 0, inward * (2 + krylov.generic_vector(x)), direction)
        return _nearby(problem, x, direction, lengths, self.taken == 1)[0]

    def after(self, problem: Problem, x: Array, lengths: Array, change: Array) -> "Samples":
        """With the change in the gradient from x to that place."""
        index = self.taken - 2
        if isinstance(self.found, Probing):
            probing, direction = self.found.prepared(index)
            found = probing.after(change / _nearby(problem, x, direction, lengths)[1])
        else:
            row = change / trees.total(self.place(problem, x, lengths) - x)
            found = self.found.at[index].set(trees.finite_or_zero(row), mode="drop")
        short, long = (jnp.where(self.taken == k, change, old) for k, old in enumerate(self[1:3]))
        return Samples(trees.select(index < 0, self.found, found), short, long, self.taken + 1)

    def result(self, problem: Problem, x: Array, lengths: Array) -> tuple[Array, Array]:
        """The Hessian or its rows' sizes, and their shares that are not noise."""
        short, long = jnp.abs(self.short), LEEWAY * jnp.abs(self.long) / LONGER
        if isinstance(self.found, Probing):
            found = self.found.sizes()
        else:  # its prediction is a second sample of the noise, since one may be small by chance
            found, first = (self.found + self.found.T) / 2, self._replace(taken=jnp.int32(0))
            short = jnp.maximum(short, jnp.abs(found @ (first.place(problem, x, lengths) - x)))
        ratios = jnp.fmin(long / short, largest(long * lengths) / largest(short * lengths))
        return found, jnp.where(ratios < 1, jnp.maximum(ratios, 1 / LONGER), 1)


def _nearby(
    problem: Problem, x: Array, direction: Array, lengths: Array, is_long: Any = False
) -> tuple[Array, Array]:
    """A point for a difference along the direction, and the multiple of it that leads there."""
    step = problem.eps**DIFFERENCE_STEP / trees.max_abs(direction / lengths)
    step = jnp.where(is_long, LONGER * step, step)
    return problem.box.clip(x + trees.finite_or_zero(step * direction)), step


def concave_direction(
    test: TerminationTest,
    gradient: Callable[[Array], Array],
    barrier: Operator,
    solve: Operator,
    due: Array,
) -> tuple[Array, Array]:
    """A move of one span without positive curvature, or zero; and the gradients that it took.

    It runs conjugate gradients on differences of the Lagrangian's `gradient`, plus the `barrier`'s
    curvature. `solve` is the model's inverse on the moves allowed.
    """
    problem, at, lengths = test.problem, test.at, test.errors.lengths

    def product(move: Array) -> Array:
        place, step = _nearby(problem, at.x, move, lengths)
        return trees.finite_or_zero((gradient(place) - at.lagrangian_gradient) / step) + barrier(
            move
        )

    rhs = krylov.generic_vector(at.x) * jnp.sqrt(at.hessian.base)
    limit = jnp.where(due, SADDLE_PRODUCTS, 0)
    found = krylov.conjugate_gradients(product, rhs, SADDLE_REDUCTION, limit, precondition=solve)
    direction = found.direction / trees.max_abs(found.direction / test.scaling.span)
    return jnp.where(found.is_convex, 0, trees.finite_or_zero(direction)), found.products


def may_be_noise(test: TerminationTest, move: Array, rise: Array) -> Array:
    """Whether the move is so short, and the rise so small, that only gradients can judge it."""
    size = jnp.maximum(jnp.abs(test.at.value), NOISE * test.scaling.first_fun)
    return (trees.max_abs(move / test.errors.lengths) <= NOISE) & (jnp.abs(rise) <= NOISE * size)
