"""A BFGS model, and the measurements that check it.

A model knows only the directions that the solve has moved in, so it can hide a saddle or a weak
variable. A solve therefore ends only on curvature that was measured.
"""

import dataclasses
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, largest, sum_each
from jaxht._kkt.choice import has_dense_model
from jaxht._kkt.hessians import DenseHessian, LowRankHessian, MeasuredHessian, ProbedHessian, evened
from jaxht._newton.curvature.bfgs import DenseModel, LimitedModel
from jaxht._newton.curvature.model import HessianModel, Iteration
from jaxht._newton.curvature.samples import Samples
from jaxht._newton.standard_form import Derivatives, Lagrangian
from jaxht._problem import tuning
from jaxht._problem.problem import Point, Problem
from jaxht._termination.differences import difference_steps
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling, beyond_noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNewton(HessianModel):
    bfgs: DenseModel | LimitedModel
    x: Array  # the last one, and the Lagrangian's gradient there under the present multipliers
    gradient: Array
    is_trusted: Array  # it predicted the last step's curvature
    measures: Array  # whether it is to be measured next
    may_end: Array  # and whether the solve may end on that, so that it must look for a saddle too
    steps: Array  # of the differences
    measured: Array  # the Hessian; with limited memory, the sizes of its rows
    shares: Array  # of those rows that are not noise
    measured_at: Array
    next_check: Array

    @classmethod
    def initial(cls, problem: Problem, x: Array) -> Self:
        """Its Hessian is zero, so the first scales rest on the gradient alone."""
        zeros, no, is_dense = jnp.zeros_like(x), jnp.bool_(False), has_dense_model(problem)
        bfgs = (DenseModel if is_dense else LimitedModel).of(zeros)
        measurement = zeros + 1, jnp.diag(zeros) if is_dense else zeros, zeros + 1, zeros + jnp.inf
        first_check = jnp.int32(max(tuning.FIRST_CHECK, 2 * x.size * is_dense))
        return cls(bfgs, x, zeros, no, no, no, *measurement, first_check)

    @staticmethod
    def accuracy(problem: Problem) -> float:
        return 1 - tuning.DIFFERENCE_STEP

    @property
    def is_dense(self) -> bool:
        return isinstance(self.bfgs, DenseModel)

    def patience(self, usual: int) -> tuple[int, int]:
        factor = 1 if self.is_dense else tuning.LINEAR_PATIENCE
        return max(usual, factor * tuning.BOX_PATIENCE), factor * (tuning.LAST_PATIENCE + 1)

    @property
    def samples_due(self) -> Array:
        count = 2 + (self.x.size if self.is_dense else ProbedHessian.products)
        return count * self.measures.astype(jnp.int32)

    def no_samples(self) -> Samples:
        return Samples.none(self.steps, self.is_dense)

    def is_final(self, problem: Problem, x: Array) -> Array:
        return all_of(jnp.abs(x - self.measured_at) <= tuning.FEW_ULPS * self.steps)

    def hessian(self, problem: Problem, x: Array) -> DenseHessian | LowRankHessian:
        is_measured = self.is_final(problem, x)
        shares = jnp.where(is_measured, self.shares, 1)
        if isinstance(self.bfgs, DenseModel):
            matrix = jnp.where(is_measured, self.measured, self.bfgs.matrix)
            return MeasuredHessian(matrix, shares=shares)
        sizes = jnp.where(is_measured, self.measured, self.bfgs.diagonal)
        return replace(self.bfgs.hessian(), sizes=shares * sizes)

    def on_a_box(
        self, problem: Problem, backend: object, point: Point, scale: Array
    ) -> DenseHessian | LowRankHessian:
        return self.hessian(problem, point.x)

    def linearise(
        self, lagrangian: Lagrangian, x: Array, scaling: Scaling, due: Array
    ) -> tuple[Linearisation, Self]:
        """The derivatives at x and the samples are passes of one loop, and so compile once."""
        form, problem = lagrangian.form, lagrangian.form.problem
        derivatives = jax.jit(lagrangian.first_derivatives)

        def one_pass(last: tuple[Derivatives, Samples]) -> tuple[Derivatives, Samples]:
            (here, samples), is_first = last, last[1].taken < 0
            found = derivatives(jnp.where(is_first, x, samples.place(problem, x)))
            later = samples.after(problem, x, found.lagrangian_gradient - here.lagrangian_gradient)
            return trees.select(is_first, (found, self.no_samples()), (here, later))

        count = jnp.where(due, self.samples_due, 0)
        blank = loops.varied_like(jax.tree.map(jnp.zeros_like, derivatives.eval_shape(x)), x)
        first = blank, self.no_samples()._replace(taken=jnp.int32(-1))
        here, samples = loops.while_loop(lambda last: last[1].taken < count, one_pass, first)

        gradient = jnp.where(form.free, here.lagrangian_gradient, self.gradient)
        model = self.after_step(x, gradient, lagrangian.has_objective)
        typical = scaling.fun / form.scale(scaling) ** 2
        model = model.after_samples(problem, x, samples, ~form.free, typical, count > 0)
        hessian = model.hessian(problem, x).scaled(lagrangian.has_objective.astype(x.dtype))
        return lagrangian.linearisation(x, here, hessian), model

    def after_step(self, x: Array, gradient: Array, due: Array) -> Self:
        s, y = x - self.x, gradient - self.gradient
        seen, expected = sum_each(s * y, s * self.bfgs.hessian()(s))
        is_usable = due & (expected > 0) & jnp.isfinite(seen + expected)
        agrees = (seen < tuning.AGREEMENT * expected) & (expected < tuning.AGREEMENT * seen)
        new = replace(self, bfgs=self.bfgs.updated(s, y), is_trusted=agrees)
        return trees.select(is_usable, new, self)

    def after_samples(
        self, problem: Problem, x: Array, samples: Samples, held: Array, typical: Array, due: Array
    ) -> Self:
        """`typical` is the curvature that would give each variable a step of one scale."""

        def measured(old: Self) -> Self:
            found, shares = samples.result(problem, x)
            old = replace(old, measured=found, shares=shares, is_trusted=jnp.bool_(True))
            at = jnp.where(old.may_end, x, jnp.inf)
            return replace(old, bfgs=old.bfgs.measured(found, held, typical), measured_at=at)

        return when(due, measured, self)

    def is_noise(self, test: TerminationTest, planned: Array, taken: Array, rise: Array) -> Array:
        return self.is_trusted & may_be_noise(test, taken, rise)

    def update(self, iteration: Iteration) -> Self:
        test, steps, would_end = iteration.test, iteration.steps, iteration.is_converged
        problem, at, is_zoomed = test.problem, test.at, test.scaling.zooms > 0
        would_end |= iteration.is_stuck
        is_due = would_end | (test.is_feasible & (steps >= self.next_check))
        is_due &= ~self.is_final(problem, iteration.x)
        measures = is_due | (iteration.is_first & is_zoomed)
        guesses = iteration.is_first & ~is_zoomed
        planned = replace(
            self,
            may_end=would_end | self.is_dense,
            steps=difference_steps(problem, at.x, test.errors.scale),
            measured_at=jnp.full_like(at.x, jnp.inf),
            next_check=jnp.maximum(self.next_check, 2 * steps),
        )
        return replace(
            trees.select(measures, planned, self),
            bfgs=trees.select(guesses, self.bfgs.of(_guess(test)), self.bfgs),
            x=jnp.where(iteration.is_first, iteration.x, at.x),
            gradient=at.gradient - at.jacobian.transposed_times(iteration.multipliers),
            measures=measures,
        )


def _guess(test: TerminationTest) -> Array:
    """A first diagonal, under which no variable changes by more than RADIUS of its size."""
    at, box = test.at, test.problem.box
    slopes = jnp.where(box.room(at.x, at.gradient) > 0, trees.finite_or_zero(at.gradient), 0)
    known = test.scaling.largest
    sizes = beyond_noise(known, box.width)
    if test.problem.is_constrained:
        # Those sizes allow for noise already. One in tiny units would now dwarf all the others.
        most = jnp.maximum(largest(jnp.abs(slopes) * known), jnp.abs(at.value))
        sizes = jnp.fmin(sizes, jnp.where(slopes == 0, jnp.inf, most / jnp.abs(slopes)))
    sizes = evened(sizes, tuning.EVEN)
    sizes = jnp.where(box.width > 0, jnp.minimum(sizes, box.width), sizes)
    fall = largest(jnp.abs(slopes) * sizes)
    return jnp.where(fall > 0, fall, test.scaling.fun) / tuning.RADIUS / sizes / sizes


def may_be_noise(test: TerminationTest, step: Array, rise: Array) -> Array:
    """Whether the step is so short, and the rise so small, that only gradients can judge it."""
    size = jnp.maximum(jnp.abs(test.at.value), tuning.NOISE * test.scaling.first_fun)
    is_short = trees.max_abs(step / test.errors.scale) <= tuning.NOISE
    return is_short & (jnp.abs(rise) <= tuning.NOISE * size)
