"""The problem as equalities and one vector of gaps that must stay positive, and its Lagrangian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import modes
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import sum_of
from jaxht._kkt.choice import FEW_PARAMETERS, choose_backend
from jaxht._kkt.hessians import Hessian
from jaxht._kkt.interface import TangentSpace
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.sparse import Sparse
from jaxht._linalg.krylov import Operator
from jaxht._problem import tuning
from jaxht._problem.box import has_interior
from jaxht._problem.problem import Problem
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rounding import huge
from jaxht._termination.scaling import Scaling


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    lagrangian_gradient: Array
    constraints: Array
    jacobians: list[Jacobian | None]  # of the equalities and the inequalities; None where constant


class StandardForm:
    """The gaps are to the lower bounds, the upper bounds and the inequalities; 1 where absent."""

    def __init__(self, problem: Problem, is_exact: bool) -> None:
        self.problem, self.backend, (lower, upper) = problem, choose_backend(problem), problem.box
        self.free = has_interior(problem.box)
        self._huge = huge(lower.dtype)  # a farther limit is none
        sides = self.free & (lower > -self._huge), self.free & (upper < self._huge)
        self.present = self.stack(*sides, jnp.ones(problem.ineq.size, bool))
        self.count = jnp.maximum(sum_of(self.present.astype(lower.dtype)), 1)
        is_curved_fit = bool(problem.fit) and not problem.is_quadratic_program
        self.has_trust_region = is_curved_fit and lower.size <= FEW_PARAMETERS
        self.has_basis = problem.eq.size > 0 and not isinstance(self.backend, Sparse)
        # Linear constraints are differentiated outside the loop, once for a batch that shares them.
        anywhere = problem.box.clip(jnp.zeros_like(lower))
        self.constant_jacobians = [
            self.backend.jacobian(part, anywhere) if part.is_linear(anywhere) else None
            for part in (problem.eq, problem.ineq)
        ]
        self.has_linear_eq = self.constant_jacobians[0] is not None
        self.is_linear = all(known is not None for known in self.constant_jacobians)
        self.constant_hessian: Any = None
        if is_exact and problem.is_quadratic_program and self.backend.is_direct:
            gradient = jax.grad(problem.fun)
            product = modes.linearize_gradient(gradient, anywhere, problem.has_forward_mode)
            self.constant_hessian = self.backend.hessian(product, anywhere)

    def constant_space(self, scale: Array) -> TangentSpace | None:
        """The equalities' tangent space, if they are linear."""
        rows = self.constant_jacobians[0]
        return None if rows is None else self.backend.tangent_space(rows, self.free, scale)

    def smoothing(self, is_restoring: Array | bool) -> Any:
        """What each gap times its multiplier is to be in the end."""
        if not self.problem.smoothing:
            return 0.0
        of_bounds, of_ineq = self.problem.smoothing
        has_none = ~self.present | is_restoring
        return jnp.where(has_none, 0, self.stack(of_bounds, of_bounds, of_ineq))

    def values(self, x: Array) -> tuple[Array, Array | None]:
        constraints, value = self.problem.values(x)
        return self.capped(constraints), value

    def capped(self, values: Array) -> Array:
        return jnp.where(self.problem.is_equality, values, jnp.minimum(values, self._huge))

    def stack(self, lower: Array, upper: Array, ineq: Array) -> Array:
        return concatenate([lower, upper, ineq]) if self.problem.has_bounds else ineq

    def split(self, per_gap: Array) -> tuple[Array, Array, Array]:
        size = self.free.size
        if not self.problem.has_bounds:
            return jnp.zeros(size, per_gap.dtype), jnp.zeros(size, per_gap.dtype), per_gap
        return per_gap[:size], per_gap[size : 2 * size], per_gap[2 * size :]

    def of_ineq(self, per_row: Array) -> Array:
        return jnp.pad(per_row, (self.present.size - per_row.size, 0))

    def gaps(self, x: Array, slacks: Array) -> Array:
        lower, upper = self.problem.box
        return jnp.where(self.present, self.stack(x - lower, upper - x, slacks), 1)

    def scale(self, scaling: Scaling) -> Array:
        """For damping. One control among many is weak and has a huge scale, but the constraints
        still bend along it, and damping in that scale would not hold it back."""
        longest = jnp.maximum(tuning.MOST_OVER_SIZE * scaling.largest, 1)
        longest = jnp.minimum(longest, self.problem.box.width)
        return jnp.where(self.free, jnp.minimum(scaling.x, longest), scaling.x)


class Lagrangian(NamedTuple):
    """f − yᵀc, or in restoration −yᵀc alone."""

    form: StandardForm
    has_objective: Array
    multipliers: Array

    def gradient(self, x: Array) -> Array:
        return self._gradient_and_values(x)[0]

    def _gradient_and_values(self, x: Array) -> tuple[Array, tuple[Array, Array, Array | None]]:
        """Beside it are f, c and, unless f shares its work with c, the gradient of f."""
        problem = self.form.problem
        is_joined = "fun" in problem.joined

        def lagrangian(x: Array, objectives_x: Array) -> tuple[Array, tuple[Array, Array]]:
            constraints, value = problem.values(x)
            # Not a weight of zero, since the objective may be NaN where x is infeasible.
            if is_joined:
                value = jnp.where(self.has_objective, value, lax.stop_gradient(value))
            else:
                frozen = lax.stop_gradient(objectives_x)
                value = problem.fun(jnp.where(self.has_objective, objectives_x, frozen))
            return value - self.multipliers @ constraints, (value, constraints)

        (rest, own), (value, constraints) = jax.grad(lagrangian, (0, 1), has_aux=True)(x, x)
        return rest if is_joined else rest + own, (value, constraints, None if is_joined else own)

    def second_derivatives(self, x: Array) -> tuple[Derivatives, Operator]:
        """The product with the exact Hessian, for which no work is shared among the functions."""
        form, problem = self.form, self.form.problem
        left, product, (value, constraints, gradient) = modes.linearize_gradient_with_aux(
            self._gradient_and_values, x, problem.has_forward_mode
        )
        parts = zip((problem.eq, problem.ineq), form.constant_jacobians, strict=True)
        jacobians = [form.backend.jacobian(c, x) if known is None else None for c, known in parts]
        return Derivatives(value, gradient, left, constraints, jacobians), product

    def first_derivatives(self, x: Array, found: tuple[dict, dict] | None = None) -> Derivatives:
        """Each function is evaluated once, and so is what they share.

        `found` has the derivatives and the values that are known, by function.
        """
        form, problem, (rows, values) = self.form, self.form.problem, found or ({}, {})
        if problem.joint and not found:
            rows, values = map(problem.unjoined, problem.joint.jacobian_and_value(x))
        if "fun" not in values:
            values["fun"], rows["fun"] = jax.value_and_grad(problem.fun)(x)
        gradient, jacobians, terms = jnp.where(self.has_objective, rows["fun"], 0), [], []
        multipliers = jnp.split(self.multipliers, [problem.eq.size])
        for name, known, y in zip(
            ("eq", "ineq"), form.constant_jacobians, multipliers, strict=True
        ):
            part, jacobian = getattr(problem, name), None
            if isinstance(form.backend, Sparse) or (known is not None and name not in values):
                values[name], pull_back = jax.vjp(part, x)
                terms.append(pull_back(y)[0])
                jacobian = form.backend.jacobian(part, x) if known is None else None
            else:
                if name not in values:
                    rows[name], values[name] = part.jacobian_and_value(x)
                terms.append(y @ rows[name])
                jacobian = Jacobian(rows[name]) if known is None else None
            jacobians.append(jacobian)
        constraints = concatenate([values["eq"], values["ineq"]])
        return Derivatives(values["fun"], gradient, gradient - sum(terms), constraints, jacobians)

    def linearisation(self, x: Array, derivatives: Derivatives, hessian: Hessian) -> Linearisation:
        form, (value, gradient, left, constraints, jacobians) = self.form, derivatives
        # The objective's gradient must also show where a constraint has no derivative. A fixed
        # variable may sit where its own derivatives are not finite.
        gradient = jnp.where(jnp.isfinite(left), gradient, jnp.where(form.free, left, 0))
        pairs = zip(jacobians, form.constant_jacobians, strict=True)
        eq, ineq = (known if new is None else new for new, known in pairs)
        assert eq is not None and ineq is not None
        rows = form.capped(constraints), self.multipliers, eq.above(ineq)
        return Linearisation(x, value, gradient, left, *rows, hessian)
