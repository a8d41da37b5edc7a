"""The default method with equalities or inequalities: a barrier method that stays feasible.

Each step is a primal-dual Newton step in the tangent space of the equalities. Its line search
returns to the constraints before the objective is looked at.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._parts import linalg, trees
from jaxht._parts.lanes import any_lane, when
from jaxht._parts.linalg import RowBasis
from jaxht._parts.problem import Duals, Iterate, Method, Options, Point, Problem, violation
from jaxht._parts.progress import Progress
from jaxht._parts.result import Multipliers, Status
from jaxht._parts.staged import has_constant_jacobian
from jaxht._reduction import restoration, tangent
from jaxht._reduction.restoration import Search

_RESTORE, _DESCEND = 0, 1
WARM_MARGIN = 1e-4
CORRECTIONS = 25
BACKTRACKS = 30
ALWAYS_FULL_BASIS = 24


class _Geometry(NamedTuple):
    """The constraints' derivatives at a point. Fields are None in the state where constant."""

    eq: Any
    basis: Any
    ineq: Any


class _State(NamedTuple):
    search: Search
    is_fresh: Array  # the point is feasible, but nothing else here has been computed for it
    geometry: _Geometry
    eq_offset: Array
    ineq_offset: Array
    eq_residual: Array
    gaps: Array  # distances to the lower bounds, upper bounds and inequalities; 1 where absent
    duals: Array  # one multiplier for each gap
    eq_multipliers: Array
    stationarity: Array
    barrier: Array
    damping: Array
    progress: Progress


class _Trial(NamedTuple):
    x: Array
    eq: Array
    gaps: Array
    is_feasible: Array


def _largest_step(values: Array, changes: Array, fraction: Array | float) -> Array:
    """The longest step, up to 1, that uses at most `fraction` of any value."""
    return fraction / jnp.maximum(jnp.max(-changes / values, initial=0), fraction)


class _Barrier:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        lower, upper = problem.box
        self.free = lower < upper
        self.bound_count = 2 * lower.size if problem.has_bounds else 0
        self.present = self._stack(
            self.free & jnp.isfinite(lower),
            self.free & jnp.isfinite(upper),
            jnp.ones(problem.ineq.size, bool),
        )
        self.count = jnp.maximum(jnp.sum(self.present.astype(lower.dtype)), 1)
        self.eps = float(jnp.finfo(lower.dtype).eps)
        self.is_dense = tangent.is_dense(problem)
        # Linear rows are factorised outside the loop, and so once for a batch that shares them.
        anywhere = problem.box.clip(jnp.zeros_like(lower))
        linear = [has_constant_jacobian(rows, anywhere) for rows in (problem.eq, problem.ineq)]
        self.constant = self._differentiate(anywhere, *linear)

    def _stack(self, lower: Array, upper: Array, ineq: Array) -> Array:
        return jnp.concatenate([lower, upper, ineq]) if self.problem.has_bounds else ineq

    def _differentiate(self, x: Array, eq: bool, ineq: bool) -> _Geometry:
        def on_free(rows: Any) -> Array:
            return jnp.where(self.free[None, :], rows.jacobian(x), 0)

        eq_jacobian = on_free(self.problem.eq) if eq else None
        basis = None
        if eq_jacobian is not None and self.problem.eq.size:
            basis = RowBasis.of(eq_jacobian, full=self.is_dense)
        return _Geometry(eq_jacobian, basis, on_free(self.problem.ineq) if ineq else None)

    def _varying(self, x: Array) -> _Geometry:
        return self._differentiate(x, self.constant.eq is None, self.constant.ineq is None)

    def _geometry(self, state: _State) -> _Geometry:
        return _Geometry(
            *(v if c is None else c for c, v in zip(self.constant, state.geometry, strict=True))
        )

    def _gaps(self, x: Array, ineq: Array) -> Array:
        lower, upper = self.problem.box
        return jnp.where(self.present, self._stack(x - lower, upper - x, ineq), 1)

    def _gap_change(self, geometry: _Geometry, move: Array) -> Array:
        return jnp.where(self.present, self._stack(move, -move, geometry.ineq @ move), 0)

    def _split(self, per_gap: Array) -> tuple[Array, Array, Array]:
        if not self.problem.has_bounds:
            zeros = jnp.zeros(self.free.shape, per_gap.dtype)
            return zeros, zeros, per_gap
        size = self.free.size
        return per_gap[:size], per_gap[size : 2 * size], per_gap[2 * size :]

    def _force(self, geometry: _Geometry, per_gap: Array) -> Array:
        """The transpose of `_gap_change`."""
        lower, upper, ineq = self._split(jnp.where(self.present, per_gap, 0))
        return lower - upper + ineq @ geometry.ineq

    def _gap_noise(self, geometry: _Geometry, x: Array) -> Array:
        size = jnp.abs(x)
        return self.problem.eps * self._stack(size, size, jnp.abs(geometry.ineq) @ size)

    def _gap_slopes(self, geometry: _Geometry) -> Array:
        ones = jnp.ones(self.free.shape, geometry.ineq.dtype)
        norms = linalg.row_norms(geometry.ineq)
        return self._stack(ones, ones, jnp.where(norms > 0, norms, 1))

    def _price_cap(self, point: Point, state: _State) -> Array:
        """The most that a unit of gap counts for. Under a large multiplier it is enough that the
        distance is small, and its cost small next to the objective."""
        per_distance = 1 / self._gap_slopes(self._geometry(state))
        return jnp.maximum(per_distance, state.duals / jnp.maximum(jnp.abs(point.value), 1))

    def init(self, point: Point) -> Iterate:
        problem, x = self.problem, point.x
        eq, ineq = problem.eq(x), problem.ineq(x)
        is_warm = self.options.multipliers is not None
        gaps = self._gaps(x, ineq)
        is_ready = jnp.all(gaps > (0 if is_warm else 1e-6)) & point.is_finite
        is_ready &= trees.max_abs(eq) <= self.options.feasibility_tol * (0.5 if is_warm else 1e-3)
        zero, infinity = jnp.zeros_like(point.value), jnp.full_like(point.value, jnp.inf)
        shapes = jax.eval_shape(self._varying, x)
        state = _State(
            search=Search.at(x, WARM_MARGIN if is_warm else restoration.MARGIN),
            is_fresh=jnp.bool_(True),
            geometry=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
            eq_offset=jnp.zeros_like(eq),
            ineq_offset=jnp.zeros_like(ineq),
            eq_residual=jnp.zeros_like(eq),
            gaps=jnp.ones_like(gaps),
            duals=jnp.zeros_like(gaps),
            eq_multipliers=jnp.zeros_like(eq),
            stationarity=infinity,
            barrier=zero,
            damping=zero,
            progress=Progress.at(infinity, infinity),
        )
        iterate = Iterate.at(point, infinity, violation(eq, ineq), state)
        return iterate._replace(phase=is_ready.astype(jnp.int32))

    def restore(self, iterate: Iterate, scale: Array, due: Array) -> Iterate:
        state = iterate.inner
        iterate, search = restoration.advance(
            self.problem, iterate, state.search, self.options.feasibility_tol, due
        )
        state = state._replace(search=search, is_fresh=jnp.bool_(True))
        return iterate._replace(phase=search.is_done.astype(jnp.int32), inner=state)

    def descend(self, iterate: Iterate, scale: Array, due: Array) -> Iterate:
        problem, was_fresh = self.problem, iterate.inner.is_fresh
        x, state, evaluations, products = when(
            due & ~was_fresh,
            lambda _: self._move(iterate.point, iterate.inner, scale, due & ~was_fresh),
            (iterate.point.x, iterate.inner, jnp.int32(0), jnp.int32(0)),
        )
        point, eq, ineq = problem.evaluate(x), problem.eq(x), problem.ineq(x)
        state = state._replace(geometry=self._varying(x))
        state = trees.select(was_fresh, self._entered(point, eq, ineq, state, scale), state)
        state = state._replace(
            gaps=self._gaps(x, ineq - state.ineq_offset), eq_residual=eq - state.eq_offset
        )
        state, optimality = self._assess(point, state)

        is_finite = point.is_finite & jnp.isfinite(optimality)
        progress = state.progress.after(point.value, optimality, problem.eps)
        moved = iterate._replace(
            point=point,
            optimality=optimality,
            violation=violation(eq, ineq),
            inner=state._replace(progress=progress),
        )
        iterate = trees.select(is_finite, moved, iterate).charged(evaluations + 1, products)
        if self.options.multipliers is not None:
            # A warm start that turns out not to be optimal is too near its old constraints to move.
            is_cramped = was_fresh & ~state.search.is_done
            iterate = iterate._replace(phase=jnp.where(is_cramped, _RESTORE, iterate.phase))
        iterate = iterate.halting(~is_finite, Status.NON_FINITE)
        return iterate.halting(
            progress.idle > jnp.where(optimality <= self.options.tol, 2, 20), Status.STALLED
        )

    def _entered(self, point: Point, eq: Array, ineq: Array, state: _State, scale: Array) -> _State:
        """The state at the first feasible point.

        What restoration left of the violation is frozen as an offset, which gives a sliver of
        interior to a feasible set that has none.
        """
        offset = jnp.where(ineq > 0, 0, -self.options.feasibility_tol / 2)
        is_thin = state.search.margin < self.options.feasibility_tol
        offset = jnp.where(
            is_thin & (ineq < self.options.feasibility_tol / 4),
            -self.options.feasibility_tol / 2,
            offset,
        )
        geometry, gaps = self._geometry(state), self._gaps(point.x, ineq - offset)
        slopes = self._gap_slopes(geometry)
        force = trees.max_abs(jnp.where(self.free, point.gradient, 0))
        force = jnp.where(force > 0, force, scale)
        barrier = 0.1 * force
        duals = jnp.minimum(barrier / gaps, 10 * force / slopes)
        warm = self.options.multipliers
        if warm is not None:
            given = trees.finite_or_zero(self._stack(warm.bounds, -warm.bounds, warm.ineq))
            least = jnp.where(state.search.is_done, 1e-5 * force, self.eps * force)
            duals = jnp.maximum(given, jnp.minimum(least / gaps, duals))
        return state._replace(
            is_fresh=jnp.bool_(False),
            eq_offset=jnp.where(is_thin, eq, 0),
            ineq_offset=offset,
            duals=jnp.where(self.present, duals, 0),
            barrier=barrier,
            progress=Progress.at(*trees.cast((jnp.inf, jnp.inf), barrier.dtype)),
        )

    def _assess(self, point: Point, state: _State) -> tuple[_State, Array]:
        """Least-squares multipliers for the equalities, and the error in the KKT conditions."""
        geometry = self._geometry(state)
        residual = jnp.where(self.free, point.gradient, 0) - self._force(geometry, state.duals)
        if geometry.basis is not None:
            state = state._replace(eq_multipliers=geometry.basis.multipliers(residual))
            residual -= state.eq_multipliers @ geometry.eq
        stationarity = trees.max_abs(residual)
        # The duality gap, less what rounding forces.
        gaps = jnp.maximum(state.gaps - 8 * self._gap_noise(geometry, point.x), 0)
        slopes = self._gap_slopes(geometry)
        duality_gap = jnp.sum(gaps * jnp.minimum(state.duals, self._price_cap(point, state)))
        # Where a gap and its multiplier are both small, their product hides an error in x.
        undecided = trees.max_abs(jnp.minimum(gaps / slopes, state.duals * slopes)) / 100
        error = jnp.maximum(stationarity, jnp.maximum(duality_gap, undecided))
        return state._replace(stationarity=stationarity), error

    def _move(
        self, point: Point, state: _State, scale: Array, due: Array
    ) -> tuple[Array, _State, Array, Array]:
        geometry, size = self._geometry(state), point.x.size
        lower, upper, ineq = self._split(state.duals / state.gaps)
        curvature = self.problem.curvature(
            point.x, state.eq_multipliers, self._split(state.duals)[2]
        )
        model = tangent.Model(curvature, lower + upper, geometry.ineq, ineq, self.free)
        floor = (
            1e-6 * jnp.minimum(scale, state.stationarity) / jnp.maximum(trees.max_abs(point.x), 1)
            + 1e-30
        )

        def along(tangents: Array | None) -> tuple[Array, _State, Array, Array]:
            system = tangent.dense_system(model, tangents, state.damping, floor, due)
            return self._search(point, state, system, scale, due)

        if not self.is_dense:
            return self._search(
                point,
                state,
                tangent.matrix_free_system(model, geometry.eq, state.damping, due),
                scale,
                due,
            )
        if geometry.basis is None:
            return along(None)
        rows, basis = self.problem.eq.size, geometry.basis

        def whatever_the_rank() -> tuple[Array, _State, Array, Array]:
            is_normal = jnp.pad(basis.independent, (0, size - basis.independent.size))
            return along(jnp.where(is_normal[:, None], 0, basis.q.T))

        if size <= ALWAYS_FULL_BASIS or rows >= size:
            return whatever_the_rank()
        is_deficient = any_lane(~jnp.all(basis.independent) & due)
        return lax.cond(is_deficient, whatever_the_rank, lambda: along(basis.q[:, rows:].T))

    def _direction(
        self, point: Point, state: _State, system: tangent.System, scale: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Mehrotra's predictor and corrector: the move, its duals' move, the weights and μ."""
        geometry, gaps, duals = self._geometry(state), state.gaps, state.duals
        gradient = jnp.where(self.free, point.gradient, 0)
        if geometry.basis is not None:
            gradient -= state.eq_multipliers @ geometry.eq
        if gaps.size == 0:
            return system.solve(gradient), duals, duals, state.barrier
        safe_duals = jnp.where(self.present, duals, 1)

        def dual_move(target: Array | float, gap_move: Array) -> Array:
            return jnp.where(self.present, (target - duals * gap_move) / gaps - duals, 0)

        d_gaps = self._gap_change(geometry, system.solve(gradient))
        d_duals = dual_move(0.0, d_gaps)
        primal, dual = _largest_step(gaps, d_gaps, 1.0), _largest_step(safe_duals, d_duals, 1.0)
        mean = jnp.sum(gaps * duals) / self.count
        hoped = jnp.sum((gaps + primal * d_gaps) * (duals + dual * d_duals)) / self.count
        barrier = mean * jnp.clip(hoped / jnp.where(mean > 0, mean, 1), 0, 1) ** 3
        # μ must not outrun stationarity, or the iterates cling to a constraint they should leave.
        barrier = jnp.maximum(barrier, jnp.minimum(0.2 * mean, 1e-2 * state.stationarity))
        least = self.options.aim * jnp.minimum(scale, 1) / (10 * self.count)
        barrier = jnp.maximum(barrier, least * jnp.minimum(1e3 * self.options.aim, 1))
        # No gap is aimed closer than the tolerance needs, or than rounding can resolve.
        closest = jnp.maximum(
            least / self._price_cap(point, state), 4 * self._gap_noise(geometry, point.x)
        )
        weights = jnp.where(self.present, jnp.maximum(barrier, duals * closest), 0)

        targets = jnp.stack([weights, weights - primal * dual * d_gaps * d_duals])
        forces = jax.vmap(lambda target: gradient - self._force(geometry, target / gaps))(targets)
        plain, corrected = jax.vmap(system.solve)(forces)
        helps = forces[0] @ corrected < 0.1 * (forces[0] @ plain)
        move, target = trees.select(helps, (corrected, targets[1]), (plain, targets[0]))
        return move, dual_move(target, self._gap_change(geometry, move)), weights, barrier

    def _search(
        self, point: Point, state: _State, system: tangent.System, scale: Array, due: Array
    ) -> tuple[Array, _State, Array, Array]:
        """Backtrack along the Newton direction until a feasible point lowers the barrier."""
        problem, geometry, x = self.problem, self._geometry(state), point.x
        move, d_duals, weights, barrier = self._direction(point, state, system, scale)
        move = trees.finite_or_zero(move)
        d_gaps = self._gap_change(geometry, move)
        slope = jnp.where(self.free, point.gradient, 0) @ move - jnp.sum(
            weights * d_gaps / state.gaps
        )
        fraction = 1 - jnp.clip(barrier / scale, 1e-4, 1e-2)
        size = jnp.maximum(trees.max_abs(x), 1)
        longest = jnp.minimum(
            _largest_step(state.gaps, d_gaps, fraction), 100 * size / trees.max_abs(move)
        )
        noise = 16 * problem.eps * jnp.abs(point.value) + 4 * jnp.sum(
            state.duals * self._gap_noise(geometry, x)
        )
        is_tiny = trees.max_abs(move) <= problem.eps**0.5 * trees.max_abs(x)

        def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            _, length, accepted, tries = carry
            length = jnp.where(
                tries > 0, length * jnp.where(tries > 3, 0.25, 0.5).astype(x.dtype), length
            )
            trial = self._retract(
                x + length * move, state.gaps + length * d_gaps, state, system, due & ~accepted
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

        safe_duals = jnp.where(self.present, state.duals, 1)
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
        self, x: Array, predicted: Array, state: _State, system: tangent.System, due: Array
    ) -> _Trial:
        """Return from the tangent prediction to the constraints, with the step's own factorisation.

        Corrections are weighed by the barrier, so they leave alone the gaps that are nearly closed.
        """
        problem, geometry, tol = self.problem, self._geometry(state), self.options.feasibility_tol
        stiffness = state.duals / state.gaps
        eq_noise = 4 * problem.eps * (jnp.abs(geometry.eq) @ jnp.abs(x))
        eq_aim = jnp.maximum(1e-2 * tol * jnp.minimum(linalg.row_norms(geometry.eq), 1), eq_noise)
        eq_aim = jnp.clip(eq_aim, 1e-8 * tol, tol / 2)
        gap_noise = self._gap_noise(geometry, x)

        def measure(x: Array, predicted: Array) -> tuple[_Trial, Array]:
            x = problem.box.clip(x)
            eq = problem.eq(x) - state.eq_offset
            gaps = self._gaps(x, problem.ineq(x) - state.ineq_offset)
            drift = jnp.where(self.present, gaps - predicted, 0) / (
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
            normal = (
                jnp.zeros_like(x) if geometry.basis is None else -geometry.basis.solve(trial.eq)
            )
            drift = jnp.where(self.present, trial.gaps - predicted, 0)
            move = jnp.where(self.free, normal, 0)
            if predicted.size:
                move += system.solve(
                    self._force(geometry, stiffness * (self._gap_change(geometry, move) + drift))
                )
            move = trees.finite_or_zero(move)
            predicted = trial.gaps + self._gap_change(geometry, move)
            new, new_error = measure(trial.x + move, predicted)
            length = trees.max_abs(move)
            return new, predicted, new_error, length, length < 0.8 * last_length, rounds + 1

        def unfinished(carry: tuple[Any, ...]) -> Array:
            _, _, error, _, contracts, rounds = carry
            return (error > 1) & (error < jnp.inf) & contracts & (rounds < CORRECTIONS)

        first, error = measure(x, predicted)
        start = (first, predicted, error, jnp.full_like(error, jnp.inf), due, jnp.int32(0))
        return lax.while_loop(unfinished, correct, start)[0]

    def duals(self, iterate: Iterate) -> Duals:
        state, x = iterate.inner, iterate.point.x
        lower, upper, ineq = self._split(state.duals)
        multipliers = state.eq_multipliers
        # A fixed variable's multiplier is whatever is left of the Lagrangian's gradient.
        _, pull_back = jax.vjp(lambda point: (self.problem.eq(point), self.problem.ineq(point)), x)
        left = iterate.point.gradient - pull_back((multipliers, ineq))[0]
        bounds = jnp.where(self.free, lower - upper, left)

        # Active constraints are those whose force is large and whose distance is small.
        slopes = self._gap_slopes(self._geometry(state))
        force = jnp.minimum(
            jnp.maximum(trees.max_abs(iterate.point.gradient), state.barrier**0.25), 1
        )
        at_lower, at_upper, active = self._split(state.duals * slopes > force * state.gaps / slopes)
        at_lower = jnp.where(self.free, at_lower & (bounds > 0), bounds >= 0)
        at_upper = jnp.where(self.free, at_upper & (bounds < 0), bounds < 0)
        side = at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8)
        return Duals(Multipliers(bounds, multipliers, ineq), side, active)


def method(problem: Problem, options: Options) -> Method:
    tangent.check_size(problem)
    barrier = _Barrier(problem, options)
    return Method(barrier.init, (barrier.restore, barrier.descend), barrier.duals, lambda _: {})
