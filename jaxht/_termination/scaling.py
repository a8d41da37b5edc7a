"""Choosing a unit for each variable, each constraint and the objective.

The sizes of x come first. They give a size to the objective and to each constraint, and a
variable's unit is then the move that changes one of those by as much. A variable at zero takes that
move as its size too. The user's own unit, 1, only breaks ties.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import any_lane
from jaxht._jax.reductions import largest, largest_each, smallest
from jaxht._problem.box import is_blocked
from jaxht._problem.problem import Problem
from jaxht._termination.linearisation import Linearisation

MEMORY = 0.1  # of its largest size so far, which a variable keeps as it goes to zero
MOST_INFLATION = 1e3  # of a unit over a known size, since a variable may be weak only here
GUESS_SHARE = 0.1  # of its box and of the largest entry, below which a guess may be noise
NEAR = 10  # units; a violated constraint farther than this shows that the start is too small
WIDEST_BOX = 1e15  # a wider one stands for no bounds
FIRST_ROUNDS = 3  # sizes spread from known variables to their neighbours, and then to the rest
STABLE, STABLE_FUN = 4, 1e3  # changes up to these factors are not worth a tuner's restart
EVEN = 8  # units within this factor of each other leave a tuner as it is


class Scaling(NamedTuple):
    """Each scales with what it measures, so a ratio to it does not depend on the user's units."""

    x: Array  # a move that changes the objective, or some constraint, by about its own unit
    fun: Array
    reach: Array  # the largest size that each variable has had
    steepest: Array  # the largest that the terms of each variable's gradient have been
    constraints: Array  # the sizes of their terms
    first_x: Array
    first_fun: Array  # zero until the first scaling

    @classmethod
    def unknown(cls, problem: Problem) -> "Scaling":
        ones, zeros = jnp.ones_like(problem.box.lower), jnp.zeros_like(problem.box.lower)
        constraints = jnp.ones(problem.is_equality.size, ones.dtype)
        return cls(ones, ones[0], zeros, zeros, constraints, ones, zeros[0])

    @property
    def span(self) -> Array:
        """The longest move that means anything for each variable."""
        return jnp.maximum(self.x, self.reach)

    @property
    def relative_units(self) -> Array:
        """`x` up to a common factor, and all ones unless it is very uneven."""
        is_even = largest(self.x) <= EVEN * smallest(self.x)
        return jnp.where(is_even, 1, self.x / trees.geometric_mean(self.x))

    def size_of(self, x: Array) -> Array:
        """The size of x as one number: its largest entry in units, and at least 1."""
        return largest(jnp.abs(x) / self.x, 1)


def or_default(problem: Problem, sizes: Array) -> Array:
    width = problem.box.upper - problem.box.lower
    return _first_known(sizes, jnp.where(width < WIDEST_BOX, width, 0), 1)


def rescaled(problem: Problem, old: Scaling, at: Linearisation, is_warm: bool = False) -> Scaling:
    x, gradient, width = (
        at.x,
        trees.finite_or_zero(at.gradient),
        problem.box.upper - problem.box.lower,
    )
    slopes = jnp.where(is_blocked(x, gradient, *problem.box), 0, jnp.abs(gradient))
    curvatures, is_first = jnp.abs(at.hessian.diagonal()), old.first_fun == 0
    value = trees.finite_or_zero(jnp.abs(at.value))
    values, jacobian = trees.finite_or_zero(at.constraints), at.jacobian.finite_or_zero()
    violations = jnp.where(problem.is_equality, jnp.abs(values), jnp.maximum(-values, 0))

    def spread(index: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        is_last = ~is_first | (index == FIRST_ROUNDS - 1)
        sizes = jnp.where(is_last, or_default(problem, last[0]), last[0])
        bent = jnp.minimum(sizes, jnp.maximum(jnp.abs(x), _ratio(old.steepest, curvatures)))
        fun_changes = (slopes + curvatures * bent) * bent, jnp.abs(gradient) * sizes
        fun_change, held = largest_each(jnp.where(width > 0, fun_changes[0], 0), fun_changes[1])
        fun = _first_known(fun_change, held, jnp.where(is_last, old.fun, 0))
        if problem.is_constrained:  # dependent constraints can inflate the curvature without limit
            own = jnp.maximum(jnp.maximum(held, old.first_fun), value)
            fun = jnp.where(is_first, fun, jnp.minimum(fun, MOST_INFLATION * own))
        moves = jnp.minimum(_ratio(jnp.sqrt(fun), jnp.sqrt(curvatures)), _ratio(fun, slopes))
        newton, growth = _ratio(slopes, curvatures), jnp.ones_like(fun)
        if problem.is_constrained:
            changes = jacobian.term_sizes(sizes)
            of_constraints = changes + jnp.abs(values)
            of_constraints = _first_known(of_constraints, largest(of_constraints), jnp.inf)
            by_constraints = 1 / jacobian.transposed_term_sizes(1 / of_constraints)
            moves, newton = jnp.minimum(moves, by_constraints), jnp.minimum(newton, by_constraints)
            growth = _growth(violations, changes, largest(sizes))
        most = jnp.where(moves < jnp.inf, jnp.maximum(MOST_INFLATION * sizes, 1), 0)
        units = jnp.maximum(jnp.minimum(moves, most), sizes)
        sizes = _first_known(sizes, jnp.where(newton < jnp.inf, jnp.minimum(newton, width), 0))
        return sizes, growth * units, jnp.where((held == 0) & ~is_first, old.fun, growth * fun)

    known = jnp.maximum(jnp.abs(x), MEMORY * old.reach)
    if problem.is_constrained:
        known = jnp.where(is_first & (known > 0), beyond_noise(known, width), known)
    rounds = jnp.where(any_lane(is_first), FIRST_ROUNDS, 1)
    guess: tuple[Array, ...] = known, known, old.fun
    sizes, units, fun = loops.fori_loop(0, rounds, spread, guess)
    reach = jnp.maximum(old.reach, sizes)
    if is_warm:  # its zeros are rounding errors, not sizes
        reach = jnp.maximum(reach, jnp.where(is_first, MEMORY * units, 0))
    first = units, jnp.maximum(fun, value)
    return Scaling(units, fun, reach, *old[3:5], *trees.select(is_first, first, old[-2:]))


def steadied(new: Scaling, old: Scaling) -> tuple[Scaling, Array]:
    """With the old units of x if they are still good, and whether they are not."""
    ratios = new.x / old.x, new.fun / old.fun
    of_x, of_fun = (jnp.maximum(ratio, 1 / ratio) for ratio in ratios)
    has_changed = (old.first_fun == 0) | (largest(of_x) > STABLE) | (of_fun > STABLE_FUN)
    return new._replace(x=jnp.where(has_changed, new.x, old.x)), has_changed


def beyond_noise(sizes: Array, width: Array) -> Array:
    """A guess is often zero plus noise, and a unit that small would hold the variable in place."""
    plausible = jnp.minimum(GUESS_SHARE * jnp.minimum(width, largest(sizes)), 1)
    return jnp.maximum(sizes, jnp.minimum(plausible, MOST_INFLATION * sizes))


def _growth(violations: Array, changes: Array, size: Array) -> Array:
    """The factor by which the units are too small to reach the violated constraints."""
    far = largest(trees.finite_or_zero(violations / changes) / NEAR, 1)
    # A constraint may be flat only here, as x² is near 0, and then the root is the true distance.
    return jnp.minimum(far, jnp.maximum(jnp.sqrt(far), 1 / size))


def _first_known(*candidates: Array | float) -> Array:
    """Entry by entry, the first that is positive and finite; else the last."""
    *earlier, chosen = candidates
    for candidate in reversed(earlier):
        chosen = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, chosen)
    return jnp.asarray(chosen)


def _ratio(size: Array, rate: Array | float) -> Array:
    """Infinite where either is zero, so that a minimum passes it over."""
    return jnp.where((size > 0) & (rate > 0), size / rate, jnp.inf)
