"""The paper's Algorithms 1 and 2, as an optax gradient transformation."""

import contextlib
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxht._inputs import checks, normalisers
from jaxht._inputs.pandas.labelled_arguments import check_one_order
from jaxht._jax import precision, trees
from jaxht._jax.replicas import Replicas
from jaxht._jax.trees import PyTree
from jaxht._optax.chain import Chain, check_sign
from jaxht._optax.constraints import Constraints
from jaxht._optax.keywords import bind_loss, given_grad, given_normaliser, is_curvature
from jaxht._optax.parameters import Parameters, checked_bounds, first_nu, is_finite, shaped_like
from jaxht._optax.states import ConstrainedHighOrderTunerState, HighOrderTunerState
from jaxht._optax.steps import Rates, first_fields, steps_for
from jaxht._tuner import gains

# Times this step's rate. A gradient that jumps must not meet the rate of the calm step before it.
MOST_PENDING = 2


def high_order_tuner(
    gamma: optax.ScalarOrSchedule,
    beta: optax.ScalarOrSchedule,
    bounds: Any = None,
    *,
    normaliser: Any = None,
    gain: str = "coordinate",
    nu0: chex.ArrayTree | None = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraint_args: Any = (),
) -> optax.GradientTransformationExtraArgs:
    """The High-Order Tuner: the paper's Algorithm 1, or with `bounds` its Algorithm 2.

        θ̄  = θ − γβ·a·∇l(θ)/N
        θ' = θ̄ − β(θ̄ − ν)
        ν' = ν − γ·b·∇l(θ')/N

    Call `update(grads, state, params, value_fn=loss)`. Both gradients then come from this step's
    loss, which may change between steps. Without `value_fn`, ν's update waits for the next call's
    gradient: the same iterates for a fixed loss, at one gradient a step. It also waits when earlier
    links of a chain, such as weight decay, have changed the gradient, so that they act on ν too.
    Detecting that takes a third gradient, unless you pass the unchanged one as `grad`. Other
    keywords of `update` go to `value_fn` and `normaliser` if they name them, or are ignored.

    γ/N acts as a learning rate, and 1 − β as momentum. Start from:

    - Minibatches: `gamma=1, beta=0.1, normaliser=1.0`, with γ decayed, and no `value_fn`. The
      default N takes 40 Hessian products a step.
    - Adam's scaling: the same after `optax.scale_by_rms()` in a chain, with Adam's rate as γ.
      Never put `optax.adam` or `optax.sgd` there: they reverse the sign.
    - Online regression: `gamma=2, beta=0.1, normaliser="regressor"`, with `value_fn`. For gains
      that the paper's proof covers, `gamma=0.11, beta=0.95`.

    Args:
        gamma: γ > 0, or a schedule, which holds still while it is 0. See `is_certified`.
        beta: 0 < β ≤ 1, or such a schedule.
        bounds: `(lower, upper)`, each None, a scalar or a pytree like the parameters. A dict may
            leave out the keys that have no bound.
        normaliser: N. "hessian" is the paper's 1 + λmax, and "lanczos" the same without a matrix;
            None picks the first up to 256 variables, and all three need `value_fn`. Or "regressor"
            for 1 + ‖φ‖² with `update(..., regressor=φ)`; a number; a pytree like the parameters, or
            a prefix of one, with an N for each, which is then the metric of the projections too; or
            a function of the parameters that returns either.
        gain: "coordinate" gives each coordinate its own a and b. "scalar" is the paper's single
            gain, which can jam at a bound.
        nu0: The first ν; by default the parameters of the first update.
        eq, ineq: Functions of `(params, *constraint_args)`. After every update `eq = 0` and
            `ineq >= 0`, to 1e-8, or 1e-4 in float32. If they cannot be met, `state.violation`
            says by how much.
        constraint_args: Their arguments, unless `update` is given its own `constraint_args`.

    >>> import jax, jax.numpy as jnp, jaxht, optax
    >>> def loss(w):
    ...     return jnp.sum((w - 3.0) ** 2)
    >>> opt = jaxht.high_order_tuner(1.0, 1.0, bounds=(0.0, 1.0))
    >>> w = jnp.zeros(2)
    >>> state = opt.init(w)
    >>> for _ in range(2):
    ...     updates, state = opt.update(jax.grad(loss)(w), state, w, value_fn=loss)
    ...     w = optax.apply_updates(w, updates)
    >>> print(w)
    [1. 1.]
    """
    checks.check_scheduled(checks.check_gamma, gamma)
    checks.check_scheduled(checks.check_beta, beta)
    checks.check_gain(gain)
    normalisers.check_normaliser(normaliser, ("hessian", "lanczos", "regressor"))
    bounds = checked_bounds(bounds)
    constraints = Constraints.read(eq, ineq, constraint_args, bounds, gain)
    new_state: Any = ConstrainedHighOrderTunerState if constraints else HighOrderTunerState
    # Otherwise `value_fn` keeps the caller's precision, so that its gradient matches theirs.
    needs_exact = constraints or is_curvature(normaliser)
    products = precision.exact_unless_set if needs_exact else contextlib.nullcontext

    def init(params: PyTree) -> Any:
        check_one_order(bounds, params, nu0)
        nu = first_nu(params if nu0 is None else shaped_like(nu0, params), params, bounds)
        dtype = trees.working_dtype(params)
        own = jnp.int32(0), nu, jnp.ones((), dtype), jnp.zeros((), dtype)
        return new_state(*own, *first_fields(params, constraints))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        parameters = Parameters.of(params, bounds)
        if parameters is None:
            return updates, state
        with products():
            return step(parameters, updates, state, extra)

    def step(parameters: Parameters, given: PyTree, state: Any, extra: Any) -> tuple[PyTree, Any]:
        steps, y = steps_for(parameters, constraints, gain, state, extra)
        params, replicas = parameters.as_precise_as(given), Replicas.of((parameters.params, given))
        loss = bind_loss(extra, params, replicas)
        theta, nu = parameters.inside(params), parameters.inside(state.nu)
        gradient = parameters.widen(given)
        if nu0 is None:  # weights may have been loaded since `init`
            nu = trees.select(state.count == 0, theta, nu)

        def gradient_at(point: PyTree) -> PyTree:
            assert loss is not None
            return parameters.widen(jax.grad(loss)(trees.cast_like(point, params)))

        own, is_reversed = given_grad(extra, params), jnp.bool_(False)
        if own is not None or loss is not None:
            own = replicas.mean(gradient_at(params) if own is None else parameters.widen(own))
            is_reversed = check_sign(state.count, own, gradient, parameters.widen(params))
        if loss is not None:
            chain = Chain.between(own, gradient)
            nu = chain.holding(nu, theta)
            if parameters.box is not None:
                # The caller's gradient was taken before a start outside the box was clipped.
                is_stale = ~parameters.is_inside() & ~chain.has_altered
                fresh = lax.cond(is_stale, gradient_at, lambda _: gradient, theta)
                gradient = trees.select(is_stale, replicas.mean(fresh), gradient)
        gradient = parameters.pushed_off(theta, gradient)
        has_gradient, gradient = is_finite(gradient), trees.finite_or_zero(gradient)

        scheduled = (g(state.count) if callable(g) else g for g in (gamma, beta))
        now_gamma, now_beta = map(parameters.widen, scheduled)
        n = given_normaliser(normaliser, loss, trees.cast_like(theta, params), extra, replicas)
        if n is None:
            n = replicas.mean(steps.normaliser(loss, normaliser, params, theta, gradient, y))
        n, shares = gains.least_and_shares(parameters.widen(n))
        is_usable = gains.are_usable(now_gamma, now_beta) & gains.is_positive(n)
        rate, now_beta = jnp.where(is_usable, now_gamma / n, 0), jnp.where(is_usable, now_beta, 0)

        steps, pending = steps.with_shares(shares), state.pending_rate
        if shares is not None:  # the state keeps only the least N, so the last γ meets the new ones
            pending = trees.finite_or_zero(pending * (state.normaliser / n))
        if loss is not None:
            pending = jnp.minimum(pending, MOST_PENDING * rate)
        theta, nu, y = steps.next_theta(theta, nu, gradient, Rates(pending, rate, now_beta), y)
        if loss is not None:
            second = parameters.pushed_off(theta, replicas.mean(gradient_at(theta)))
            # The next call brings this gradient by way of the chain, which may guard against NaN.
            waits = chain.has_altered | ~is_finite(second)
            now, rate = jnp.where(waits, 0, rate), jnp.where(waits, rate, 0)
            nu = steps.next_nu(theta, nu, trees.finite_or_zero(second), now, y)

        # The loss need not be defined at an infeasible point, which this update leaves.
        is_lost = is_reversed | (~has_gradient & steps.was_feasible(state))
        if shares is not None:  # or one bad N among many would freeze them all unseen
            is_lost |= jnp.isnan(n)
        updates = parameters.updates(theta, given, state.nu, is_lost)
        count, nu = optax.safe_increment(state.count), parameters.stored(nu, state.nu)
        n = jnp.where(has_gradient, n, jnp.nan)
        return updates, new_state(count, nu, n, rate, *steps.fields(updates, y))

    return optax.GradientTransformationExtraArgs(init, update)
