"""How far the barrier parameter μ may fall in one step, and what each gap is then aimed at."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax.reductions import sum_of
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate
from jaxht._problem import tuning


class Centring:
    def __init__(self, it: Iterate, damping: Array) -> None:
        form, state, options = it.form, it.state, it.test.options
        products = it.gaps * state.z
        self.relaxed_targets = jnp.where(it.is_relaxed, state.z * state.relaxations, 0)
        self.duality_gap = sum_of(jnp.where(it.is_relaxed, 0, products))
        self._mean = mean = self.duality_gap / form.count

        is_newtons = ~state.was_cut & (damping <= tuning.SLIGHT_DAMPING)
        least = jnp.where(is_newtons, tuning.SURE_FALL * mean, mean)
        least = jnp.minimum(least, tuning.STATIONARITY_SHARE * it.dual_error)
        slowest = jnp.where(state.mode == INFEASIBLE_MODE, tuning.INFEASIBLE_FALL * mean, 0)
        least = jnp.maximum(least, slowest)
        gain = state.last_reduction / jnp.sqrt(form.count)
        smoothing = jnp.minimum(tuning.MOST_RISE * mean, gain)
        is_nonconvex = (damping > state.damping) & it.is_feasible
        self._least = jnp.maximum(least, jnp.where(is_nonconvex, smoothing, 0))

        # No gap need be closer than either tolerance asks, or can be closer than rounding resolves.
        scale, first = it.errors.scale, it.scaling.first_x
        sizes = form.stack(scale, scale, it.scaling.constraints[it.count :])
        closest = options.tol / form.count / it.most_gap_weights
        closest = jnp.minimum(closest, options.relative_tol * sizes)
        closest = jnp.where(it.is_restoring, 0, tuning.GAP_SHARE * closest)
        lowest = state.z * jnp.maximum(closest, tuning.FEW_ULPS * it.gap_rounding)
        # A barrier would push x along a ray of solutions for ever, so a far gap is aimed lower.
        is_far = it.gaps > tuning.FAR * form.stack(first, first, it.ineq_jacobian.term_sizes(first))
        highest = jnp.where(is_far, tuning.GAP_SHARE * products, jnp.inf)
        self._lowest = jnp.where(it.is_relaxed, self.relaxed_targets, lowest)
        self._highest = jnp.where(it.is_relaxed | ~form.present, self.relaxed_targets, highest)

    def barrier(self, predicted_duality_gap: Array) -> Array:
        """From the duality gap that the predictor would leave (Nocedal and Wright, 14.34)."""
        achieved = predicted_duality_gap / jnp.where(self.duality_gap > 0, self.duality_gap, 1)
        return jnp.maximum(self._mean * jnp.clip(achieved, 0, 1) ** 3, self._least)

    def centres(self, barrier: Array) -> Array:
        """The weights of the gaps' logarithms in the barrier function: μ, within their limits."""
        return jnp.minimum(jnp.maximum(barrier, self._lowest), self._highest)
