"""Whole solves that are accurate or NaN, on any back end.

Factors can be spoilt by rounding, and a Krylov solve can stop before it meets a weak direction. So
both are checked here against products with the system itself.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.indexing import concatenate
from jaxht._jax.lanes import any_lane
from jaxht._jax.reductions import all_of
from jaxht._kkt.interface import Answer, Factors, System
from jaxht._linalg.krylov import generic_vector

# As powers of eps, the last correction's share of the solution: aimed at, and accepted. In float64
# they are 1e-8 and 6e-6, like the tolerances of a solve.
AIMED, ACCEPTED = 1 / 2, 1 / 3
ROUNDS = 10  # each must halve the correction, and nearly always gains several digits
# Likewise, how far factors and system may disagree on a curvature. Rounding errors differ by O(1).
AGREEMENT = 1 / 4


def is_definite(system: System, factors: Factors) -> Array:
    """Whether the matrix is positive definite on the tangent space, by more than rounding.

    The solution for a generic right side lies along the weakest directions. If their curvature is
    only rounding error, the system and its factors disagree on it.
    """
    rhs = jnp.where(system.space.free, generic_vector(system.diagonal) / system.space.scale, 0)
    step = factors.solve(rhs)
    predicted = -rhs @ step
    slack = float(jnp.finfo(step.dtype).eps) ** AGREEMENT * predicted
    return jnp.abs(step @ system.times(step) - predicted) <= slack


def refine(
    correction: Callable[[Array, Array], Array],
    zero: Array,
    share: Callable[[Array, Array], Array],
    aim: Array | float,
    due: Array,
) -> tuple[Array, Array]:
    """Add `correction(x, rounds)` to x until its `share(correction, x)` meets the aim or no longer
    halves. Returns x and that share."""

    def one_round(last: tuple[Array, ...]) -> tuple[Array, ...]:
        x, old, goes_on, rounds = last
        change = correction(x, rounds)
        new = jnp.where(rounds == 0, 1, share(change, x + change))
        is_useful = (new > aim) & ((new < old / 2) | (rounds < 2))
        x, new = trees.select(goes_on, (x + change, new), (x, old))
        return x, new, goes_on & is_useful, rounds + 1

    start: tuple[Array, ...] = zero, jnp.ones_like(zero[0]), due, jnp.int32(0)
    done = loops.while_loop(lambda last: any_lane(last[2]) & (last[3] < ROUNDS), one_round, start)
    return done[0], done[1]


def refined(
    system: System,
    factors: Factors,
    gradient: Array,
    residual: Array,
    regularisation: Array | None = None,
) -> tuple[Answer, Array]:
    """The v and y for g = `gradient` and r = `residual`, and whether they have converged.

    Given a `regularisation` R of the soft rows, r and y have entries for those too, which solve
    Cv + r + Ry = 0. The weights need then only be about 1/R.
    """
    space, eps, size = system.space, float(jnp.finfo(gradient.dtype).eps), gradient.size
    gradient, scale = jnp.where(space.free, gradient, 0), space.scale
    count = space.rows.row_count
    # Where the multipliers take up the whole gradient, v is zero and cannot measure its own error.
    generic = jnp.where(space.free, scale * generic_vector(gradient), 0)
    stiffness = trees.max_abs(scale * system.times(generic))
    least = jnp.where(stiffness > 0, trees.max_abs(scale * gradient) / stiffness, 0)

    def correction(both: Array, _: Array) -> Array:
        step, y, of_soft = jnp.split(both, [size, size + count])
        left, rhs = residual[:count] + space.rows.times(step), -space.rows.transposed_times(y)
        if regularisation is None:
            return concatenate(factors.respond(gradient + system.times(step) + rhs, left)[:2])
        pull = residual[count:] + system.soft.times(step) + regularisation * of_soft
        pull *= system.weights
        rhs += gradient + system.diagonal * step + system.curvature(step)
        rhs += system.soft.transposed_times(pull - of_soft)
        found = factors.respond(jnp.where(space.free, rhs, 0), left)
        return concatenate([found.step, found.multipliers, -(found.soft_multipliers + pull)])

    def share(change: Array, both: Array) -> Array:
        moved, whole = (trees.max_abs(each[:size] / scale) for each in (change, both))
        return jnp.where(moved == 0, 0, moved / jnp.maximum(whole, least))

    zero = jnp.zeros_like(concatenate([gradient, residual]))
    both, error = refine(correction, zero, share, eps**AIMED, jnp.bool_(True))
    return Answer(both[:size], both[size:]), error <= eps**ACCEPTED


def meets_rows(system: System, step: Array, residual: Array) -> Array:
    """Whether Ev + r = 0 in the redundant rows too, as it does only if r is consistent."""
    rows, eps = system.space.rows, float(jnp.finfo(step.dtype).eps)
    scale = system.space.scale
    size = rows.row_norms(scale) * trees.max_abs(step / scale) + jnp.abs(residual)
    is_met = jnp.abs(rows.times(step) + residual) <= eps**AGREEMENT * size
    return all_of(is_met | system.space.is_independent)


def spoilt_unless(is_sound: Array, answer: Answer) -> Answer:
    return Answer(*(jnp.where(is_sound, part, jnp.nan) for part in answer))
