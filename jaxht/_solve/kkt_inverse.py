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


class _Attempt(NamedTuple):
    answer: Answer
    has_converged: Array
    is_definite: Array
    place: Array  # of its shift
    newton: Array  # the step from x to the exact root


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

    gradient = jnp.where(free, jax.grad(problem.lagrangian)(x, *multipliers) - root.bounds, 0)

    def attempt(last: _Attempt) -> _Attempt:
        place = last.place + (~last.is_definite).astype(jnp.int32)
        shifted = system._replace(diagonal=system.diagonal + shifts[place] * metric)
        factors = backend.factorise(shifted._replace(curvature=hessian))
        found = refinement.refined(system, factors, -rhs.step, rhs.multipliers, compliance)
        newton = last.newton
        if not problem.is_quadratic_program:
            newton = factors.respond(gradient, jnp.zeros(hard.row_count, x.dtype), True).step
        return _Attempt(*found, refinement.is_definite(shifted, factors), place, newton)

    def goes_on(last: _Attempt) -> Array:
        return any_lane(~last.is_definite & (last.place < len(SHIFTS)))

    no, zeros = jnp.bool_(False), jax.tree.map(jnp.zeros_like, rhs)
    start = loops.varied_like(_Attempt(zeros, no, no, jnp.int32(-1), zeros.step), (rhs, root))
    answer, has_converged, is_definite, place, newton = loops.while_loop(goes_on, attempt, start)

    # Along a line of solutions the steps need not converge, but what is left of `rhs` must.
    rows, (step, y) = eq.above(ineq), answer
    bent = curvature(step)
    left = jnp.where(free, bent + barrier.step * step - rhs.step - rows.transposed_times(y), 0)
    bends = hessian.term_sizes(step)
    terms = bends + rows.transposed_term_sizes(y)
    worst, terms, size, error = (
        trees.max_abs(jnp.where(free, each * scale, 0))
        for each in (left, terms, rhs.step, gradient)
    )
    moved = trees.max_abs(trees.finite_or_zero(rhs.multipliers / rows.row_norms(scale)))
    size, error = size + root.fun_scale * moved, tuning.FAR * error / root.fun_scale
    allowed = eps**tuning.NEGLIGIBLE * (terms + size)
    if not problem.is_quadratic_program:  # the error in x tilts the null space
        allowed += error * size
    is_in_range = worst <= jnp.minimum(allowed, eps**refinement.ACCEPTED * size)
    # A small share outside the range would still make up most of the step.
    work = jnp.abs(step @ rhs.step) + jnp.abs(y @ rhs.multipliers) + size**2 / root.fun_scale
    is_in_range &= jnp.abs(step @ left) <= eps**refinement.ACCEPTED * work
    is_sound = is_definite & ((has_converged & (place == 0)) | is_in_range)
    if not problem.is_quadratic_program:
        # Beside a bent valley, the error in x leaves a curvature that Newton's step takes away.
        nearer = problem.curvature(problem.box.clip(x + newton), *multipliers)(step)
        is_sound &= (size >= error * terms) | (2 * jnp.abs(step @ (nearer - bent)) <= work)
        is_sound &= tuning.FEW_ULPS * eps * (jnp.abs(step) @ bends) <= work
    answer = refinement.spoilt_unless(is_sound, answer)
    meets_rows = refinement.meets_rows(system, answer.step, rhs.multipliers[: hard.row_count])
    return Solved(answer, meets_rows)
