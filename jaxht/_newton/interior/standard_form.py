"""The problem as the method sees it: equalities, and one vector of gaps that must stay positive."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import modes
from jaxht._jax.indexing import concatenate
from jaxht._jax.reductions import sum_of
from jaxht._kkt.choice import FEW_PARAMETERS, choose_backend
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.sparse import Sparse
from jaxht._problem.box import has_interior
from jaxht._problem.problem import Problem
from jaxht._termination.linearisation import Linearisation
from jaxht._termination.rule import OVERFLOW
from jaxht._termination.scaling import Scaling

# Times a variable's size. One control among many is weak and has a huge unit, but the constraints
# still bend along it, and damping in that unit would not hold it back.
MOST_OVER_REACH = 3


class Slopes(NamedTuple):
    value: Array
    gradient: Array
    lagrangian_gradient: Array
    constraints: Array
    jacobians: list[Any]  # of the equalities and the inequalities; None where constant


class StandardForm:
    """The gaps are to the lower bounds, the upper bounds and the inequalities; 1 where absent."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend, (lower, upper) = problem, choose_backend(problem), problem.box
        self.free = has_interior(problem.box)
        self._huge = float(jnp.finfo(lower.dtype).max) ** OVERFLOW  # a farther limit is none
        sides = self.free & (lower > -self._huge), self.free & (upper < self._huge)
        self.present = self.stack(*sides, jnp.ones(problem.ineq.size, bool))
        self.count = jnp.maximum(sum_of(self.present.astype(lower.dtype)), 1)
        self.has_trust_region = bool(problem.fit) and lower.size <= FEW_PARAMETERS
        self.has_basis = problem.eq.size > 0 and not isinstance(self.backend, Sparse)
        # Linear constraints are differentiated outside the loop, once for a batch that shares them.
        anywhere = problem.box.clip(jnp.zeros_like(lower))
        self._constant = [
            self.backend.jacobian(part, anywhere) if part.is_linear(anywhere) else None
            for part in (problem.eq, problem.ineq)
        ]
        self.has_linear_eq = self._constant[0] is not None
        self.is_linear = all(known is not None for known in self._constant)

    def constant_space(self, lengths: Array) -> Any:
        """The equalities' tangent space, if they are linear."""
        rows = self._constant[0]
        return None if rows is None else self.backend.tangent_space(rows, self.free, lengths)

    def linearised(
        self, x: Array, has_objective: Array, multipliers: Array, lengths: Array
    ) -> Linearisation:
        """With the exact Hessian, for which no work is shared among the functions."""
        problem = self.problem
        slope = lagrangian_gradient_of(problem, has_objective, multipliers)
        lagrangian_gradient, product, (value, constraints, gradient) = (
            modes.linearize_gradient_with_aux(slope, x, problem.has_forward_mode)
        )
        jacobians = [
            self.backend.jacobian(part, x) if known is None else None
            for part, known in zip((problem.eq, problem.ineq), self._constant, strict=True)
        ]
        gradient = _marked_singular(gradient, lagrangian_gradient)
        slopes = Slopes(value, gradient, lagrangian_gradient, constraints, jacobians)
        return self.with_hessian(x, slopes, multipliers, self.backend.hessian(product, lengths))

    def _stacked(self, jacobians: list[Any]) -> Any:
        pairs = zip(jacobians, self._constant, strict=True)
        eq, ineq = (new if known is None else known for new, known in pairs)
        return eq.above(ineq)

    def first_derivatives(
        self, x: Array, has_objective: Array, multipliers: Array, found: Any = None
    ) -> Slopes:
        """Each function is evaluated once, and so is what they share.

        `found` has the derivatives and the values that are known, by function.
        """
        problem, (rows, values) = self.problem, found or [dict[str, Array]() for _ in range(2)]
        if problem.joint and not found:
            rows, values = map(problem.unjoined, problem.joint.jacobian_and_value(x))
        if "fun" not in values:
            values["fun"], rows["fun"] = jax.value_and_grad(problem.fun)(x)
        gradient, jacobians, terms = jnp.where(has_objective, rows["fun"], 0), [], []
        own_multipliers = jnp.split(multipliers, [problem.eq.size])
        for name, known, y in zip(("eq", "ineq"), self._constant, own_multipliers, strict=True):
            part, jacobian = getattr(problem, name), None
            if isinstance(self.backend, Sparse) or (known is not None and name not in values):
                values[name], pull_back = jax.vjp(part, x)
                terms.append(pull_back(y)[0])
                jacobian = self.backend.jacobian(part, x) if known is None else None
            else:
                if name not in values:
                    rows[name], values[name] = part.jacobian_and_value(x)
                terms.append(y @ rows[name])
                jacobian = Jacobian(rows[name]) if known is None else None
            jacobians.append(jacobian)
        constraints = concatenate([values["eq"], values["ineq"]])
        left = gradient - sum(terms)
        return Slopes(values["fun"], _marked_singular(gradient, left), left, constraints, jacobians)

    def with_hessian(
        self, x: Array, slopes: Slopes, multipliers: Array, hessian: Any
    ) -> Linearisation:
        value, gradient, lagrangian_gradient, constraints, jacobians = slopes
        # A fixed variable may sit where its own derivatives are not finite.
        gradient = jnp.where(self.free | jnp.isfinite(gradient), gradient, 0)
        return Linearisation(
            x, value, gradient, lagrangian_gradient, self._capped(constraints), multipliers,
            self._stacked(jacobians), hessian,
        )  # fmt: skip

    def values(self, x: Array) -> tuple[Array, Array | None]:
        constraints, value = self.problem.values(x)
        return self._capped(constraints), value

    def _capped(self, values: Array) -> Array:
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

    def lengths(self, scaling: Scaling) -> Array:
        """The variables' units for damping and for the length of a step."""
        lower, upper = self.problem.box
        longest = jnp.minimum(jnp.maximum(MOST_OVER_REACH * scaling.reach, 1), upper - lower)
        return jnp.where(self.free, jnp.minimum(scaling.x, longest), scaling.x)


def _marked_singular(gradient: Array, lagrangian_gradient: Array) -> Array:
    """The objective's gradient, which must also show where a constraint has no derivative."""
    return jnp.where(jnp.isfinite(lagrangian_gradient), gradient, lagrangian_gradient)


def lagrangian_gradient_of(
    problem: Problem, has_objective: Array, multipliers: Array
) -> Callable[[Array], tuple[Array, Any]]:
    """Of f − yᵀc. Beside it are f, c and, unless f shares its work with c, the gradient of f."""
    is_joined = "fun" in problem.joined

    def lagrangian(x: Array, objectives_x: Array) -> tuple[Array, Any]:
        constraints, value = problem.values(x)
        # Not a weight of zero, since the objective may be NaN where x is infeasible.
        if is_joined:
            value = jnp.where(has_objective, value, lax.stop_gradient(value))
        else:
            frozen = lax.stop_gradient(objectives_x)
            value = problem.fun(jnp.where(has_objective, objectives_x, frozen))
        return value - multipliers @ constraints, (value, constraints)

    def gradient(x: Array) -> tuple[Array, Any]:
        (rest, own), values = jax.grad(lagrangian, (0, 1), has_aux=True)(x, x)
        return (rest, (*values, None)) if is_joined else (rest + own, (*values, own))

    return gradient
