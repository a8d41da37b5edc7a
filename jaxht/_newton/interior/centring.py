"""How far the barrier parameter μ may fall in one step, and what each gap is then aimed at."""

import jax.numpy as jnp
from jax import Array

from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate
from jaxht._problem import tuning


class Centring:
    def __init__(self, it: Iterate, damping: Array) -> None:
        form, state, first = it.form, it.state, it.scaling.first_x
        self.duality_gap, self._smoothing = it.duality_gap, it.problem.smoothing and it.smoothing

        # A barrier would push x along a ray of solutions for ever, and by target/z in one step.
        sizes = form.stack(first, first, it.ineq_jacobian.term_sizes(first))
        highest = state.z * jnp.maximum(tuning.EVEN * sizes, tuning.GAP_SHARE * it.gaps)
        self._lowest, self._highest = it.least_products, jnp.where(form.present, highest, 0)
        self._mean = mean = jnp.maximum(it.duality_gap - it.least_duality_gap, 0) / form.count

        is_newtons = ~state.was_cut & (damping <= tuning.SLIGHT_DAMPING)
        least = jnp.where(is_newtons, tuning.SURE_FALL * mean, mean)
        least = jnp.minimum(least, tuning.STATIONARITY_SHARE * it.dual_error)
        if it.problem.is_quadratic_program:  # whose dual error falls as its steps predict
            least = jnp.where(is_newtons, 0, least)
        is_slow = (state.mode == INFEASIBLE_MODE) & ~state.has_jumped
        slowest = jnp.where(is_slow, tuning.INFEASIBLE_FALL * mean, 0)
        least = jnp.maximum(least, slowest)
        gain = state.last_reduction / jnp.sqrt(form.count)
        rise = jnp.minimum(tuning.MOST_RISE * mean, gain)
        rises = damping > state.damping  # along negative curvature
        if not form.is_linear:  # under a small μ, a path catches on an obstacle at every knot
            rises |= damping > tuning.SLIGHT_DAMPING
        self._least = jnp.maximum(least, jnp.where(rises & it.is_feasible, rise, 0))

    def barrier(self, predicted_duality_gap: Array) -> Array:
        """From the duality gap that the predictor would leave (Nocedal and Wright, 14.34)."""
        achieved = predicted_duality_gap / jnp.where(self.duality_gap > 0, self.duality_gap, 1)
        return jnp.maximum(self._mean * jnp.clip(achieved, 0, 1) ** 3, self._least)

    def centres(self, barrier: Array) -> Array:
        """The weights of the gaps' logarithms in the barrier function: μ, within their limits."""
        centres = jnp.minimum(jnp.maximum(barrier, self._lowest), self._highest)
        return centres if self._smoothing is None else centres + self._smoothing
