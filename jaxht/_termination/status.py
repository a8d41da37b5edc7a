"""The one function from a tested point to a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import any_of, largest, sum_of
from jaxht._problem import tuning
from jaxht._problem.result import Status
from jaxht._problem.run import RUNNING, first_status
from jaxht._termination import certificates
from jaxht._termination.rays import is_falling_ray
from jaxht._termination.rounding import huge
from jaxht._termination.rule import TerminationTest
from jaxht._termination.scaling import Scaling, zoomed


class Evidence(NamedTuple):
    """What a method has found out at the point, beyond its derivatives."""

    is_minimum: Array  # it is certified, and the curvature and the probes show no lower point
    failure: Array  # RUNNING, or why the steps can go no further
    has_ray: Array  # along which a linear or quadratic program falls for ever
    is_bottomless: Array | bool = False  # a feasible trial had a value of −∞
    is_infeasible: Array | bool = False  # it is a certified minimum of the violation


def has_falling_ray(test: TerminationTest, step: Array, due: Array) -> Array:
    """Whether it is a linear or quadratic program, and this step or the way to x is such a ray."""
    problem, at = test.problem, test.at
    if not problem.is_quadratic_program or problem.fit:
        return jnp.bool_(False)

    def checked(_: Array) -> Array:
        if problem.fun.program.degree < 2:
            return is_falling_ray(problem, at, step, test.is_feasible)
        # Far out, rounding hides the slope at x. But the way there is a purer ray than any step.
        near = problem.box.clip(jnp.zeros_like(at.x))
        is_far = any_of(problem.eps**tuning.NEGLIGIBLE * jnp.abs(at.x) > test.scaling.first_x)
        there = near, *jax.value_and_grad(problem.fun)(near), at.x - near
        x, value, gradient, way = trees.select(is_far, there, (*at.point, step))
        moved = at._replace(x=x, value=value, gradient=gradient)
        return is_falling_ray(problem, moved, way, test.is_feasible & ~is_far)

    due &= any_of(2 * jnp.abs(step) > jnp.abs(at.x))  # which spares the last steps of a solve
    return when(due, checked, jnp.bool_(False))


def status_of(test: TerminationTest, evidence: Evidence, steps: Array) -> tuple[Array, Scaling]:
    """And the scaling in which to go on: a stall is final only if no zoom is left to try."""
    problem, at, failure = test.problem, test.at, evidence.failure
    has_left = certificates.has_left(problem, at)
    finer, can_zoom = zoomed(problem, test.scaling, at.x, test.errors.scale)
    zooms = (failure == Status.STALLED.value) & can_zoom & test.is_feasible
    status = first_status(
        RUNNING,
        (_is_unbounded(test, evidence, has_left), Status.UNBOUNDED),
        (evidence.is_minimum, Status.SUCCESS),
        (evidence.is_infeasible, Status.INFEASIBLE),
        ((failure != RUNNING) & ~zooms, failure),
        (any_of(has_left & (jnp.abs(at.x) > test.scaling.first_x / problem.eps)), Status.STALLED),
        (steps >= test.options.max_steps, Status.MAX_STEPS),
    )
    return status, trees.select(zooms & (status == RUNNING), finer, test.scaling)


def _is_unbounded(test: TerminationTest, evidence: Evidence, has_left: Array) -> Array:
    """x is feasible, and has a falling ray, or has gone to infinity or into a singular bound.

    There the fall for each factor of e must not have died away, as it does toward a limit.
    """
    problem, at, scaling, dtype = test.problem, test.at, test.scaling, test.at.x.dtype
    if problem.fit:  # a sum of squares has a floor
        return jnp.bool_(False)
    eps = float(jnp.finfo(dtype).eps)
    is_far = jnp.abs(at.x) > jnp.minimum(largest(scaling.first_x) / eps, huge(dtype))
    is_far |= at.value < -(huge(dtype) ** 2)
    falls = jnp.where(has_left & is_far, -at.gradient * at.x, 0)
    is_endless = sum_of(falls) > eps**0.5 * scaling.first_fun
    is_endless |= evidence.has_ray | evidence.is_bottomless
    if problem.has_bounds and not problem.is_quadratic_program:
        # Rounding elsewhere may stop a variable short of its singularity.
        has_ended = evidence.is_minimum | (evidence.failure != RUNNING)
        least = jnp.where(has_ended, eps**tuning.NEGLIGIBLE, eps**2).astype(dtype)
        is_endless |= any_of(test.has_collapsed(least))
    return is_endless & test.is_feasible
