"""Choosing a scale for each variable, each constraint and the objective.

The sizes of x come first. They give a size to the objective and to each constraint, and a
variable's scale is then the step that changes one of those by as much. A variable at zero takes
that step as its size too. The user's own unit, 1, only breaks ties: for a variable that nothing
gives a size, and for one that is far weaker than its size suggests.

A start that is tiny and changes no derivative is read as zero. One that is far from zero beside the
objective's own scale, as a timestamp is, becomes the origin. Scales are chosen again at every test.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import any_lane, when
from jaxht._jax.reductions import any_of, largest, largest_each, smallest
from jaxht._problem import tuning
from jaxht._problem.box import is_blocked
from jaxht._problem.options import default_tolerances
from jaxht._problem.problem import Problem
from jaxht._termination.equilibration import planning_sizes
from jaxht._termination.linearisation import Linearisation


class Scaling(NamedTuple):
    """Each scales with what it measures, so a ratio to it does not depend on the user's units."""

    x: Array  # a step that changes the objective, or some constraint, by about its own scale
    fun: Array
    largest: Array  # the largest size that each variable has had
    steepest: Array  # the largest that the terms of each variable's gradient have been
    constraints: Array  # the sizes of their terms
    first_x: Array
    first_fun: Array  # zero until the first scaling
    origin: Array  # from which sizes are measured: zero, or the point of the last zoom
    zooms: Array

    @classmethod
    def unknown(cls, problem: Problem) -> "Scaling":
        ones, zeros = jnp.ones_like(problem.box.lower), jnp.zeros_like(problem.box.lower)
        constraints = jnp.ones(problem.is_equality.size, ones.dtype)
        return cls(ones, ones[0], zeros, zeros, constraints, ones, zeros[0], zeros, jnp.int32(0))

    @property
    def span(self) -> Array:
        """The longest step that means anything for each variable."""
        return jnp.maximum(self.x, self.largest)

    @property
    def relative_scale(self) -> Array:
        """`x` up to a common factor, and all ones unless it is very uneven."""
        is_even = largest(self.x) <= tuning.EVEN * smallest(self.x)
        return jnp.where(is_even, 1, self.x / trees.geometric_mean(self.x))

    @property
    def is_unknown(self) -> Array:
        """At the start, and after a zoom."""
        return self.first_fun == 0

    def sizes(self, x: Array) -> Array:
        return jnp.abs(x - self.origin)

    def size_of(self, x: Array) -> Array:
        """The size of x as one number: its largest entry in scales, and at least 1."""
        return largest(self.sizes(x) / self.x, 1)


def or_default(problem: Problem, sizes: Array) -> Array:
    width = problem.box.width
    return _first_known(sizes, jnp.where(width < tuning.INFINITY**0.5, width, 0), 1)


def rescaled(problem: Problem, old: Scaling, at: Linearisation, is_warm: bool = False) -> Scaling:
    x, gradient, width = at.x, trees.finite_or_zero(at.gradient), problem.box.width
    slopes = jnp.where(is_blocked(x, gradient, *problem.box), 0, jnp.abs(gradient))
    curvatures, is_first = jnp.abs(at.hessian.diagonal()), old.is_unknown
    value = trees.finite_or_zero(jnp.abs(at.value))
    values, jacobian = trees.finite_or_zero(at.constraints), at.jacobian.finite_or_zero()
    is_start = is_first & (old.zooms == 0)
    is_zero = is_start & is_negligible(problem, at)
    is_stirred = is_zero & (x != 0) & (curvatures == 0)
    if problem.is_constrained:
        stirred = 2 * jacobian.term_sizes(jnp.where(is_zero, x, 0))
        values = jnp.where(jnp.abs(values) <= stirred, 0, values)
    violations = jnp.where(problem.is_equality, jnp.abs(values), jnp.maximum(-values, 0))

    # A start may be far from zero only by an offset: the objective bends over a far shorter step.
    near = jnp.maximum(jnp.maximum(slopes, jnp.sqrt(value) * jnp.sqrt(curvatures)) / curvatures, 1)
    is_offset = is_start & (tuning.EVEN * near < jnp.abs(x))
    old = old._replace(origin=jnp.where(is_offset, x, old.origin))

    def spread(index: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        is_last = ~is_first | (index == tuning.SCALING_ROUNDS - 1)
        sizes = jnp.where(is_last, or_default(problem, last[0]), last[0])
        # A size that is only a guess counts as far as the gradient has ever been seen to change.
        bent = jnp.minimum(sizes, jnp.maximum(old.sizes(x), _ratio(old.steepest, curvatures)))
        fun_changes = jnp.where(width > 0, (slopes + curvatures * bent) * bent, 0)
        fun_change, held = largest_each(fun_changes, jnp.abs(gradient) * sizes)
        fun = _first_known(fun_change, held, jnp.where(is_last, old.fun, 0))
        if problem.is_constrained:  # dependent constraints can inflate the curvature without limit
            own = jnp.maximum(jnp.maximum(held, old.first_fun), value)
            fun = jnp.where(is_first, fun, jnp.minimum(fun, tuning.MOST_INFLATION * own))
        steps = jnp.minimum(_ratio(jnp.sqrt(fun), jnp.sqrt(curvatures)), _ratio(fun, slopes))
        newton, growth = _ratio(slopes, curvatures), jnp.ones_like(fun)
        if problem.is_constrained:
            changes = jacobian.term_sizes(sizes)
            of_constraints = changes + jnp.abs(values)
            of_constraints = _first_known(of_constraints, largest(of_constraints), jnp.inf)
            by_constraints = 1 / jacobian.transposed_term_sizes(1 / of_constraints)
            if not problem.is_linear:  # x² has a slope at 1e-12, but one that says nothing
                by_constraints = jnp.where(is_stirred & (by_constraints > 1), 1, by_constraints)
            steps, newton = jnp.minimum(steps, by_constraints), jnp.minimum(newton, by_constraints)
            growth = _growth(violations, changes, largest(sizes))
        most = jnp.where(steps < jnp.inf, jnp.maximum(tuning.MOST_INFLATION * sizes, 1), 0)
        scale = jnp.maximum(jnp.minimum(steps, most), sizes)
        sizes = _first_known(sizes, jnp.where(newton < jnp.inf, jnp.minimum(newton, width), 0))
        return sizes, growth * scale, jnp.where((held == 0) & ~is_first, old.fun, growth * fun)

    own = jnp.where(is_offset, near, jnp.where(is_zero, 0, old.sizes(x)))
    known = jnp.maximum(own, tuning.MEMORY * old.largest)
    if problem.is_constrained:
        known = jnp.where(is_start & (known > 0), beyond_noise(known, width), known)
        guess_sizes = functools.partial(planning_sizes, problem, jacobian, x, values)
        guessed = when(is_start & (problem.is_linear or any_of(known == 0)), guess_sizes, known)
        known = jnp.where(is_offset, known, guessed)
    rounds = jnp.where(any_lane(is_first), tuning.SCALING_ROUNDS, 1)
    guess: tuple[Array, ...] = known, known, old.fun
    sizes, scale, fun = loops.fori_loop(0, rounds, spread, guess)
    largest_sizes = jnp.maximum(old.largest, sizes)
    if is_warm:  # its zeros are rounding errors, not sizes
        largest_sizes = jnp.maximum(largest_sizes, jnp.where(is_start, tuning.MEMORY * scale, 0))
    return old._replace(
        x=scale,
        fun=fun,
        largest=largest_sizes,
        first_x=jnp.where(is_start, scale, old.first_x),
        first_fun=jnp.where(is_first, jnp.maximum(fun, value), old.first_fun),
    )


def is_negligible(problem: Problem, at: Linearisation) -> Array:
    """The entries of a start that stand for zero: they are tiny, and tell on no derivative."""
    share, size, slopes = problem.eps**0.5, jnp.abs(at.x), jnp.abs(at.gradient)
    curvatures, is_idle = jnp.abs(at.hessian.diagonal()), slopes * size <= share * jnp.abs(at.value)
    if problem.is_constrained:
        effects = size * at.jacobian.transposed_term_sizes(1 / jnp.abs(at.constraints))
        is_idle = jnp.where(effects > 0, effects <= share, is_idle)
    return (size < share) & jnp.where(curvatures > 0, curvatures * size <= share * slopes, is_idle)


def zoomed(problem: Problem, old: Scaling, x: Array, scale: Array) -> tuple[Scaling, Array]:
    """Sizes that are measured from x, as small as the error that `scale` allow; and if they help.

    Scales from the size of x or from the start are far too coarse for a solution at a timestamp, or
    one that is approached from afar. A solve that stalls in them goes on in these.
    """
    finest = tuning.MOST_INFLATION * problem.eps * jnp.abs(x)  # which leaves the steps some digits
    sizes = jnp.maximum(default_tolerances(problem.eps)[1] * scale, finest)
    new = old._replace(
        largest=jnp.minimum(sizes / tuning.MEMORY, old.largest),
        steepest=jnp.zeros_like(x),
        first_fun=jnp.zeros_like(old.fun),
        origin=x,
        zooms=old.zooms + 1,
    )
    return new, (old.zooms < tuning.ZOOMS) & (largest(tuning.MEMORY * scale / sizes) > 1)


def steadied(new: Scaling, old: Scaling) -> tuple[Scaling, Array]:
    """With the old scale of x if that is still good, and whether it is not."""
    ratios = new.x / old.x, new.fun / old.fun
    of_x, of_fun = (jnp.maximum(ratio, 1 / ratio) for ratio in ratios)
    has_changed = (largest(of_x) > tuning.STABLE) | (of_fun > tuning.MOST_INFLATION)
    has_changed |= old.is_unknown
    return new._replace(x=jnp.where(has_changed, new.x, old.x)), has_changed


def beyond_noise(sizes: Array, width: Array) -> Array:
    """A guess is often zero plus noise, and a scale that small would hold the variable in place."""
    plausible = jnp.minimum(tuning.MEMORY * jnp.minimum(width, largest(sizes)), 1)
    return jnp.maximum(sizes, jnp.minimum(plausible, tuning.MOST_INFLATION * sizes))


def _growth(violations: Array, changes: Array, size: Array) -> Array:
    """The factor by which the scales are too small to reach the violated constraints."""
    far = largest(trees.finite_or_zero(violations / changes) / tuning.FARTHEST, 1)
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
