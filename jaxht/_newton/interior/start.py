"""Where a mode starts: a point inside the bounds, and its slacks and multipliers."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._jax.lanes import when
from jaxht._jax.reductions import all_of, largest, largest_each, sum_of
from jaxht._linalg.krylov import generic_vector
from jaxht._newton.curvature.model import HessianModel
from jaxht._newton.interior.iterate import (
    FEASIBLE_MODE,
    INFEASIBLE_MODE,
    RESTORATION_MODE,
    Iterate,
    Scales,
    State,
)
from jaxht._newton.standard_form import StandardForm
from jaxht._problem import tuning
from jaxht._problem.box import inset
from jaxht._problem.options import Options, default_tolerances
from jaxht._problem.problem import Point, unmet
from jaxht._problem.run import Run
from jaxht._termination.ending import blank_ending
from jaxht._termination.rule import Progress, TerminationTest
from jaxht._termination.scaling import Scaling


def _margin(options: Options) -> float:
    return tuning.COLD_MARGIN if options.multipliers is None else tuning.WARM_MARGIN


def inside(test: TerminationTest, x: Array) -> Array:
    scaling = test.scaling
    return inset(test.problem.box, scaling.x, _margin(test.options), scaling.origin).clip(x)


def first_run(
    form: StandardForm, options: Options, model: type[HessianModel], x0: Array
) -> Run[State]:
    problem, x = form.problem, form.problem.box.clip_if_valid(x0)
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    sizes = problem.eq.size, problem.ineq.size, form.present.size, problem.is_equality.size
    y, slacks, z, regularisation = (jnp.zeros(size, x.dtype) for size in sizes)
    state = State(
        x=x, slacks=slacks, y=y, z=z, shifts=slacks, regularisation=regularisation, damping=zero,
        model=model.initial(problem, x), mode=jnp.int32(INFEASIBLE_MODE), is_fresh=~no, was_cut=no,
        last_reduction=zero, violation_left=zero + 1, idle=none, start=x, restarts=none,
        last_failure=zero, has_jumped=no, has_been_feasible=no, has_ray=no, has_conflict=no,
        scaling=Scaling.unknown(problem), progress=Progress.unknown(zero),
        ending=blank_ending(problem), basis_scale=jnp.ones_like(x), turn=none,
        last_cost=zero + jnp.inf,
    )  # fmt: skip
    if (warm := options.multipliers) is not None:
        z = jnp.maximum(trees.finite_or_zero(form.stack(warm.bounds, -warm.bounds, warm.ineq)), 0)
        y = trees.finite_or_zero(warm.eq) if warm.eq.shape == y.shape else y
        state = state._replace(y=y, z=z)
    return Run.at(Point(x, jnp.full_like(zero, jnp.nan), None), state)


def afresh(state: State, condition: Array) -> State:
    """What an earlier mode has left would freeze the steps."""
    y, z, damping, idle = map(jnp.zeros_like, (state.y, state.z, state.damping, state.idle))
    fresh = state._replace(y=y, z=z, damping=damping, idle=idle, violation_left=damping + 1)
    return trees.select(condition, fresh, state)._replace(is_fresh=condition)


def restart(it: Iterate, state: State, has_failed: Array) -> tuple[State, Array]:
    """Back near the start, by a fixed pseudo-random step; and whether it goes there.

    The first step only avoids a singularity, and later ones look for another minimum of the
    violation. Linear constraints have no other. Beside linear equalities the inequalities may
    well be convex, so two searches that end alike are enough.
    """
    worst, x = largest(unmet(it.problem, it.at.constraints), 0), state.start
    is_alike = (jnp.abs(worst - state.last_failure) <= tuning.ALIKE * worst) & it.form.has_linear_eq
    is_new = ~is_alike & (not it.form.is_linear)
    is_singular = ~it.is_finite & (~it.is_feasible | it.state.is_fresh)
    restarts = (is_singular | (has_failed & is_new)) & (state.restarts < tuning.RESTARTS)
    turn = (state.restarts + has_failed.astype(jnp.int32)).astype(x.dtype)
    sizes = jnp.minimum(jnp.maximum(it.scaling.sizes(x), it.scales.x), it.problem.box.width)
    x += jnp.maximum(turn / 2, tuning.NUDGE) * generic_vector(x, state.restarts) * sizes
    mode = jnp.where(it.test.is_feasible & (state.turn == 0), INFEASIBLE_MODE, RESTORATION_MODE)
    moved = state._replace(
        x=inside(it.test, x),
        restarts=state.restarts + 1,
        last_failure=jnp.where(has_failed, worst, state.last_failure),
        mode=mode.astype(jnp.int32),
        shifts=jnp.zeros_like(state.shifts),
    )
    return trees.select(restarts, afresh(moved, jnp.bool_(True)), state), restarts


def jump(it: Iterate, state: State, dx: Array, due: Array) -> State:
    """Mehrotra's start (1992, section 7), once, if the limits cut Newton's step onto linear
    constraints to under a half: the whole step, and then back inside by more than it overshot."""
    form, scale, box = it.form, it.scales.x, it.problem.box
    if not form.is_linear or not it.gaps.size or it.test.options.multipliers is not None:
        return state
    ds = it.gap_change(dx) + form.of_ineq(it.residuals[it.count :])
    sizes = form.stack(scale, scale, it.ineq_jacobian.row_norms(scale))
    cut, overshoot = largest_each(-ds / it.gaps, trees.finite_or_zero(-(it.gaps + ds) / sizes))
    # On a ray of solutions x stays that far out, so its rounding must not outweigh the tolerance.
    most = default_tolerances(it.problem.eps)[2] / (tuning.FEW_ULPS * it.problem.eps)
    margins = jnp.minimum(tuning.JUMP * jnp.minimum(overshoot, most) * scale, box.width / 2)
    x = inset(box, scale, 0).clip(jnp.clip(it.at.x + dx, box.lower + margins, box.upper - margins))
    new = state._replace(x=x, has_jumped=jnp.bool_(True), mode=it.state.mode)
    due &= (it.state.mode == INFEASIBLE_MODE) & (cut > 2) & ~state.has_jumped
    return trees.select(due, afresh(new, jnp.bool_(True)), state)


def tighten(it: Iterate, state: State, is_converged: Array) -> tuple[State, Array]:
    """Back to the infeasible mode, if x owes much of its value to its inequalities' tolerances; and
    whether it goes there. Under large multipliers, many tiny violations add up to another solution.

    Only linear constraints are sure to have multipliers, and to be met by Newton's step.
    """
    if not it.form.is_linear or not it.problem.ineq.size:
        return state, jnp.bool_(False)
    at, count = it.at, it.count
    violations = -at.constraints - tuning.FAR * it.errors.rounding
    costs = (at.multipliers * jnp.maximum(violations, 0))[count:]
    cost, most = sum_of(costs), it.test.loose * jnp.maximum(jnp.abs(at.value), 1)
    tightens = is_converged & (cost > most) & (cost < state.last_cost / 2)
    # The other rows keep their room, which may be all the interior that there is.
    closed = jnp.where(costs * costs.size > most, state.shifts, 0)
    new = it.state._replace(
        slacks=it.state.slacks + closed,
        shifts=it.state.shifts - closed,
        last_cost=cost,
        mode=jnp.int32(INFEASIBLE_MODE),
    )
    return trees.select(tightens, new, state), tightens


def after_ray(it: Iterate, state: State, has_ray: Array) -> State:
    """Only feasibility is left to settle, and that is done back at the start."""
    if not it.problem.is_quadratic_program:
        return state
    x = inset(it.problem.box, it.scaling.first_x, tuning.COLD_MARGIN).clip(state.start)
    scaling = Scaling.unknown(it.problem)
    back = state._replace(x=x, mode=jnp.int32(RESTORATION_MODE), scaling=scaling)
    is_new = has_ray & ~state.has_ray & ~it.test.is_feasible
    state = trees.select(is_new, afresh(back, jnp.bool_(True)), state)
    return state._replace(has_ray=state.has_ray | has_ray)


def initialise_multipliers(
    form: StandardForm, state: State, test: TerminationTest, scales: Scales, due: Array
) -> State:
    """If it is fresh: the state with slacks and multipliers that suit its point."""
    old = state.x, state.slacks, state.z, state.regularisation, state.mode
    new = when(due & state.is_fresh, lambda _: _initial(form, state, test, scales), old)
    return state._replace(x=new[0], slacks=new[1], z=new[2], regularisation=new[3], mode=new[4])


def _initial(
    form: StandardForm, state: State, test: TerminationTest, scales: Scales
) -> tuple[Array, Array, Array, Array, Array]:
    at, count, fun = test.at, form.problem.eq.size, test.scaling.fun
    ineq, is_warm = at.constraints[count:], test.options.multipliers is not None
    is_solved, is_restoring = test.errors.stationarity <= test.loose, state.is_restoring
    warm_gap = jnp.where(is_solved, 0, tuning.WARM_MARGIN / 2).astype(fun.dtype)
    least = warm_gap if is_warm else tuning.CLEAR_GAP
    is_clear = all_of((form.gaps(at.x, ineq) > least * scales.gaps) | ~form.present)
    is_clear &= (test.errors.infeasibility <= 1 / 2) & ~is_restoring
    is_feasible = state.is_feasible | is_clear
    worst = largest(unmet(form.problem, at.constraints) / scales.constraints, form.problem.eps)
    margin = jnp.where(is_restoring, jnp.minimum(worst, tuning.COLD_MARGIN), _margin(test.options))
    is_far_inside = state.has_jumped & ~is_restoring  # where slacks and μ are a whole scale
    margin = jnp.where(is_far_inside, 1, margin)
    # A violated inequality gets as much slack as it lacks, so that the first steps can be long.
    slacks = jnp.maximum(jnp.abs(ineq), margin * scales.constraints[count:])
    slacks = jnp.where(is_feasible, ineq, slacks)
    x = jnp.where((state.turn == 0) & ~is_feasible, inside(test, at.x), at.x)
    gaps = form.gaps(x, slacks + state.shifts)

    # μ is a share of what the objective changes over one scale, and more if the limits are far.
    change = largest(jnp.where(form.free, jnp.abs(at.gradient) * scales.x, 0), 0)
    change = jnp.where(is_restoring, fun * worst * margin, jnp.where(change > 0, change, fun))
    distance = trees.geometric_mean(jnp.where(form.present, gaps / scales.gaps, 0))
    share = jnp.where(is_feasible, tuning.FIRST_BARRIER, tuning.FIRST_BARRIER_INFEASIBLE)
    share = jnp.where(is_far_inside, 1, share)
    barrier = share.astype(fun.dtype) * change * jnp.clip(distance, 1, tuning.FARTHEST)
    most = tuning.FARTHEST * change / scales.gaps / jnp.where(is_restoring, margin, 1)
    z = jnp.minimum(barrier / gaps, most)
    if is_warm:
        faint = jnp.where(is_solved & is_feasible, form.problem.eps, tuning.WARM_BARRIER)
        given = jnp.maximum(state.z, jnp.minimum(faint.astype(fun.dtype) * change / gaps, z))
        z = jnp.where(state.turn <= 1, given, z)
    if form.problem.smoothing:
        z = jnp.maximum(z, form.smoothing(is_restoring) / gaps)
    # A restart keeps the weights, so that it can come to the same minimum.
    weights = jnp.where(state.regularisation > 0, state.regularisation, scales.constraints**2 / fun)
    mode = jnp.where(is_feasible, FEASIBLE_MODE, state.mode)
    return x, slacks, jnp.where(form.present, z, 0), jnp.where(is_restoring, weights, 0), mode
