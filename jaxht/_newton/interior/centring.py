"""How far the barrier parameter μ may fall in one step, and what each gap is then aimed at."""

import jax.numpy as jnp
from jax import Array

from jaxht._jax.reductions import sum_of
from jaxht._kkt.interface import SLIGHT_DAMPING
from jaxht._newton.interior.iterate import INFEASIBLE_MODE, Iterate

CENTRING_POWER = 3  # Mehrotra's: μ falls by the cube of what the predictor achieves
# μ must not outrun stationarity, or the iterates cling to a constraint they should leave. It stays
# above this share of that error, though it may fall to the second share of its old value while the
# steps are Newton's own: not shortened, and at most slightly damped.
STATIONARITY_SHARE, SURE_FALL = 3e-3, 0.2
# Before x is feasible μ keeps this share, which leaves room to reach the constraints early.
INFEASIBLE_FALL = 0.5
# Along negative curvature μ rises toward what the steps gain, by at most this factor. Under a small
# μ, a path that slides round an obstacle would catch on it at every knot.
MOST_RISE = 3
GAP_SHARE = 0.1  # of the tolerance, for the sum of all gaps' costs
CLOSEST_AIM = 4  # no gap is aimed below this many of its rounding errors
# A barrier would push x along a ray of solutions for ever. A gap of this many first units is aimed
# at this share of its product at most, and grows by as much.
FAR_GAP, FAR_SHARE = 100, 0.1


class Centring:
    def __init__(self, it: Iterate, damping: Array) -> None:
        form, state, options, products = it.form, it.state, it.options, it.gaps * it.state.duals
        self.relaxed_targets = jnp.where(it.is_relaxed, state.duals * state.relaxations, 0)
        self.duality_gap = sum_of(jnp.where(it.is_relaxed, 0, products))
        self._mean = mean = self.duality_gap / form.count

        is_newtons = ~state.was_cut & (damping <= SLIGHT_DAMPING)
        least = jnp.minimum(
            jnp.where(is_newtons, SURE_FALL * mean, mean), STATIONARITY_SHARE * it.dual_error
        )
        slowest = jnp.where(state.mode == INFEASIBLE_MODE, INFEASIBLE_FALL * mean, 0)
        least = jnp.maximum(least, slowest)
        smoothing = jnp.minimum(MOST_RISE * mean, state.last_fall / jnp.sqrt(form.count))
        is_nonconvex = (damping > state.damping) & it.is_feasible
        self._least = jnp.maximum(least, jnp.where(is_nonconvex, smoothing, 0))

        # No gap need be closer than either tolerance asks, or can be closer than rounding resolves.
        lengths, first = it.errors.lengths, it.scaling.first_x
        sizes = form.stack(lengths, lengths, it.scaling.constraints[it.count :])
        closest = jnp.minimum(
            options.tol / form.count / it.most_gap_weights, options.relative_tol * sizes
        )
        closest = jnp.where(it.is_restoring, 0, GAP_SHARE * closest)
        lowest = state.duals * jnp.maximum(closest, CLOSEST_AIM * it.gap_rounding)
        is_far = it.gaps > FAR_GAP * form.stack(first, first, it.ineq_jacobian.term_sizes(first))
        highest = jnp.where(is_far, FAR_SHARE * products, jnp.inf)
        self._lowest = jnp.where(it.is_relaxed, self.relaxed_targets, lowest)
        self._highest = jnp.where(it.is_relaxed | ~form.present, self.relaxed_targets, highest)

    def barrier(self, predicted_duality_gap: Array) -> Array:
        """From the duality gap that the predictor would leave."""
        achieved = predicted_duality_gap / jnp.where(self.duality_gap > 0, self.duality_gap, 1)
        return jnp.maximum(self._mean * jnp.clip(achieved, 0, 1) ** CENTRING_POWER, self._least)

    def centres(self, barrier: Array) -> Array:
        """The weights of the gaps' logarithms in the barrier function: μ, within their limits."""
        return jnp.minimum(jnp.maximum(barrier, self._lowest), self._highest)
