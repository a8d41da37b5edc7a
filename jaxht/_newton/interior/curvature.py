"""Where the method gets its derivatives: with the exact Hessian, or a quasi-Newton model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops, trees
from jaxht._jax.lanes import when
from jaxht._kkt.choice import has_dense_model
from jaxht._kkt.interface import Factors
from jaxht._newton.interior.iterate import RESTORATION_MODE, Iterate, State
from jaxht._newton.interior.standard_form import StandardForm
from jaxht._newton.quasi.curvature import (
    IDLE_STEPS,
    Curvature,
    Samples,
    concave_direction,
    may_be_noise,
)
from jaxht._newton.quasi.models import RESOLVED
from jaxht._termination.linearisation import Linearisation

FAINT = 1e-2  # of the least clear curvature: what a model learns along a concave direction


class Exact:
    idle_steps: tuple[int, ...] = (20,)  # without progress, before the method gives up
    resolved: float = 1  # the power of eps to which it knows a curvature

    def __init__(self, form: StandardForm) -> None:
        self.form = form

    def first_memory(self, x: Array) -> Any:
        return None

    def linearised(self, state: State, due: Array) -> tuple[Linearisation, State, Any]:
        """Also the state with what was learnt, and whether the solve may end on this Hessian."""
        has_objective, multipliers = state.mode != RESTORATION_MODE, state.multipliers(self.form)
        at = self.form.linearised(state.x, has_objective, multipliers, state.scaling.span)
        return at, state, True

    def remembered(
        self, it: Iterate, factors: Factors, new: State, steps: Array, would_end: Array
    ) -> tuple[State, Any]:
        """The next state, and the gradients taken beyond the first."""
        return new, 0

    def may_fall(self, it: Iterate, curvature: Array) -> Array:
        return it.test.may_fall_below_rounding(curvature, self.resolved)


class Memory(NamedTuple):
    curvature: Curvature
    x: Array  # the last one, and the Lagrangian's gradient there under the present multipliers
    gradient: Array
    measures: Array  # whether the next iteration must

    def excuses(self, it: Iterate, planned: Array, taken: Array, rise: Array) -> Array:
        """Whether the rise along a move may be the objective's noise."""
        return self.curvature.is_trusted & may_be_noise(it.test, taken, rise)


class QuasiNewton(Exact):
    resolved = RESOLVED

    def __init__(self, form: StandardForm) -> None:
        self.form, self.is_dense = form, has_dense_model(form.problem)
        far, close = IDLE_STEPS[self.is_dense]
        self.idle_steps = max(far, *Exact.idle_steps), close

    def first_memory(self, x: Array) -> Memory:
        return Memory(Curvature.unknown(x, self.is_dense), x, jnp.zeros_like(x), jnp.bool_(False))

    def linearised(self, state: State, due: Array) -> tuple[Linearisation, State, Any]:
        form, problem, memory, x = self.form, self.form.problem, state.memory, state.x
        has_objective, multipliers = state.mode != RESTORATION_MODE, state.multipliers(form)
        curvature, measures = memory.curvature, due & memory.measures
        derivatives = jax.jit(lambda at: form.first_derivatives(at, has_objective, multipliers))

        def one_pass(last: tuple[Any, Samples]) -> tuple[Any, Samples]:
            here, samples = last
            is_first = samples.taken < 0
            found = derivatives(
                jnp.where(is_first, x, samples.place(problem, x, curvature.lengths))
            )
            change = found.lagrangian_gradient - here.lagrangian_gradient
            later = here, samples.after(problem, x, curvature.lengths, change)
            return trees.select(is_first, (found, samples._replace(taken=jnp.int32(0))), later)

        count = jnp.where(measures, curvature.sample_count, 0)
        blank = loops.varied_like(jax.tree.map(jnp.zeros_like, derivatives.eval_shape(x)), x)
        first = blank, Samples.none(curvature)._replace(taken=jnp.int32(-1))
        here, samples = loops.while_loop(lambda last: last[1].taken < count, one_pass, first)

        change = jnp.where(form.free, here.lagrangian_gradient - memory.gradient, 0)
        curvature = curvature.updated(x - memory.x, change, has_objective)
        typical = state.scaling.fun / form.lengths(state.scaling) ** 2
        curvature = curvature.with_samples(samples, problem, x, ~form.free, typical, measures)
        is_measured = curvature.is_measured(problem, x)
        hessian = curvature.hessian(is_measured).scaled(has_objective.astype(x.dtype))
        curvature, progress = curvature.another_chance(state.progress, measures)
        state = state._replace(memory=memory._replace(curvature=curvature), progress=progress)
        return form.with_hessian(x, here, multipliers, hessian), state, is_measured

    def remembered(
        self, it: Iterate, factors: Factors, new: State, steps: Array, would_end: Array
    ) -> tuple[State, Any]:
        problem, at, curvature = self.form.problem, it.at, it.state.memory.curvature
        guess = curvature.guessed(problem, at.x, at.gradient, it.scaling.fun)
        is_first = (steps == 0) | it.is_restoring  # which has no use for a model, and spoils it
        curvature = trees.select(is_first, guess, curvature)
        is_due = would_end | (it.is_feasible & (steps >= curvature.next_check))
        measures = is_due & ~curvature.is_measured(problem, new.x)
        count = jnp.where(it.state.memory.measures, curvature.sample_count, 0).astype(jnp.int32)
        curvature = curvature.planned(it.errors.lengths, steps, measures, would_end)
        if not self.is_dense:
            looks, known = measures & would_end, (curvature.model, jnp.int32(0))
            model, products = when(
                looks, lambda _: _with_concave_direction(it, factors, known[0], looks), known
            )
            curvature, count = curvature._replace(model=model), count + products
        gradient = at.gradient - at.jacobian.transposed_times(new.multipliers(self.form))
        memory = Memory(curvature, jnp.where(it.is_restoring, new.x, at.x), gradient, measures)
        return new._replace(memory=memory), count


def _with_concave_direction(
    it: Iterate, factors: Factors, model: Any, due: Array
) -> tuple[Any, Array]:
    """A model that is nearly flat along it, which leads the method's own probe there."""
    y = jnp.split(it.at.multipliers, [it.count])
    direction, products = concave_direction(
        it.test,
        jax.grad(lambda x: it.problem.lagrangian(x, *y)),
        lambda move: it.gradient_terms(it.weights * it.gap_change(move)),
        lambda residual: -factors.solve(residual),
        due,
    )
    predicted, faint = model.hessian()(direction), FAINT * it.test.least_clear
    share = faint / trees.dot(direction, predicted)
    flat = model.with_pair(direction, share * predicted, faint, model.diagonal)
    return trees.select(share < 1, flat, model), products
