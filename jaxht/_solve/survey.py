"""Choosing the units of variables, rows and objective, from what can be seen at one point.

The sizes that are known come first: those of x, or for a variable at zero, how far the functions
pull it. They give a size to the objective and to each row. A variable's unit is then the move that
changes one of those by as much. The user's own unit, 1, only breaks ties.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.reductions import any_of, largest, smallest
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem.box import is_blocked
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Point, Problem
from jaxht._problem.units import Units
from jaxht._solve.curvatures import Curvature

MEMORY = 1e-3  # of its largest size so far, which a variable keeps as it goes to zero
PAPER_MEMORY = 0.1  # more for the paper's tuner, which pays as much for its last digit as its first
CLEAR_OF_ZERO = 100  # tolerances
MOST_INFLATION = 1e3  # of a unit over a known size, since a variable may be weak only here
GUESS_SHARE = 0.1  # of its box and of the largest entry, below which a guess may be noise
NEAR = 10  # units; a violated row farther than this shows that the start is too small to go by
WIDEST_BOX = 1e15  # a wider one stands for no bounds
FINEST = 8  # in eps of x, the accuracy that even a narrow box can ask for
EVEN = 8  # units within this factor of each other leave a tuner as it is
STABLE, STABLE_FUN = 4, 1e3  # changes up to these factors are not worth a method's restart


class Site(NamedTuple):
    """A point, and the first derivatives of everything there."""

    point: Point
    residual: Array  # the Lagrangian's gradient
    rows: Array
    jacobian: Jacobian

    @classmethod
    def at(cls, problem: Problem, point: Point, multipliers: Array) -> "Site":
        x, backend = point.x, choose_backend(problem)
        jacobian = Jacobian.empty(x)
        if problem.is_constrained:
            jacobian = backend.jacobian(problem.eq, x).above(backend.jacobian(problem.ineq, x))
        jacobian, gradient = jacobian.finite_or_zero(), trees.finite_or_zero(point.gradient)
        residual = gradient - jacobian.transposed_times(multipliers)
        rows = trees.finite_or_zero(problem.rows(x))
        return cls(point._replace(gradient=gradient), residual, rows, jacobian)


def known_sizes(x: Array, old: Units, minds_units: bool = True) -> Array:
    return jnp.maximum(jnp.abs(x), (MEMORY if minds_units else PAPER_MEMORY) * old.reach)


def or_default(problem: Problem, sizes: Array) -> Array:
    width = problem.box.upper - problem.box.lower
    return _first_known(sizes, jnp.where(width < WIDEST_BOX, width, 0), 1)


def choose_units(
    problem: Problem, site: Site, curvature: Curvature, old: Units, options: Options
) -> Units:
    minds_units, is_first = options.minds_units, ~any_of(old.reach > 0)
    x, gradient, diagonal = site.point.x, site.point.gradient, curvature.diagonal
    slopes = jnp.where(is_blocked(x, gradient, *problem.box), 0, jnp.abs(gradient))
    width = problem.box.upper - problem.box.lower
    pulls = jnp.minimum(_ratio(slopes, diagonal), _moves_for(site.jacobian, jnp.abs(site.rows)))
    known = _first_known(
        known_sizes(x, old, minds_units), jnp.where(pulls < jnp.inf, jnp.minimum(pulls, width), 0)
    )
    inferred = _first_known(known, _moves_for(site.jacobian, _row_sizes(site, known)))
    if problem.is_constrained and minds_units:
        inferred = jnp.where(is_first, _beyond_noise(inferred, width), inferred)

    # Memory is for variables that have gone to zero. One that has stopped short of it has a size.
    is_clear = jnp.abs(x) > CLEAR_OF_ZERO * default_tolerances(problem.eps)[0] * known
    present = jnp.where(is_clear & minds_units, jnp.abs(x), known)

    def energy(sizes: Array) -> Array:
        return largest(jnp.where(width > 0, (slopes + diagonal * sizes) * sizes, 0))

    held = trees.max_abs(gradient * or_default(problem, inferred))
    fun = _first_known(energy(present), energy(or_default(problem, inferred)), held, old.fun)
    by_fun = jnp.minimum(_ratio(jnp.sqrt(fun), jnp.sqrt(diagonal)), _ratio(fun, slopes))
    moves = jnp.minimum(by_fun, _moves_for(site.jacobian, _row_sizes(site, inferred)))
    most = jnp.where(inferred > 0, jnp.maximum(MOST_INFLATION * inferred, 1), jnp.inf)
    moves = _first_known(jnp.where(moves < jnp.inf, jnp.minimum(moves, most), 0), inferred)
    moves = jnp.maximum(or_default(problem, moves), present)
    if problem.is_constrained:
        growth = _growth(problem, site, moves)
        moves, fun = growth * moves, growth * fun

    reach = jnp.maximum(old.reach, known)
    if options.multipliers is not None:  # a warm start's zeros are rounding errors, not sizes
        reach = jnp.maximum(reach, jnp.where(is_first, MEMORY * moves, 0))
    lengths = _lengths(problem, site, diagonal, moves, reach)
    rows = _first_known(_row_sizes(site, lengths), 1) if problem.is_constrained else old.rows
    stiffness = curvature.stiffness(lengths)
    return Units(moves, fun, _stretch(moves), lengths, stiffness, rows, old.row_noise, reach)


def steadied(new: Units, old: Units, is_first: Array) -> tuple[Units, Array]:
    """Keep the methods' part of the old units if it is still good, and say whether it is not."""

    def differs(new: Array, old: Array, factor: float) -> Array:
        return any_of((new > factor * old) | (old > factor * new))

    has_changed = is_first | differs(new.x, old.x, STABLE) | differs(new.fun, old.fun, STABLE_FUN)
    kept = new._replace(x=old.x, stretch=old.stretch)
    return trees.select(has_changed, new, kept), has_changed


def _beyond_noise(sizes: Array, width: Array) -> Array:
    """A guess is often zero plus noise, and a unit that small would hold the variable in place."""
    plausible = jnp.minimum(GUESS_SHARE * jnp.minimum(width, largest(sizes)), 1)
    return jnp.maximum(sizes, jnp.minimum(plausible, MOST_INFLATION * sizes))


def _first_known(*candidates: Array | float) -> Array:
    """Entry by entry, the first that is positive and finite; else the last."""
    *earlier, chosen = candidates
    for candidate in reversed(earlier):
        chosen = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, chosen)
    return trees.finite_or_zero(chosen)


def _ratio(size: Array, rate: Array) -> Array:
    """Infinite where either is zero, so that a minimum passes it over."""
    return jnp.where((size > 0) & (rate > 0), size / rate, jnp.inf)


def _row_sizes(site: Site, sizes: Array) -> Array:
    return site.jacobian.row_norms(sizes) + jnp.abs(site.rows)


def _moves_for(jacobian: Jacobian, changes: Array) -> Array | float:
    """How far each variable can move before it changes a row by as much as this."""
    if not changes.size:
        return jnp.inf
    return 1 / jacobian.column_norms(jnp.where(changes > 0, 1 / changes, 0))


def _growth(problem: Problem, site: Site, moves: Array) -> Array:
    """The factor by which the units are too small to reach the violated rows."""
    is_violated = (jnp.arange(site.rows.size) < problem.eq.size) | (site.rows < 0)
    distances = trees.finite_or_zero(jnp.abs(site.rows) / site.jacobian.row_norms(moves))
    far = jnp.maximum(largest(jnp.where(is_violated, distances, 0), 0) / NEAR, 1)
    # A row may be flat only here, as x² is near 0, and then the root is the true distance.
    return jnp.minimum(far, jnp.maximum(jnp.sqrt(far), 1 / largest(moves)))


def _lengths(problem: Problem, site: Site, diagonal: Array, moves: Array, reach: Array) -> Array:
    """A variable's size; near zero, how far it has been or would go if it were released."""
    size, width = jnp.abs(site.point.x), problem.box.upper - problem.box.lower
    force = jnp.maximum(jnp.abs(site.point.gradient), jnp.abs(site.residual))
    released = jnp.where(diagonal > 0, force / diagonal, jnp.inf)
    lengths = jnp.maximum(size, jnp.minimum(moves, jnp.maximum(reach, released)))
    finest = FINEST * problem.eps / default_tolerances(problem.eps)[0] * size
    return _first_known(jnp.maximum(jnp.minimum(lengths, width), jnp.minimum(finest, size)), moves)


def _stretch(moves: Array) -> Array:
    is_even = largest(moves) <= EVEN * smallest(moves)
    return jnp.where(is_even, 1, moves / trees.geometric_mean(moves))
