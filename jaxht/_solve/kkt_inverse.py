"""Solves with the KKT matrix ∇²L at a root, which are right or NaN.

Where x is not unique the matrix is singular. A right side in its range still has solutions, and
proximal steps (Rockafellar, 1976) find one: the factors have a small shift, and refinement is
against the matrix itself. In reverse mode the right side is the gradient of a function of x, and it
is in the range just if that function is the same at all of the solutions.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import any_lane
from jaxht._kkt import refinement
from jaxht._kkt.choice import choose_backend
from jaxht._kkt.interface import Answer, System
from jaxht._problem import tuning
from jaxht._problem.problem import Problem
from jaxht._solve.root import Root

# As powers of eps, times the diagonal. The first clears rounding, and the last the curvature that
# the error in x leaves along a bent valley.
SHIFTS = 3 / 4, 1 / 2, 1 / 3


class Solved(NamedTuple):
    answer: Answer
    meets_rows: Array  # a change that makes redundant constraints disagree has no derivative


def solve(problem: Problem, root: Root, rhs: Answer) -> Solved:
    """NaN unless x is a local minimiser, and `rhs` is in the range."""
    if problem.sparsity and problem.sparsity.hessian is None:
        problem = dataclasses.replace(problem, sparsity=None)
    backend, x, count, eps = choose_backend(problem), root.x, problem.eq.size, problem.eps
    multipliers = jnp.split(root.y, [count])
    curvature = problem.curvature(x, *multipliers)
    hessian = backend.hessian(curvature, root.scale)
    barrier = Answer(jnp.zeros_like(x), jnp.zeros_like(root.y))
    if problem.smoothing:  # whose terms each have one variable, so one product gives the diagonal
        ones = Answer(jnp.ones_like(x), jnp.ones_like(root.y))
        barrier = jax.jvp(
            lambda at: root.barrier_gradient(problem, at), (Answer(x, root.y),), (ones,)
        )[1]

    # An entry of 1e-20 under x log x is that much stiffer, and no tangent may mix it in unscaled.
    own = hessian.diagonal()
    scale = jnp.fmin(root.scale, jnp.sqrt(root.fun_scale / (jnp.abs(own) + barrier.step)))
    eq, ineq = (backend.jacobian(part, x) for part in (problem.eq, problem.ineq))
    free, ineq = root.side == 0, ineq.with_rows(root.active[count:])
    hard = eq if problem.smoothing else eq.above(ineq)
    space = backend.tangent_space(hard, free, scale)
    system, compliance = System.without_soft_rows(space, curvature, barrier.step), None
    if problem.smoothing:
        compliance, y = -barrier.multipliers[count:], multipliers[1]
        # A row that is not smoothed is held by a heavy weight, whose error refinement takes out.
        gaps = jnp.where(compliance > 0, compliance * y, eps**0.5 * ineq.row_norms(scale))
        system = system._replace(
            soft=ineq.with_columns(free), weights=trees.finite_or_zero(y / gaps)
        )
    metric = jnp.where(own > 0, own, root.fun_scale / root.scale / root.scale)
    shifts = jnp.asarray(
        [0, *(float(jnp.finfo(x.dtype).eps) ** power for power in SHIFTS)], x.dtype
    )

    def attempt(last: tuple[Answer, Array, Array, Array]) -> tuple[Answer, Array, Array, Array]:
        place = last[3] + (~last[2]).astype(jnp.int32)
        shifted = system._replace(diagonal=system.diagonal + shifts[place] * metric)
        factors = backend.factorise(shifted._replace(curvature=hessian))
        found = refinement.refined(system, factors, -rhs.step, rhs.multipliers, compliance)
        return *found, refinement.is_definite(shifted, factors), place

    def goes_on(last: tuple[Answer, Array, Array, Array]) -> Array:
        return any_lane(~last[2] & (last[3] < len(SHIFTS)))

    first = jax.tree.map(jnp.zeros_like, rhs), jnp.bool_(False)
    start = loops.varied_like((*first, jnp.bool_(False), jnp.int32(-1)), (rhs, root))
    answer, has_converged, is_definite, place = loops.while_loop(goes_on, attempt, start)

    # Along a line of solutions the steps need not converge, but what is left of `rhs` must.
    rows = eq.above(ineq)
    left = curvature(answer.step) + barrier.step * answer.step - rhs.step
    left -= rows.transposed_times(answer.multipliers)
    terms = hessian.term_sizes(answer.step) + rows.transposed_term_sizes(answer.multipliers)
    gradient = jax.grad(problem.lagrangian)(x, *multipliers) - root.bounds
    left, terms, size, error = (
        trees.max_abs(jnp.where(free, each * scale, 0))
        for each in (left, terms, rhs.step, gradient)
    )
    moved = trees.max_abs(trees.finite_or_zero(rhs.multipliers / rows.row_norms(scale)))
    size += root.fun_scale * moved
    allowed = eps**tuning.NEGLIGIBLE * (terms + size)
    if not problem.is_quadratic_program:  # the error in x tilts the null space
        allowed += tuning.FAR * error / root.fun_scale * size
    is_in_range = left <= jnp.minimum(allowed, eps**refinement.ACCEPTED * size)
    answer = refinement.spoilt_unless(
        is_definite & ((has_converged & (place == 0)) | is_in_range), answer
    )
    meets_rows = refinement.meets_rows(system, answer.step, rhs.multipliers[: hard.row_count])
    return Solved(answer, meets_rows)
