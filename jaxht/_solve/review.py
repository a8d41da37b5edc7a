"""The pause between runs of steps: choose the units again, judge the point, and end or go on.

A solve is reviewed at its start, when it seems to be over, and when it has moved far. So every
verdict is given in units that were chosen at the point that is returned.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import any_lane, when
from jaxht._jax.reductions import any_of, largest
from jaxht._problem.box import has_interior
from jaxht._problem.iterate import RUNNING, Evidence, Iterate, Method
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Problem
from jaxht._problem.result import Status
from jaxht._problem.units import Units
from jaxht._solve import curvatures, survey
from jaxht._solve.curvatures import Curvature
from jaxht._solve.noise import PLACES, noise_of, sampled
from jaxht._solve.progress import Progress
from jaxht._solve.run import UNREVIEWED, Run
from jaxht._solve.verdict import Horizon, Judge
from jaxht._tuner.accelerated import VALUE_ROUNDING

FAR = 256  # x has moved far when its size in units has changed by this factor
LONG_PURSUIT = 512  # steps, after which a perfect fit is not followed along its flat valleys
FIRST_CHECK = 128  # a long solve is reviewed after this many steps, and each time they double


def extent_of(x: Array, units: Units) -> Array:
    return largest(survey.known_sizes(x, units) / units.x)


def is_late(run: Run) -> Array:
    return run.steps >= jnp.maximum(2 * run.reviewed_at, FIRST_CHECK)


def has_moved_far(run: Run) -> Array:
    extent = extent_of(run.iterate.point.x, run.units)
    return (extent > FAR * jnp.maximum(run.extent, 1)) | (FAR * extent < run.extent)


def review(problem: Problem, options: Options, method: Method, run: Run, due: Array) -> Run:
    is_first, before = run.reviewed_at == UNREVIEWED, run.iterate
    judge = Judge(problem, options, run.units, before, method.evidence(before))
    fresh, curvature = _surveyed(judge, method)
    units, has_changed = survey.steadied(fresh, run.units, is_first)
    work = (0, curvature.products) if method.inspect else (curvature.products, 0)
    iterate = method.revise(before, units, has_changed).charged(*work)
    # A fresh point of the barrier method is measured by its next step, and any other here.
    judged = before if problem.is_constrained and method.inspect else iterate
    is_out, has_stalled = run.steps >= options.max_steps, before.halt == Status.STALLED.value
    evidence = method.evidence(judged)
    gradients = _gradients(problem, judged, evidence, fresh, due & (has_stalled | is_out))
    if judged.residual is not None:
        iterate = iterate._replace(residual=gradients[0])
        evidence = _checked(problem, evidence, gradients[0])
    judge = Judge(problem, options, fresh, judged, evidence)

    # What failed in stale units gets another try in the new ones.
    resumes = has_changed & ~is_out & (has_stalled | (before.halt == Status.INFEASIBLE.value))
    horizon = trees.select(is_first, Horizon.of(before.point, units), run.horizon)
    is_enough = (run.steps >= LONG_PURSUIT) & judge.has_vanished(horizon)
    # A barrier pushes x along a ray of solutions without end, which looks like a way still to go.
    has_grown = extent_of(before.point.x, run.units) > survey.STABLE * jnp.maximum(run.extent, 1)
    is_adrift = has_grown & (run.progress.idle > 0) & (run.aim < options.relative_tol)
    is_enough |= is_adrift & evidence.is_interior & judge.has_converged(options.relative_tol)
    run = run._replace(horizon=horizon, aim=jnp.where(is_enough, options.relative_tol, run.aim))
    has_converged = judge.has_converged(run.aim)
    is_last = due & ~has_converged & ~resumes & (has_stalled | is_out)
    is_at_rounding = when(
        is_last, lambda _: _is_at_rounding(judge, gradients, has_stalled), jnp.bool_(False)
    )
    iterate = iterate.charged(jnp.where(is_last, len(PLACES), 0).astype(jnp.int32))
    is_sound = (before.halt != Status.INVALID_INPUT.value) & (before.halt != Status.UNBOUNDED.value)
    is_stationary = (has_converged | is_at_rounding) & is_sound & before.point.is_finite

    iterate = iterate._replace(halt=jnp.where(resumes, RUNNING, iterate.halt))
    is_suspect = is_stationary & judge.is_suspect(horizon)
    run = run._replace(iterate=iterate.halting(is_suspect, Status.STALLED))
    is_success = is_stationary = is_stationary & ~is_suspect
    if method.inspect:
        is_doubted = due & is_stationary & ~is_enough
        run, is_refused = when(
            is_doubted,
            lambda c: _second_look(judge, method, curvature, c[0], is_doubted, has_converged),
            (run, jnp.bool_(False)),
        )
        is_success &= ~is_refused

    ended = run.iterate.halting(judge.is_unbounded(horizon), Status.UNBOUNDED)
    ended = ended.halting(is_out, Status.MAX_STEPS)
    return run._replace(
        units=units,
        outcome=jnp.where(is_success, Status.SUCCESS.value, ended.halt),
        is_paused=jnp.bool_(False),
        reviewed_at=run.steps,
        extent=extent_of(before.point.x, units),
        progress=Progress.unknown(before.point.value),
    )


def _gradients(
    problem: Problem, iterate: Iterate, evidence: Evidence, units: Units, may_end: Array
) -> Array:
    """The Lagrangian's gradient from JAX itself: at x if it is wanted, and nearby for its noise."""
    y = jnp.split(evidence.multipliers, [problem.eq.size])
    gradient = jax.grad(lambda x: problem.lagrangian(x, *y))
    count = jnp.where(any_lane(may_end), len(PLACES), int(iterate.residual is not None))
    return sampled(gradient, problem, iterate.point.x, units.lengths, count)


def _checked(problem: Problem, evidence: Evidence, gradient: Array) -> Evidence:
    """So that a wrong pattern cannot make a success."""
    if problem.sparsity is None:
        return evidence
    is_measured = has_interior(problem.box) & jnp.isfinite(gradient)
    return evidence._replace(residual=jnp.where(is_measured, gradient, evidence.residual))


def _surveyed(judge: Judge, method: Method) -> tuple[Units, Curvature]:
    problem, point, old = judge.problem, judge.iterate.point, judge.units
    is_active = jnp.concatenate([jnp.ones(problem.eq.size, bool), judge.active()[1]])
    multipliers = trees.finite_or_zero(jnp.where(is_active, judge.evidence.multipliers, 0))
    minds_units = judge.options.minds_units
    known = survey.or_default(problem, survey.known_sizes(point.x, old, minds_units))
    curvature = curvatures.measure(problem, point, multipliers, known, bool(method.inspect))
    units = survey.choose_units(
        problem, survey.Site.at(problem, point, multipliers), curvature, old, judge.options
    )
    if problem.is_constrained:
        noise = noise_of(sampled(problem.rows, problem, point.x, units.lengths))
        most = default_tolerances(problem.eps)[0] * units.rows  # more is a kink, not rounding
        units = units._replace(row_noise=jnp.minimum(noise, most))
    return units, curvature


def _is_at_rounding(judge: Judge, gradients: Array, has_stalled: Array) -> Array:
    # A variable on a bound may have any gradient, even one that is not smooth there.
    return judge.is_at_rounding(
        jnp.where(judge.active()[0] == 0, noise_of(gradients), 0), has_stalled
    )


def _second_look(
    judge: Judge, method: Method, curvature: Curvature, run: Run, due: Array, has_converged: Array
) -> tuple[Run, Array]:
    """Refuse a stationary point that is a saddle, or from which Newton's step has far to go."""
    assert method.inspect is not None
    iterate, value, eps = run.iterate, run.iterate.point.value, judge.problem.eps
    # Curvature counts as negative beyond what the solve's own error could cause.
    leeway = default_tolerances(eps)[1] * judge.forces / judge.units.lengths
    found = method.inspect(judge.iterate, curvature.product, leeway, judge.active()[0], due)
    # A direction that gave no descent the last time is not one.
    is_lower = value < run.saddle_value - VALUE_ROUNDING * eps * jnp.abs(value)
    is_saddle, aim = due & is_lower & any_of(found.downhill != 0), run.aim
    is_unsure = due & judge.is_unsure(found, run.horizon)
    is_sliding = jnp.bool_(False)
    if found.newton_move is not None:
        is_free_to_go = due & has_converged & (judge.iterate.halt == RUNNING)
        aim = jnp.where(is_free_to_go, judge.next_aim(found, is_unsure, aim), aim)
        is_sliding = is_free_to_go & is_lower & judge.is_sliding(found, run.horizon)
    goes_on = is_saddle | is_sliding | (aim < run.aim)
    iterate = iterate._replace(
        downhill=jnp.where(is_saddle, found.downhill, 0),
        phase=jnp.where(goes_on, len(method.phases) - 1, iterate.phase),  # the second-order one
        halt=jnp.where(is_saddle, RUNNING, iterate.halt),
    )
    iterate = iterate.halting(is_unsure & ~goes_on, Status.STALLED)
    saddle_value = jnp.where(is_saddle | is_sliding, value, run.saddle_value)
    return run._replace(iterate=iterate, aim=aim, saddle_value=saddle_value), goes_on | is_unsure
