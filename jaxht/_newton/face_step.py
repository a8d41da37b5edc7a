"""Second-order steps on the face of the box that the tuner has found, and probes from its end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._jax.groups import in_groups
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, sum_of
from jaxht._kkt.hessians import DenseHessian, on_face
from jaxht._kkt.interface import Backend
from jaxht._linalg import krylov
from jaxht._linalg.lapack import TINY, eigh
from jaxht._newton.active_set import active_set_step
from jaxht._problem.box import is_blocked
from jaxht._problem.problem import Point
from jaxht._termination.rule import (
    LOST_CURVATURE,
    SADDLE_PRODUCTS,
    SADDLE_REDUCTION,
    TerminationTest,
    probe_count,
    probe_length,
)
from jaxht._tuner.accelerated import rise

TRIES = 12  # the damping has then grown by 2**78, or the step shrunk by 4**12
ARMIJO = 1e-4  # the usual share of the predicted fall
FIRST_DAMPING = 1e-6  # of the diagonal: nearly Newton's step, yet regular
# As in a trust region: the fall over its prediction, and what that does to the damping.
GOOD, FAIR = 0.75, 0.25
AFTER_GOOD, AFTER_FAIR, AFTER_POOR = 0.1, 0.5, 2.0
CG_REDUCTION = 1e-2  # of the residual, since the face may still change
CG_LIMIT = 500  # beyond it, the face is better identified again
SHORTENING = 0.25


class Search(NamedTuple):
    point: Point
    damping: Array
    is_accepted: Array
    is_settled: Array  # the start is stationary, and Newton's step shows no lower point
    is_over: Array
    probe: Array  # a direction of doubtful curvature, once it is settled
    curvature: Array  # along it
    tries: Array  # of Newton's step, or then of the probe
    evaluations: Array
    hessian_products: Array


# Takes the search so far and whether this lane is due. Returns it, and a point to try or NaN.
Proposer = Callable[[Search, Array], tuple[Search, Array]]


def search(
    test: TerminationTest,
    backend: Backend,
    damping: Array,
    is_stationary: Array,
    has_stalled: Array,
    due: Array,
) -> Search:
    """Try second-order steps until one descends. From a settled point, try probes instead."""
    problem, (x, value, gradient, *_) = test.problem, test.at
    point, no, none = Point(x, value, gradient), jnp.bool_(False), jnp.int32(0)
    start = Search(
        point,
        damping,
        no,
        no,
        ~due,
        jnp.zeros_like(x),
        jnp.full_like(value, jnp.inf),
        none,
        none,
        none,
    )
    start, propose = (_direct if backend.is_direct else _truncated)(
        test, start, is_stationary, has_stalled
    )

    def attempt(last: Search) -> Search:
        last, target = propose(last, ~last.is_over)
        length = probe_length(last.tries, x.dtype)
        probed = problem.box.clip(x + length * last.probe)
        target = jnp.where(last.is_settled, probed, target)
        is_usable = all_of(jnp.isfinite(target)) & ~last.is_over
        trial = when(is_usable, lambda _: problem.evaluate(jnp.where(is_usable, target, x)), point)
        fall, slope = -rise(point, trial, problem.eps), sum_of(gradient * (trial.x - x))
        descends = jnp.where(
            last.is_settled,
            test.is_lower(trial.value - value, length),
            fall > jnp.maximum(-ARMIJO * slope, 0),
        )
        is_accepted = is_usable & trial.is_finite & descends
        damping = last.damping
        if backend.is_direct:
            move = trial.x - x
            damping = _next_damping(
                last, is_accepted, fall / -(slope + move @ test.at.hessian(move) / 2)
            )
        return last._replace(
            point=trees.select(is_accepted, trial, point),
            damping=damping,
            is_accepted=is_accepted,
            is_over=last.is_over
            | is_accepted
            | (
                last.tries + 1
                >= jnp.where(
                    last.is_settled,
                    probe_count(last.curvature),
                    TRIES + is_stationary.astype(jnp.int32),
                )
            ),
            tries=last.tries + 1,
            evaluations=last.evaluations + is_usable.astype(jnp.int32),
        )

    return loops.while_loop(lambda last: ~last.is_over, attempt, start)


def _next_damping(last: Search, is_accepted: Array, quality: Array) -> Array:
    dtype = last.damping.dtype
    factor = jnp.where(
        quality > GOOD, AFTER_GOOD, jnp.where(quality > FAIR, AFTER_FAIR, AFTER_POOR)
    )
    growth = 2.0 ** (last.tries + 1).astype(dtype)
    damping = last.damping * jnp.where(is_accepted, factor.astype(dtype), growth)
    return jnp.clip(
        damping,
        float(jnp.finfo(dtype).eps),
        jnp.where(last.is_settled, FIRST_DAMPING, jnp.inf).astype(dtype),
    )


def _direct(
    test: TerminationTest, start: Search, is_stationary: Array, has_stalled: Array
) -> tuple[Search, Proposer]:
    """Newton's step, damped in proportion to the Hessian's diagonal.

    At a stationary point the first try has the least clear curvature taken away instead. If it can
    still be factorised, that one try shows both that the curvature is clear and how far x may be.
    """
    problem, scaling, at = test.problem, test.scaling, test.at
    hessian: Any = at.hessian
    x, gradient, blocked = at.x, at.gradient, is_blocked(at.x, at.gradient, *problem.box)
    # Where there is no curvature, a damping of 1 moves a coordinate by about its own size.
    metric = jnp.maximum(
        jnp.abs(hessian.diagonal()), jnp.abs(gradient) / jnp.maximum(jnp.abs(x), scaling.x)
    )
    metric = jnp.where(metric > 0, metric, scaling.fun / scaling.x / scaling.x)
    least_clear = test.least_clear / scaling.span / scaling.span

    def propose(last: Search, due: Array) -> tuple[Search, Array]:
        is_check, solves = is_stationary & (last.tries == 0), due & ~last.is_settled
        shift = jnp.where(is_check, -least_clear, last.damping * metric)

        def solve(held: Array, move: Array) -> tuple[Array, Array]:
            shifted = DenseHessian(hessian.matrix + jnp.diag(shift))
            move -= shifted.solve_on_face(held, gradient + hessian(move))
            return move, gradient + hessian(move) + shift * move

        def stepped(x: Array, due: Array) -> Array:
            return active_set_step(solve, x, blocked, problem.box, due)

        # LAPACK takes one lane at a time anyway, so each takes only the rounds that it needs.
        target = in_groups(stepped, x, solves, lanes=1) if x.size > TINY else stepped(x, solves)
        move = target - x
        settles = (
            solves
            & is_stationary
            & (last.evaluations == 0)
            & test.is_settled(move, -sum_of(gradient * move), has_stalled)
        )
        probe, curvature = when(
            settles & ~is_check, lambda _: doubtful_direction(test), (last.probe, last.curvature)
        )
        return last._replace(
            is_settled=last.is_settled | settles,
            is_over=last.is_over | (settles & is_check),
            probe=probe,
            curvature=curvature,
            tries=jnp.where(settles, 0, last.tries),
        ), target

    # What is left of the damping would hide how far Newton's step has to go.
    least = jnp.full_like(start.damping, problem.eps)
    return start._replace(damping=jnp.where(is_stationary, least, start.damping)), propose


def doubtful_direction(test: TerminationTest) -> tuple[Array, Array]:
    """Of the most negative curvature; or a mix of all those that are about zero."""
    hessian: Any = test.at.hessian
    span, held = test.scaling.span, test.errors.side != 0
    scaled = span[:, None] * hessian.matrix * span[None, :] / test.least_clear
    values, vectors = eigh(on_face(scaled, held))  # a held variable counts as just clear
    is_weakest = values <= values[0] + LOST_CURVATURE * test.problem.eps * jnp.abs(values[-1])
    move = jnp.where(held, 0, vectors @ jnp.where(is_weakest, krylov.generic_vector(values), 0))
    return trees.finite_or_zero(span * move / trees.max_abs(move)), values[0] * test.least_clear


def _truncated(
    test: TerminationTest, start: Search, is_stationary: Array, has_stalled: Array
) -> tuple[Search, Proposer]:
    """Truncated conjugate gradients on the free coordinates, for a search on the clipped ray.

    At a stationary point they get a generic right side. As Lanczos's method, they then stop at a
    negative curvature, or end up along the weakest one.
    """
    problem, scaling, (x, _, gradient, *_) = test.problem, test.scaling, test.at
    scales = test.at.hessian.diagonal()
    scales = jnp.where(scales > 0, scales, scaling.fun / scaling.x / scaling.x)
    # The tuner nears a bound without landing on it, so a coordinate that a short gradient step
    # would take there counts as on it.
    stepped = problem.box.clip(x - gradient / scales)
    held = is_blocked(stepped, gradient, *problem.box)
    weights = jnp.where(held, 0, lax.rsqrt(scales))
    rhs = jnp.where(is_stationary & ~held, krylov.generic_vector(x), -weights * gradient)
    limit = jnp.where(start.is_over, 0, jnp.where(is_stationary, SADDLE_PRODUCTS, CG_LIMIT))
    reduction = jnp.where(is_stationary, SADDLE_REDUCTION, CG_REDUCTION).astype(x.dtype)
    found = krylov.conjugate_gradients(
        lambda v: weights * test.at.hessian(weights * v), rhs, reduction, limit, flat=problem.eps
    )
    # Without curvature to end it, a move is of the order of x itself.
    reach, onward = scaling.size_of(x), weights * found.direction
    onward = jnp.where(found.is_convex, 0, reach / trees.max_abs(onward / scaling.x) * onward)
    probe = jnp.where(found.is_convex, weights * found.solution, onward)
    probe = trees.finite_or_zero(probe / trees.max_abs(probe / scaling.span))
    move = jnp.where(held, stepped - x, weights * found.solution + onward)

    def propose(last: Search, due: Array) -> tuple[Search, Array]:
        return last, problem.box.clip(x + SHORTENING ** last.tries.astype(x.dtype) * move)

    is_settled = is_stationary & ~start.is_over
    start = start._replace(curvature=jnp.where(found.is_convex, start.curvature, -test.least_clear))
    return start._replace(
        is_settled=is_settled, probe=probe, hessian_products=found.products
    ), propose
