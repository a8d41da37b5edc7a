"""One step of the barrier method: a direction, and a line search that stays feasible."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._parts import linalg, trees
from jaxht._parts.lanes import any_lane
from jaxht._parts.problem import Point
from jaxht._reduction import tangent
from jaxht._reduction.interior import BarrierState, Interior

CORRECTIONS = 25
BACKTRACKS = 30
ALWAYS_FULL_BASIS = 24


class _Trial(NamedTuple):
    x: Array
    eq: Array
    gaps: Array
    is_feasible: Array


def _largest_step(values: Array, changes: Array, fraction: Array | float) -> Array:
    """The longest step, up to 1, that uses at most `fraction` of any value."""
    return fraction / jnp.maximum(jnp.max(-changes / values, initial=0), fraction)


def newton_step(
    interior: Interior, point: Point, state: BarrierState, scale: Array, due: Array
) -> tuple[Array, BarrierState, Array, Array]:
    """The next feasible x, the state, and the evaluations and Hessian products it took."""
    geometry, size = interior.geometry(state), point.x.size
    lower, upper, ineq = interior.split(state.duals / state.gaps)
    curvature = interior.problem.curvature(
        point.x, state.eq_multipliers, interior.split(state.duals)[2]
    )
    model = tangent.Model(curvature, lower + upper, geometry.ineq, ineq, interior.free)
    floor = (
        1e-6 * jnp.minimum(scale, state.stationarity) / jnp.maximum(trees.max_abs(point.x), 1)
        + 1e-30
    )

    def along(tangents: Array | None) -> tuple[Array, BarrierState, Array, Array]:
        system = tangent.dense_system(model, tangents, state.damping, floor, due)
        return _search(interior, point, state, system, scale, due)

    if not interior.is_dense:
        return _search(
            interior,
            point,
            state,
            tangent.matrix_free_system(model, geometry.eq, state.damping, due),
            scale,
            due,
        )
    if geometry.basis is None:
        return along(None)
    rows, basis = interior.problem.eq.size, geometry.basis

    def whatever_the_rank() -> tuple[Array, BarrierState, Array, Array]:
        is_normal = jnp.pad(basis.independent, (0, size - basis.independent.size))
        return along(jnp.where(is_normal[:, None], 0, basis.q.T))

    if size <= ALWAYS_FULL_BASIS or rows >= size:
        return whatever_the_rank()
    is_deficient = any_lane(~jnp.all(basis.independent) & due)
    return lax.cond(is_deficient, whatever_the_rank, lambda: along(basis.q[:, rows:].T))


def _direction(
    interior: Interior, point: Point, state: BarrierState, system: tangent.System, scale: Array
) -> tuple[Array, Array, Array, Array]:
    """Mehrotra's predictor and corrector: the move, its duals' move, the weights and μ."""
    geometry, gaps, duals = interior.geometry(state), state.gaps, state.duals
    gradient = jnp.where(interior.free, point.gradient, 0)
    if geometry.basis is not None:
        gradient -= state.eq_multipliers @ geometry.eq
    if gaps.size == 0:
        return system.solve(gradient), duals, duals, state.barrier
    safe_duals = jnp.where(interior.present, duals, 1)

    def dual_move(target: Array | float, gap_move: Array) -> Array:
        return jnp.where(interior.present, (target - duals * gap_move) / gaps - duals, 0)

    d_gaps = interior.gap_change(geometry, system.solve(gradient))
    d_duals = dual_move(0.0, d_gaps)
    primal, dual = _largest_step(gaps, d_gaps, 1.0), _largest_step(safe_duals, d_duals, 1.0)
    mean = jnp.sum(gaps * duals) / interior.count
    hoped = jnp.sum((gaps + primal * d_gaps) * (duals + dual * d_duals)) / interior.count
    barrier = mean * jnp.clip(hoped / jnp.where(mean > 0, mean, 1), 0, 1) ** 3
    # μ must not outrun stationarity, or the iterates cling to a constraint they should leave.
    barrier = jnp.maximum(barrier, jnp.minimum(0.2 * mean, 1e-2 * state.stationarity))
    least = interior.options.aim * jnp.minimum(scale, 1) / (10 * interior.count)
    barrier = jnp.maximum(barrier, least * jnp.minimum(1e3 * interior.options.aim, 1))
    # No gap is aimed closer than the tolerance needs, or than rounding can resolve.
    closest = jnp.maximum(
        least / interior.price_cap(point, state), 4 * interior.gap_noise(geometry, point.x)
    )
    weights = jnp.where(interior.present, jnp.maximum(barrier, duals * closest), 0)

    targets = jnp.stack([weights, weights - primal * dual * d_gaps * d_duals])
    forces = jax.vmap(lambda target: gradient - interior.force(geometry, target / gaps))(targets)
    plain, corrected = jax.vmap(system.solve)(forces)
    helps = forces[0] @ corrected < 0.1 * (forces[0] @ plain)
    move, target = trees.select(helps, (corrected, targets[1]), (plain, targets[0]))
    return move, dual_move(target, interior.gap_change(geometry, move)), weights, barrier


def _search(
    interior: Interior,
    point: Point,
    state: BarrierState,
    system: tangent.System,
    scale: Array,
    due: Array,
) -> tuple[Array, BarrierState, Array, Array]:
    """Backtrack along the Newton direction until a feasible point lowers the barrier."""
    problem, geometry, x = interior.problem, interior.geometry(state), point.x
    move, d_duals, weights, barrier = _direction(interior, point, state, system, scale)
    move = trees.finite_or_zero(move)
    d_gaps = interior.gap_change(geometry, move)
    slope = jnp.where(interior.free, point.gradient, 0) @ move - jnp.sum(
        weights * d_gaps / state.gaps
    )
    fraction = 1 - jnp.clip(barrier / scale, 1e-4, 1e-2)
    size = jnp.maximum(trees.max_abs(x), 1)
    longest = jnp.minimum(
        _largest_step(state.gaps, d_gaps, fraction), 100 * size / trees.max_abs(move)
    )
    noise = 16 * problem.eps * jnp.abs(point.value) + 4 * jnp.sum(
        state.duals * interior.gap_noise(geometry, x)
    )
    is_tiny = trees.max_abs(move) <= problem.eps**0.5 * trees.max_abs(x)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, length, accepted, tries = carry
        length = jnp.where(
            tries > 0, length * jnp.where(tries > 3, 0.25, 0.5).astype(x.dtype), length
        )
        trial = _retract(
            interior,
            x + length * move,
            state.gaps + length * d_gaps,
            state,
            system,
            due & ~accepted,
        )
        value = problem.fun(jnp.where(trial.is_feasible, trial.x, x))
        # The multiplier term cancels what the leftover residual does to the value.
        rise = value - point.value - state.eq_multipliers @ (trial.eq - state.eq_residual)
        rise -= jnp.sum(weights * jnp.log(trial.gaps / state.gaps))
        descends = (rise <= 1e-4 * length * slope + noise) | is_tiny
        accepted = trial.is_feasible & jnp.isfinite(value) & descends
        return jnp.where(accepted, trial.x, x), length, accepted, tries + 1

    start = (x, longest, jnp.bool_(False), jnp.int32(0))
    x, length, accepted, tries = lax.while_loop(
        lambda c: due & ~c[2] & (c[3] < BACKTRACKS), attempt, start
    )

    safe_duals = jnp.where(interior.present, state.duals, 1)
    duals = state.duals + _largest_step(safe_duals, d_duals, fraction) * d_duals
    centre = weights / (state.gaps + length * d_gaps)
    duals = jnp.clip(trees.finite_or_zero(duals), centre / 1e10, centre * 1e10)
    # A search that had to shorten the step shows how much curvature the model lacked.
    seen = jnp.abs(slope) / jnp.maximum(move @ move, 1e-30)
    damping = jnp.where(
        tries > 2,
        jnp.maximum(system.damping * 2, 0.5 * seen * (longest / length - 1)),
        system.damping / 8,
    )
    damping = jnp.where(accepted, damping, jnp.maximum(system.damping, seen) * 100)
    state = state._replace(duals=duals, barrier=barrier, damping=trees.finite_or_zero(damping))
    return x, state, tries, jnp.int32(system.hessian_products)


def _retract(
    interior: Interior,
    x: Array,
    predicted: Array,
    state: BarrierState,
    system: tangent.System,
    due: Array,
) -> _Trial:
    """Return from the tangent prediction to the constraints, with the step's own factorisation.

    Corrections are weighed by the barrier, so they leave alone the gaps that are nearly closed.
    """
    problem, geometry, tol = (
        interior.problem,
        interior.geometry(state),
        interior.options.feasibility_tol,
    )
    stiffness = state.duals / state.gaps
    eq_noise = 4 * problem.eps * (jnp.abs(geometry.eq) @ jnp.abs(x))
    eq_aim = jnp.maximum(1e-2 * tol * jnp.minimum(linalg.row_norms(geometry.eq), 1), eq_noise)
    eq_aim = jnp.clip(eq_aim, 1e-8 * tol, tol / 2)
    gap_noise = interior.gap_noise(geometry, x)

    def measure(x: Array, predicted: Array) -> tuple[_Trial, Array]:
        x = problem.box.clip(x)
        eq = problem.eq(x) - state.eq_offset
        gaps = interior.gaps(x, problem.ineq(x) - state.ineq_offset)
        drift = jnp.where(interior.present, gaps - predicted, 0) / (
            0.25 * jnp.abs(predicted) + 4 * gap_noise
        )
        error = trees.max_abs((eq / eq_aim, drift))
        is_feasible = (
            jnp.all(gaps > 0)
            & (trees.max_abs(eq + state.eq_offset) <= tol)
            & (trees.max_abs(eq / eq_aim) <= 100)
        )
        return _Trial(x, eq, gaps, is_feasible), error

    def correct(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        trial, predicted, _, last_length, _, rounds = carry
        normal = jnp.zeros_like(x) if geometry.basis is None else -geometry.basis.solve(trial.eq)
        drift = jnp.where(interior.present, trial.gaps - predicted, 0)
        move = jnp.where(interior.free, normal, 0)
        if predicted.size:
            move += system.solve(
                interior.force(geometry, stiffness * (interior.gap_change(geometry, move) + drift))
            )
        move = trees.finite_or_zero(move)
        predicted = trial.gaps + interior.gap_change(geometry, move)
        new, new_error = measure(trial.x + move, predicted)
        length = trees.max_abs(move)
        return new, predicted, new_error, length, length < 0.8 * last_length, rounds + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, _, error, _, contracts, rounds = carry
        return (error > 1) & (error < jnp.inf) & contracts & (rounds < CORRECTIONS)

    first, error = measure(x, predicted)
    start = (first, predicted, error, jnp.full_like(error, jnp.inf), due, jnp.int32(0))
    return lax.while_loop(unfinished, correct, start)[0]
