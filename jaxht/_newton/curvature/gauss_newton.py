"""A fit's curvature: Gauss–Newton's, and the full Hessian for large residuals and for the test."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import modes, trees
from jaxht._jax.lanes import when
from jaxht._kkt.choice import has_dense_root
from jaxht._kkt.dense import Dense
from jaxht._kkt.hessians import DenseHessian, Hessian, RootHessian
from jaxht._kkt.interface import Backend
from jaxht._kkt.jacobian import Jacobian
from jaxht._linalg.krylov import Operator
from jaxht._newton.curvature.model import HessianModel, Iteration
from jaxht._newton.residuals import dense_jacobian, modelled
from jaxht._newton.standard_form import Lagrangian
from jaxht._problem import tuning
from jaxht._problem.problem import Point, Problem
from jaxht._termination.differences import derivative_by_parabolas, product_by_differences
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling


def dense_hessian(problem: Problem, gradient: Operator, x: Array, scale: Array) -> DenseHessian:
    if problem.has_quick_hessian():
        return DenseHessian.of(modes.linearize_gradient(gradient, x, problem.has_forward_mode), x)
    rows = trees.finite_or_zero(derivative_by_parabolas(problem, gradient, x, scale))
    return DenseHessian((rows + rows.T) / 2, 2 * x.size)


def _product(problem: Problem, gradient: Operator, x: Array, here: Array, scale: Array) -> Operator:
    if problem.has_quick_hessian():
        return modes.linearize_gradient(gradient, x, problem.has_forward_mode)
    return product_by_differences(problem, gradient, x, here, scale)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FullHessian(HessianModel):
    """From first derivatives, if those are all that JAX has or can compile quickly."""

    @staticmethod
    def accuracy(problem: Problem) -> float:
        return 1 if problem.has_quick_hessian() else 1 - tuning.DIFFERENCE_STEP

    def on_a_box(self, problem: Problem, backend: Backend, point: Point, scale: Array) -> Hessian:
        gradient = jax.grad(problem.fun)
        if isinstance(backend, Dense):
            return dense_hessian(problem, gradient, point.x, scale)
        return backend.hessian(_product(problem, gradient, point.x, point.gradient, scale), scale)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewton(FullHessian):
    """JᵀJ, or the full Hessian while that does better."""

    is_full: Array
    has_converged: Array  # by Gauss–Newton steps, which see what the full Hessian has lost
    has_settled: Array  # and not because they were stuck
    error: Array  # at the last gain, since a zigzag halves it at every other step
    slow: Array

    @classmethod
    def initial(cls, problem: Problem, x: Array) -> Self:
        no = jnp.bool_(False)
        return cls(no, no, no, jnp.full_like(x[0], jnp.inf), jnp.int32(0))

    def patience(self, usual: int) -> tuple[int, int]:
        return usual, tuning.SLOW_STEPS + tuning.LAST_PATIENCE

    def linearise(
        self, lagrangian: Lagrangian, x: Array, scaling: Scaling, due: Array
    ) -> tuple[Linearisation, Self]:
        problem, scale = lagrangian.form.problem, scaling.span
        assert problem.fit
        is_full, residuals = self.is_full | ~lagrangian.has_objective, problem.fit.residuals
        hessian: Hessian
        if has_dense_root(problem):
            rows, values = dict[str, Array](), dict[str, Array]()
            if problem.joint:
                rows, values = map(problem.unjoined, dense_jacobian(problem.joint, x))
            if "fun" not in values:
                rows["fun"], values["fun"] = dense_jacobian(residuals, x)
            point, model = modelled(problem, x, Jacobian(rows["fun"]), values["fun"])
            rows["fun"], values["fun"] = point.gradient, point.value
            derivatives = lagrangian.first_derivatives(x, (rows, values))
            matrix = when(
                due & is_full,
                lambda _: dense_hessian(problem, lagrangian.gradient, x, scale).matrix,
                jnp.zeros_like(x, shape=(x.size, x.size)),
            )
            root = trees.finite_or_zero(model.jacobian.matrix[:-1])
            hessian = RootHessian(root, DenseHessian(matrix, x.size), is_full)
        else:
            derivatives = lagrangian.first_derivatives(x)
            full = _product(problem, lagrangian.gradient, x, derivatives.lagrangian_gradient, scale)
            at_x, push = jax.linearize(residuals, x)
            weights, pull = problem.fit.weights(at_x), jax.linear_transpose(push, x)
            hessian = lagrangian.form.backend.hessian(
                lambda v: jnp.where(is_full, full(v), pull(weights * push(v))[0]), scale
            )
        return lagrangian.linearisation(x, derivatives, hessian), self

    def is_final(self, problem: Problem, x: Array) -> Array:
        return self.is_full & self.has_converged

    def may_hide_a_fall(self, test: TerminationTest) -> Array:
        return test.may_hide_a_fall() & ~self.has_settled

    def is_noise(self, test: TerminationTest, planned: Array, taken: Array, rise: Array) -> Array:
        """With large residuals the planned step is far too long, and any part of it truly rises."""
        is_short = trees.max_abs(planned) <= tuning.NOISE
        return (self.slow == 0) & is_short & (rise <= tuning.NOISE * test.at.value)

    def update(self, iteration: Iteration) -> Self:
        test, would_end = iteration.test, iteration.is_converged | iteration.is_stuck
        error, was_full = test.errors.overall, self.is_full
        has_gained = (error < self.error / 2) | (iteration.reduction > test.at.value / 2)
        slow = jnp.where(has_gained, 0, self.slow + 1)
        switches = slow >= jnp.where(was_full, tuning.LAST_PATIENCE, tuning.SLOW_STEPS)
        is_full = jnp.where(would_end, ~was_full | self.has_converged, was_full ^ switches)
        slow = jnp.where(is_full == was_full, slow, 0).astype(jnp.int32)
        return type(self)(
            is_full,
            jnp.where(was_full, self.has_converged & (error <= test.loose), would_end),
            jnp.where(was_full, self.has_settled, would_end & ~iteration.is_stuck),
            jnp.where(slow == 0, error, self.error),
            slow,
        )
