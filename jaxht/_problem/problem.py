"""A problem over one flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._jax import trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.modes import linearize_gradient
from jaxht._jax.reductions import largest
from jaxht._jax.trees import PyTree
from jaxht._problem.box import Box, cap_blocked, projected_gradient
from jaxht._problem.fit import Fit
from jaxht._problem.result import KINKS
from jaxht._problem.staged import Staged
from jaxht._sparsity.patterns import Sparsity


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


class Point(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree

    @property
    def is_finite(self) -> Array:
        # 0 * NaN and 0 * inf are NaN, so one sum tests everything and cannot overflow.
        zeros = jax.tree.map(lambda x, g: 0 * x + 0 * g, self.x, self.gradient)
        return jnp.isfinite(self.value + trees.total(zeros))


class Smoothing(NamedTuple):
    """What each gap times its multiplier is to be at the solution."""

    bounds: Array  # for both of a variable's
    ineq: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise fun(x) in the box, with eq(x) = 0 and ineq(x) >= 0. Either may be empty."""

    fun: Staged
    eq: Staged
    ineq: Staged
    box: Box
    has_bounds: bool = static()
    eps: float = static()
    sparsity: Sparsity | None = static()
    joint: Staged | None = None  # the `joined` functions as one vector, with their shared work once
    joined: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    fit: Fit | None = None  # of which `fun` is the value
    # So many of the last variables are not the user's, and need not have a unique solution.
    auxiliaries: int = dataclasses.field(default=0, metadata={"static": True})
    smoothing: Smoothing | None = None

    @property
    def is_constrained(self) -> bool:
        """A smoothing makes constraints of the bounds."""
        return self.eq.size + self.ineq.size > 0 or self.smoothing is not None

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.eq.size + self.ineq.size) < self.eq.size

    @property
    def is_linear(self) -> bool:
        """Whether the constraints are, as far as their primitives show."""
        return max(self.eq.program.degree, self.ineq.program.degree) <= 1

    @property
    def is_quadratic_program(self) -> bool:
        return self.is_linear and self.fun.program.degree <= 2

    @property
    def has_forward_mode(self) -> bool:
        return all(part.has_forward_mode for part in (self.fun, self.eq, self.ineq))

    @property
    def kinks(self) -> int:
        found = self.fun.program.kinks | self.eq.program.kinks | self.ineq.program.kinks
        return sum(1 << KINKS.index(name) for name in found)

    def has_hessian(self) -> bool:
        parts = self.fun, self.eq, self.ineq
        return all(part.has_hessian(self.box.lower, self.has_forward_mode) for part in parts)

    def has_quick_hessian(self) -> bool:
        """That of a long program takes far longer to compile than differences take to run."""
        parts = self.fun, self.eq, self.ineq
        return not any(part.program.cost.is_long for part in parts) and self.has_hessian()

    def has_costly_hessian(self) -> bool:
        """One with a sparse pattern is cheap however long the functions are."""
        if self.sparsity and self.sparsity.hessian:
            return False
        parts = self.fun, self.eq, self.ineq
        return any(part.has_costly_hessian(self.box.lower) for part in parts)

    def unjoined(self, rows: Array) -> dict[str, Array]:
        """The rows of `joint`, or of its Jacobian, by function. A fit has residuals for `fun`."""
        fun = self.fit.residuals if self.fit else self.fun
        ends = np.cumsum(
            [(fun if name == "fun" else getattr(self, name)).size for name in self.joined]
        )
        parts = dict(zip(self.joined, jnp.split(rows, ends[:-1]), strict=True))
        return {n: part[0] if n == "fun" and not self.fit else part for n, part in parts.items()}

    def values(self, x: Array) -> tuple[Array, Any]:
        """The constraints; and the objective if it shares their work."""
        found = self.unjoined(self.joint(x)) if self.joint else {}
        parts = [found[n] if n in found else getattr(self, n)(x) for n in ("eq", "ineq")]
        value = found.get("fun")
        if self.fit and value is not None:
            value = self.fit.value(value)
        return concatenate(parts), value

    def transposable(self) -> "Problem":
        parts = {name: getattr(self, name).transposable() for name in ("fun", "eq", "ineq")}
        return dataclasses.replace(self, **parts)

    def constraints(self, x: Array) -> Array:
        """The equalities, then the inequalities."""
        return concatenate([self.eq(x), self.ineq(x)])

    def evaluate(self, x: Array) -> Point:
        value, gradient = jax.value_and_grad(self.fun)(x)
        if self.has_bounds:
            gradient = cap_blocked(x, gradient, *self.box)
        return Point(x, value, gradient)

    def optimality(self, point: Point) -> Array:
        """On the box alone."""
        return trees.max_abs(projected_gradient(point.x, point.gradient, self.box))

    def lagrangian(self, x: Array, eq: Array, ineq: Array) -> Array:
        value = self.fun(x)
        for constraint, multipliers in ((self.eq, eq), (self.ineq, ineq)):
            if constraint.size:
                value -= multipliers @ constraint(x)
        return value

    def curvature(self, x: Array, eq: Any = None, ineq: Any = None) -> Callable[[Array], Array]:
        """The product with the Lagrangian's Hessian."""
        gradient = jax.grad(lambda point: self.lagrangian(point, eq, ineq))
        return linearize_gradient(gradient, x, self.has_forward_mode)


def unmet(problem: Problem, constraints: Array) -> Array:
    """By how much each is violated."""
    return jnp.where(problem.is_equality, jnp.abs(constraints), jnp.maximum(-constraints, 0))


def violation(problem: Problem, constraints: Array) -> Array:
    """The largest; infinite if any is NaN."""
    worst = largest(unmet(problem, constraints), 0)
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)
