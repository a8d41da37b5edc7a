"""The feasible set as a first-order method sees it: constraints, tangents and tolerances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of
from jaxht._kkt.choice import choose_normal
from jaxht._kkt.normal_equations import Matrix
from jaxht._problem.box import Box
from jaxht._problem.problem import Problem


class Tolerances(NamedTuple):
    rounding: Array
    aim: Array  # what a retraction tries for
    most: Array  # and what it must reach


class Factored(NamedTuple):
    """A factor, and what it was made for, so that it serves until that changes."""

    factor: Array
    is_free: Array
    in_working_set: Array
    shift: Array


class LinearFactor(NamedTuple):
    """What linear constraints need only once."""

    jacobian: Any
    norms: Array
    factored: Factored


class ConstraintModel(NamedTuple):
    """The constraints at x."""

    x: Array
    constraints: Array
    jacobian: Any
    norms: Array
    tolerances: Tolerances
    factored: Factored


class FeasibleSet:
    """Distances are measured in `relative_units`, if they are given.

    `tolerances` takes the sizes of each constraint's terms, and their gradients' norms. `box` may
    be tighter than the problem's, or have scalar sides to save memory. `margins` tighten `ineq`.
    """

    def __init__(
        self,
        problem: Problem,
        tolerances: Callable[[Array, Array], Tolerances],
        relative_units: Array | None = None,
        constant: LinearFactor | None = None,
        box: Box | None = None,
        margins: Array | float = 0.0,
    ) -> None:
        self.problem, self.relative_units, self.constant = problem, relative_units, constant
        self.box, self._margins = box or problem.box, margins
        self.normal, self._tolerances = choose_normal(problem), tolerances
        anywhere = problem.box.clip(jnp.zeros_like(problem.box.lower))
        one = jnp.ones((), anywhere.dtype)
        self.inverse_metric = one if relative_units is None else relative_units**2
        self.is_eq = jnp.arange(problem.eq.size + problem.ineq.size) < problem.eq.size
        self.least_shift = jnp.asarray(self.normal.least_shift(anywhere.dtype), anywhere.dtype)
        self.is_linear = all(part.is_linear(anywhere) for part in (problem.eq, problem.ineq))
        if self.is_linear and constant is None:
            self.constant = self._factorised_at(anywhere)

    def constraints(self, x: Array) -> Array:
        return self.problem.constraints(x) - self._margins

    def _linearised(self, x: Array) -> tuple[Any, Array]:
        jacobian = self.normal.jacobian(self.problem, x)
        norms = jacobian.row_norms(self.relative_units)
        return jacobian, jnp.where(norms > 0, norms, 1)

    def _factorised_at(self, x: Array) -> LinearFactor:
        jacobian, norms = self._linearised(x)
        masks = self.problem.box.lower < self.problem.box.upper, self.is_eq, self.least_shift
        factor = self.normal.factorise(self.problem, self.matrix(jacobian, norms, *masks))
        return LinearFactor(jacobian, norms, Factored(factor, *masks))

    def matrix(
        self, jacobian: Any, norms: Array, is_free: Array, in_working_set: Array, shift: Array
    ) -> Matrix:
        inverse_metric = jnp.where(is_free, self.inverse_metric, 0)
        scales = jnp.where(in_working_set, 1 / norms, 0)
        return Matrix(jacobian, inverse_metric, scales, shift)

    def linearised_at(self, x: Array, constraints: Array) -> ConstraintModel:
        if self.constant is not None:
            jacobian, norms, factored = self.constant
        else:
            jacobian, norms = self._linearised(x)
            is_free = jnp.zeros_like(x, bool)
            matrix = self.matrix(jacobian, norms, is_free, self.is_eq, self.least_shift)
            factor = jnp.zeros_like(jax.eval_shape(self.normal.factorise, self.problem, matrix))
            factored = Factored(factor, is_free, self.is_eq, -self.least_shift)  # fits nothing
        tolerances = self._tolerances(jacobian.term_sizes(x), norms)
        return ConstraintModel(x, constraints, jacobian, norms, tolerances, factored)

    def factorised(
        self, at: ConstraintModel, is_free: Array, in_working_set: Array, shift: Array, due: Array
    ) -> ConstraintModel:
        old, wanted = at.factored, (is_free, in_working_set, shift)
        fits = all_of(is_free == old.is_free) & all_of(in_working_set == old.in_working_set)
        fits &= shift == old.shift

        def anew(_: Factored) -> Factored:
            matrix = self.matrix(at.jacobian, at.norms, *wanted)
            return Factored(self.normal.factorise(self.problem, matrix), *wanted)

        return at._replace(factored=when(due & ~fits, anew, old))

    def multipliers_for(self, at: ConstraintModel, change: Array) -> Array:
        """The y for which the move M·Jᵀy changes the working set's constraints by this much."""
        matrix = self.matrix(at.jacobian, at.norms, *at.factored[1:])
        rhs = jnp.where(at.factored.in_working_set, matrix.scales * change, 0)
        return matrix.scales * self.normal.solve(self.problem, matrix, at.factored.factor, rhs)

    def least_squares(self, at: ConstraintModel, gradient: Array) -> Array:
        """The y that brings Jᵀy closest to `gradient` in the free variables."""
        move = jnp.where(at.factored.is_free, self.inverse_metric * gradient, 0)
        return trees.finite_or_zero(self.multipliers_for(at, at.jacobian.times(move)))

    def violations(self, constraints: Array) -> Array:
        """How far each constraint is from being met."""
        return jnp.abs(jnp.where(self.is_eq, constraints, jnp.minimum(constraints, 0)))

    def is_within(self, constraints: Array, tolerance: Array) -> Array:
        return all_of(self.violations(constraints) <= tolerance)
