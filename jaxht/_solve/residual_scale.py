"""The weights W and the scale s for which a fit's covariance is s²(JᵀWJ)⁻¹.

For a robust loss with slope ψ, Huber's estimate has W = ψ′/mean ψ′ and s = rms ψ/mean ψ′. Where few
residuals are within `f_scale`, ψ′ is noise, and the fit has chosen its point to make that large. So
we take secants of ψ in its place, over the shift h of all residuals at which their summed ψ becomes
significant both ways. That is the longer arm of a score test's interval, which spans the gap to the
next value if the data are rounded; h → 0 as the data grow.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxht._jax import loops, trees
from jaxht._problem.fit import Fit

SIGNIFICANT = 2  # deviations, as for a 95% interval
WIDENING = 2**0.5  # of the shift, small enough not to step over a redescending ψ's peak
SATURATED = 4  # times f_scale beyond the last residual, where no ψ has much more to give
BISECTIONS = 14  # which leave a bracket so short that a secant is good to eight digits


def weights_and_scale(fit: Fit, residuals: Array, is_datum: Array, k: Array) -> tuple[Array, Array]:
    """For k parameters. The scale is infinite if the residuals cannot tell it."""
    ones = is_datum.astype(residuals.dtype)
    m, k = jnp.sum(ones), k.astype(ones.dtype)
    freedom = jnp.maximum(m - k, 1)
    if fit.loss == "linear":
        return ones, jnp.where(m > k, _norm(residuals) * lax.rsqrt(freedom), jnp.inf)

    def psi(u: Array) -> Array:
        return u * fit.weights(u * fit.scale)

    u, weights = residuals / fit.scale, ones * fit.weights(residuals)
    # The fit pulls k residuals toward zero. These are about 1 − leverage, which leaves those out.
    shares = ones * jnp.maximum(1 - k * weights / jnp.sum(weights), 0)
    shares *= m / jnp.where(m > k, jnp.sum(shares), 1)
    # Where ψ falls the objective has other minima, and a longer shift must be tried. The factor
    # is ours, and is what gives the simulated coverage.
    rounding = float(jnp.finfo(u.dtype).eps) ** 0.5 * weights  # of Huber's ψ′ where it is zero
    is_falling = jax.jvp(psi, (u,), (jnp.ones_like(u),))[1] < -rounding
    rising = jnp.sum(jnp.where(is_falling, 0, shares)) / m
    deviation = _norm(psi(u)) * jnp.sqrt(m / freedom)
    least = float(jnp.finfo(u.dtype).tiny) ** 0.75  # so that a perfect fit still has secants
    score = SIGNIFICANT / rising * jnp.maximum(deviation, least)

    def excess(shift: Array) -> Array:
        up, down = shares @ (psi(u + shift) - psi(u)), shares @ (psi(u) - psi(u - shift))
        return jnp.minimum(up, down) / score - 1

    widest = lax.stop_gradient(trees.max_abs(u) + SATURATED)
    shift = lax.custom_root(
        excess,
        lax.stop_gradient(jnp.minimum(score / m, widest)),  # since ψ′ ≤ 1
        lambda function, least: _first_root(function, least, widest),
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )
    is_known = (m > k) & (shift < widest)
    secants = ones * jnp.maximum(psi(u + shift) - psi(u - shift), 0)
    scale = fit.scale * deviation * jnp.sqrt(m) * (shift / score)
    return (
        jnp.where(is_known, secants * (m / jnp.sum(secants)), ones),
        jnp.where(is_known, scale, jnp.inf),
    )


def _first_root(function: Callable[[Array], Array], least: Array, most: Array) -> Array:
    """Of a function that is negative below `least`; at least `most` if it has none before that."""
    upper = loops.while_loop(
        lambda x: (function(x) < 0) & (x < WIDENING * most), lambda x: WIDENING * x, least
    )

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return trees.select(function(middle) < 0, (middle, ends[1]), (ends[0], middle))

    lower, upper = loops.fori_loop(0, BISECTIONS, halved, (upper / WIDENING, upper))
    share = trees.finite_or_zero(function(upper) / (function(upper) - function(lower)))
    return upper - jnp.clip(share, 0, 1) * (upper - lower)


def _norm(vector: Array) -> Array:
    """Without squares that underflow, and with a derivative at zero."""
    size = lax.stop_gradient(trees.max_abs(vector))
    scaled = jnp.where(size > 0, vector / jnp.where(size > 0, size, 1), 1)
    return size * jnp.sqrt(scaled @ scaled)
