"""Gauss–Newton curvature for the interior method, and when the full Hessian takes its place."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._kkt.choice import has_dense_root
from jaxht._kkt.hessians import DenseHessian, RootHessian
from jaxht._kkt.interface import Factors
from jaxht._kkt.jacobian import Jacobian
from jaxht._newton.fit import jacobians
from jaxht._newton.fit.curvature import dense_hessian, full_product, resolved_by
from jaxht._newton.interior.curvature import Exact
from jaxht._newton.interior.iterate import RESTORATION_MODE, Iterate, State
from jaxht._newton.interior.standard_form import StandardForm, lagrangian_gradient_of
from jaxht._newton.quasi.curvature import NOISE
from jaxht._termination.linearisation import Linearisation

PATIENCE, FULL_PATIENCE = 4, 2  # slow steps with each curvature, before the other is tried
GAIN = 0.5  # a step is slow unless the objective or the error falls to this share


class Memory(NamedTuple):
    is_full: Array
    has_converged: Array  # by Gauss–Newton steps, which see what the full Hessian has lost
    has_settled: Array  # and not because they were stuck
    error: Array  # at the last gain, since a zigzag halves it at every other step
    slow: Array

    def excuses(self, it: Iterate, planned: Array, taken: Array, rise: Array) -> Array:
        """With large residuals the planned move is far too long, and any part of it truly rises."""
        is_short = trees.max_abs(planned / it.radii) <= NOISE
        return (self.slow == 0) & is_short & (rise <= NOISE * it.at.value)


class GaussNewton(Exact):
    idle_steps = *Exact.idle_steps, PATIENCE + FULL_PATIENCE

    def __init__(self, form: StandardForm) -> None:
        self.form, self.resolved = form, resolved_by(form.problem)

    def first_memory(self, x: Array) -> Memory:
        no = jnp.bool_(False)
        return Memory(no, no, no, jnp.full_like(x[0], jnp.inf), jnp.int32(0))

    def linearised(self, state: State, due: Array) -> tuple[Linearisation, State, Any]:
        form, problem, x, lengths = self.form, self.form.problem, state.x, state.scaling.span
        has_objective, multipliers = state.mode != RESTORATION_MODE, state.multipliers(form)
        is_full = state.memory.is_full | ~has_objective
        both = lagrangian_gradient_of(problem, has_objective, multipliers)
        given = problem, lambda at: both(at)[0], x, lengths
        if has_dense_root(problem):
            found, model = self._jacobians(x)
            blank = jnp.zeros_like(x, shape=(x.size, x.size))
            matrix = when(due & is_full, lambda _: dense_hessian(*given).matrix, blank)
            root = trees.finite_or_zero(model.jacobian.matrix[:-1])
            hessian: Any = RootHessian(root, DenseHessian(matrix, x.size), is_full)
        else:
            found, full, gauss_newton = None, full_product(*given), self._product(x)
            hessian = form.backend.hessian(
                lambda move: jnp.where(is_full, full(move), gauss_newton(move)), lengths
            )
        slopes = form.first_derivatives(x, has_objective, multipliers, found)
        may_end = is_full & state.memory.has_converged
        return form.with_hessian(x, slopes, multipliers, hessian), state, may_end

    def _jacobians(self, x: Array) -> tuple[Any, jacobians.Model]:
        problem, rows, values = self.form.problem, {}, {}
        assert problem.fit
        if problem.joint:
            rows, values = map(problem.unjoined, jacobians.dense_jacobian(problem.joint, x))
        if "fun" not in values:
            rows["fun"], values["fun"] = jacobians.dense_jacobian(problem.fit.residuals, x)
        point, model = jacobians.modelled(problem, x, Jacobian(rows["fun"]), values["fun"])
        return (rows | {"fun": point.gradient}, values | {"fun": point.value}), model

    def _product(self, x: Array) -> Any:
        fit = self.form.problem.fit
        assert fit
        residuals, push = jax.linearize(fit.residuals, x)
        weights, pull = fit.weights(residuals), jax.linear_transpose(push, x)
        return lambda move: pull(weights * push(move))[0]

    def remembered(
        self, it: Iterate, factors: Factors, new: State, steps: Array, would_end: Array
    ) -> tuple[State, Any]:
        old, error = it.state.memory, it.errors.overall
        has_gained = (error < GAIN * old.error) | (new.last_fall > GAIN * it.at.value)
        slow = jnp.where(has_gained, 0, old.slow + 1)
        switches = slow >= jnp.where(old.is_full, FULL_PATIENCE, PATIENCE)
        is_full = jnp.where(would_end, ~old.is_full | old.has_converged, old.is_full ^ switches)
        is_near = error <= it.test.loose
        has_converged = jnp.where(old.is_full, old.has_converged & is_near, would_end)
        is_stuck = it.test.has_stalled(new.progress, *self.idle_steps)
        has_settled = jnp.where(old.is_full, old.has_settled, would_end & ~is_stuck)
        slow = jnp.where(is_full == old.is_full, slow, 0).astype(jnp.int32)
        error = jnp.where(slow == 0, error, old.error)
        return new._replace(memory=Memory(is_full, has_converged, has_settled, error, slow)), 0

    def may_fall(self, it: Iterate, curvature: Array) -> Array:
        return super().may_fall(it, curvature) & ~it.state.memory.has_settled
