"""Whole solves that are accurate or NaN, on any back end.

Factors can be spoilt by rounding, and a Krylov solve can stop before it meets a weak direction. So
both are checked here against products with the system itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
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
    rhs = jnp.where(system.space.free, generic_vector(system.diagonal) / system.space.lengths, 0)
    move = factors.solve(rhs)
    predicted = -rhs @ move
    slack = float(jnp.finfo(move.dtype).eps) ** AGREEMENT * predicted
    return jnp.abs(move @ system.times(move) - predicted) <= slack


class _Refinement(NamedTuple):
    move: Array
    multipliers: Array
    correction: Array
    is_contracting: Array
    rounds: Array


def solve(system: System, factors: Factors, gradient: Array, residual: Array) -> Answer:
    """The v and y for g = `gradient` and r = `residual`, by iterative refinement."""
    space, eps = system.space, float(jnp.finfo(gradient.dtype).eps)
    gradient, lengths = jnp.where(space.free, gradient, 0), space.lengths
    # Where the multipliers take up the whole gradient, v is zero and cannot measure its own error.
    stiffness = trees.max_abs(
        lengths * system.times(jnp.where(space.free, lengths * generic_vector(gradient), 0))
    )
    least = jnp.where(stiffness > 0, trees.max_abs(lengths * gradient) / stiffness, 0)

    def is_within(state: _Refinement, exponent: float) -> Array:
        return state.correction <= eps**exponent * jnp.maximum(
            trees.max_abs(state.move / lengths), least
        )

    def refine(state: _Refinement) -> _Refinement:
        rhs = gradient + system.times(state.move) - space.rows.transposed_times(state.multipliers)
        step = factors.respond(rhs, residual + space.rows.times(state.move))
        size = trees.max_abs(step.move / lengths)
        is_contracting = (size < state.correction / 2) | (state.rounds == 1)
        return _Refinement(
            state.move + step.move,
            state.multipliers + step.multipliers,
            size,
            is_contracting,
            state.rounds + 1,
        )

    def goes_on(state: _Refinement) -> Array:
        is_rough = (state.rounds < 2) | ~is_within(state, AIMED)
        return is_rough & state.is_contracting & (state.rounds < ROUNDS)

    unknown = jnp.full_like(stiffness, jnp.inf)
    start = _Refinement(
        jnp.zeros_like(gradient), jnp.zeros_like(residual), unknown, jnp.bool_(True), jnp.int32(0)
    )
    done = loops.while_loop(goes_on, refine, start)
    answer = Answer(done.move, done.multipliers)
    return spoilt_unless(is_within(done, ACCEPTED), answer)


def meets_rows(system: System, move: Array, residual: Array) -> Array:
    """Whether Ev + r = 0 in the redundant rows too, as it does only if r is consistent."""
    rows, eps = system.space.rows, float(jnp.finfo(move.dtype).eps)
    lengths = system.space.lengths
    size = rows.row_norms(lengths) * trees.max_abs(move / lengths) + jnp.abs(residual)
    is_met = jnp.abs(rows.times(move) + residual) <= eps**AGREEMENT * size
    return all_of(is_met | system.space.is_independent)


def spoilt_unless(is_sound: Array, answer: Answer) -> Answer:
    return Answer(*(jnp.where(is_sound, part, jnp.nan) for part in answer))
