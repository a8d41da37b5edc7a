"""The barrier method's first phase: its own steps, taken from a point that is not yet feasible.

Each inequality c has a slack s > 0 in place of its gap, and the step also aims to close h and the
deficit c − s. A step is judged by that infeasibility alone, and damping shortens only its tangent
part, so the harder the constraints are to meet, the less the objective counts. The phase ends at
the first point that is feasible and inside. If it makes no headway, restoration takes over.
"""

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.restoration import NEAR_ENOUGH, tightened
from jaxht._feasible.retraction import Landing
from jaxht._jax import trees
from jaxht._jax.reductions import all_of, sum_of
from jaxht._newton.barrier_state import Approach, BarrierState, Here
from jaxht._problem.problem import Point

# How far inside the start is put, in units. Less makes the first steps short, and more can leave
# the range in which a steep model holds.
COLD_MARGIN, WARM_MARGIN = 0.03, 1e-3
ENOUGH_FALL = 0.1  # of the fall in infeasibility that the linear model predicts
KEPT_SLACK = 0.5  # a row with this share of its slack needs no deficit
HEADWAY, PATIENCE = 0.9, 20  # the infeasibility must fall to this share within so many steps
CRAMPED_STEP = 4  # what a step counts for there if it is feasible, but not inside


def margin_of(here: Here) -> float:
    return COLD_MARGIN if here.options.multipliers is None else WARM_MARGIN


def first_x(here: Here) -> Array:
    x, interior = here.point.x, here.interior
    margin = jnp.asarray(margin_of(here), x.dtype)
    return tightened(interior.problem.box, interior.units, margin).clip(x)


def begun(state: BarrierState, point: Point, condition: Array) -> BarrierState:
    """Enter this phase at `point`, where `condition` holds."""
    unknown = jnp.full_like(point.value, jnp.inf)
    approach = state.approach._replace(is_on=jnp.bool_(True), point=point, mark=unknown)
    return state._replace(approach=trees.select(condition, approach, state.approach))


def first_slacks(here: Here, ineq: Array) -> Array:
    """A violated row gets as much slack as it lacks, so that the first steps can be long."""
    sizes = here.interior.units.rows[here.interior.problem.eq.size :]
    return jnp.maximum(jnp.abs(ineq), margin_of(here) * sizes)


def slacks_for(ineq: Array, predicted: Array) -> Array:
    return jnp.where(ineq >= KEPT_SLACK * predicted, ineq, predicted)


def infeasibility(here: Here, eq: Array, deficit: Array) -> Array:
    return sum_of(jnp.abs(jnp.concatenate([eq, deficit])) / here.interior.units.rows)


def improves(here: Here, trial: Landing, predicted: Array, length: Array) -> Array:
    interior, state = here.interior, here.state
    deficit = trial.ineq - slacks_for(trial.ineq, interior.split(predicted)[2])
    before = infeasibility(here, state.eq_residual, state.approach.deficit)
    return infeasibility(here, trial.eq, deficit) <= (1 - ENOUGH_FALL * length) * before


def arrived(
    here: Here, eq: Array, ineq: Array, share: Array, was_fresh: Array
) -> tuple[BarrierState, Array]:
    """The state at a new point whose violation is this share of the tolerance, and its slacks."""
    state, approach = here.state, here.state.approach
    has_landed = approach.is_on & (share <= NEAR_ENOUGH) & all_of(ineq > 0) & ~was_fresh
    is_on = approach.is_on & ~has_landed
    slacks = jnp.where(is_on, slacks_for(ineq, here.interior.split(state.gaps)[2]), ineq)
    now = infeasibility(here, eq, ineq - slacks)
    # Feasible yet not inside, step after step, is the sign of a set without an interior.
    is_cramped = is_on & (share <= 1) & ~was_fresh
    is_headway = (now < HEADWAY * approach.mark) & ~is_cramped
    idle = approach.idle + jnp.where(is_cramped, CRAMPED_STEP, 1).astype(jnp.int32)
    mark, idle = trees.select(is_headway, (now, 0), (approach.mark, idle))
    search = state.search._replace(
        x=jnp.where(is_cramped, here.point.x, state.search.x),
        is_done=state.search.is_done | has_landed,
        has_been_feasible=state.search.has_been_feasible | (share <= 1),
    )
    approach = Approach(is_on, here.point, jnp.where(is_on, ineq - slacks, 0), mark, idle)
    return state._replace(search=search, approach=approach), slacks


def has_failed(approach: Approach) -> Array:
    return approach.is_on & (approach.idle > PATIENCE)
