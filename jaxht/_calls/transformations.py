"""Both tuners as optax gradient transformations."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxht._calls import checks, states
from jaxht._calls.bounds import replayable
from jaxht._calls.extras import Chain, bind_loss, given_normaliser, own_gradient
from jaxht._calls.frame import Frame, check_bounds, copy_into_box, shaped_like
from jaxht._calls.labelled import check_one_order
from jaxht._calls.lines import OnRows, Trial, lines_for
from jaxht._calls.rows import Rows
from jaxht._jax import trees
from jaxht._jax.trees import PyTree
from jaxht._problem.box import cap_blocked
from jaxht._problem.problem import Point
from jaxht._tuner import accelerated, gains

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
    gradient: the same iterates for a fixed loss, at one gradient a step. It also waits whenever
    earlier links of a chain have changed the gradient, so that they count. Seeing that takes a
    third gradient, unless you pass the unchanged one as `grad`. Other keywords of `update` go to
    `value_fn` and `normaliser` if they name them, and are otherwise ignored.

    Args:
        gamma: γ > 0, or a schedule. See `is_certified`.
        beta: 0 < β ≤ 1, or a schedule.
        bounds: `(lower, upper)`, each None, a scalar or a pytree like the parameters. A dict may
            leave out the keys that have no bound.
        normaliser: N. "hessian" is the paper's 1 + λmax, and "lanczos" the same without a matrix;
            None picks by size, and all three need `value_fn`. Or a constant, a function of the
            parameters, or "regressor" for 1 + ‖φ‖² with `update(..., regressor=φ)`.
        gain: "coordinate" gives each coordinate its own a and b. "scalar" is the paper's single
            gain, which can jam at a bound.
        nu0: The first ν; by default the parameters.
        eq, ineq: Functions of `(params, *constraint_args)`. After every update `eq = 0` and
            `ineq >= 0`, to 1e-8, or 1e-4 in float32. If they cannot be met, `state.violation`
            says by how much.
        constraint_args: Their arguments, for each update that is not given its own.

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
    if not callable(gamma):
        checks.check_gamma(gamma)
    if not callable(beta):
        checks.check_beta(beta)
    checks.check_gain(gain)
    checks.check_normaliser(normaliser, ("hessian", "lanczos", "regressor"))
    bounds = replayable(bounds)
    check_bounds(bounds)

    rows = Rows.read(eq, ineq, constraint_args, bounds, gain)
    new_state: Any = states.ConstrainedHighOrderTunerState if rows else states.HighOrderTunerState

    def init(params: PyTree) -> Any:
        check_one_order(bounds, params, nu0)
        nu = copy_into_box(params if nu0 is None else shaped_like(nu0, params), params, bounds)
        dtype = trees.working_dtype(params)
        own = jnp.int32(0), nu, jnp.ones((), dtype), jnp.zeros((), dtype)
        return new_state(*own, *_first_fields(params, rows))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        frame = Frame.of(params, bounds)
        if frame is None:
            return updates, state
        lines, y = lines_for(frame, rows, gain, state, extra.get("constraint_args"))
        loss = bind_loss(extra, params)
        theta, nu, given = (
            frame.inside(params),
            frame.inside(state.nu),
            trees.cast_like(updates, params),
        )

        def gradient_at(point: PyTree) -> PyTree:
            assert loss is not None
            return jax.grad(loss)(trees.cast_like(point, params))

        if loss is not None:
            own = own_gradient(extra, loss, params)
            chain = Chain.between(frame.widen(own), frame.widen(given))
            nu = chain.holding(nu, theta)
            if frame.box is not None:
                # The caller's gradient was taken before a start outside the box was clipped.
                is_stale = ~frame.is_inside() & ~chain.has_altered
                given = lax.cond(is_stale, gradient_at, lambda _: given, theta)
        gradient = frame.usable(theta, given)

        now_gamma, now_beta = (
            frame.widen(g(state.count) if callable(g) else g) for g in (gamma, beta)
        )
        n = given_normaliser(normaliser, loss, trees.cast_like(theta, params), extra)
        n = frame.widen(lines.normaliser(loss, theta, gradient, y, normaliser) if n is None else n)
        is_usable = gains.are_usable(now_gamma, now_beta) & gains.is_positive(n)
        rate, now_beta = jnp.where(is_usable, now_gamma / n, 0), jnp.where(is_usable, now_beta, 0)

        pending = state.pending_rate
        if loss is not None:
            pending = jnp.minimum(pending, MOST_PENDING * rate)
        theta, nu, y = lines.next_theta(theta, nu, gradient, pending, rate, now_beta, y)
        if loss is not None:
            now, later = (
                jnp.where(chain.has_altered, 0, rate),
                jnp.where(chain.has_altered, rate, 0),
            )
            nu = lines.next_nu(theta, nu, frame.usable(theta, gradient_at(theta)), now, y)
            rate = later
        updates, count = frame.updates(theta), optax.safe_increment(state.count)
        return updates, new_state(
            count, trees.cast_like(nu, params), n, rate, *lines.fields(updates, y)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def accelerated_tuner(
    bounds: Any = None,
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraint_args: Any = (),
) -> optax.GradientTransformationExtraArgs:
    """The paper's step with γβ = 1, restarts and a self-estimated N: nothing to tune.

    It takes one gradient a step and never asks for one outside the box. The loss must be the same
    at every step; for minibatches use `high_order_tuner`. Pass `update(..., value=loss)` if you
    have it: without it a rise in the loss is inferred from the gradients.

    Args:
        bounds: `(lower, upper)`, each None, a scalar or a pytree like the parameters. A dict may
            leave out the keys that have no bound.
        eq, ineq, constraint_args: As for `high_order_tuner`. The rows may move at every step.

    >>> import jax, jax.numpy as jnp, jaxht, optax
    >>> opt = jaxht.accelerated_tuner(bounds=(0.0, 1.0))
    >>> w = jnp.zeros(2)
    >>> state = opt.init(w)
    >>> for _ in range(20):
    ...     updates, state = opt.update(2 * (w - jnp.array([3.0, 0.5])), state, w)
    ...     w = optax.apply_updates(w, updates)
    >>> print(w.round(3))
    [1.  0.5]
    """
    bounds = replayable(bounds)
    check_bounds(bounds)

    rows = Rows.read(eq, ineq, constraint_args, bounds)
    new_state: Any = (
        states.ConstrainedAcceleratedTunerState if rows else states.AcceleratedTunerState
    )

    def init(params: PyTree) -> Any:
        check_one_order(bounds, params)
        dtype = trees.working_dtype(params)
        theta, nu = (copy_into_box(params, params, bounds) for _ in range(2))
        gradient = jax.tree.map(jnp.zeros_like, theta)
        beta, normaliser = jnp.ones((), dtype), jnp.ones((), dtype)
        value = jnp.full((), jnp.inf, dtype)
        own = jnp.int32(0), theta, value, gradient, nu, beta, normaliser, jnp.bool_(True)
        return new_state(*own, *_first_fields(params, rows))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        frame = Frame.of(params, bounds)
        if frame is None:
            return updates, state
        lines, y = lines_for(frame, rows, "coordinate", state, extra.get("constraint_args"))
        trial = _trial(frame, state, updates, extra.get("value"))
        proposal, point, momentum, y = lines.accelerate(trial, y)
        theta, gradient, nu = (
            trees.cast_like(tree, params) for tree in (point.x, point.gradient, momentum.nu)
        )
        updates, count = frame.updates(proposal), optax.safe_increment(state.count)
        own = count, theta, point.value, gradient, nu, *momentum[1:]
        return updates, new_state(*own, *lines.fields(updates, y))

    return optax.GradientTransformationExtraArgs(init, update)


def _trial(frame: Frame, state: Any, gradient: PyTree, value: Any) -> Trial:
    theta, gradient = frame.inside(frame.params), frame.widen(gradient)
    if frame.box is not None:
        gradient = jax.tree.map(cap_blocked, theta, gradient, *frame.box)
    new = Point(theta, frame.widen(0 if value is None else value), gradient)
    kept = Point(frame.inside(state.theta), state.value, frame.widen(state.gradient))
    momentum = accelerated.Momentum(
        frame.inside(state.nu), state.beta, state.normaliser, state.is_probing
    )
    # An earlier link, such as weight decay, makes these the gradients of another function.
    has_values = jnp.bool_(False) if value is None else ~accelerated.is_at_odds(kept, new)

    # A start that is not finite, or was evaluated outside the box, is stepped from and then
    # forgotten: its infinite value makes the next point a start again.
    was_inside, is_first = frame.is_inside(), state.value == jnp.inf
    first = Point(
        theta,
        jnp.where(new.is_finite & was_inside, new.value, jnp.inf),
        trees.select(
            was_inside, frame.usable(theta, gradient), jax.tree.map(jnp.zeros_like, theta)
        ),
    )
    return Trial(trees.select(is_first, first, kept), new, momentum, is_first, has_values)


def _first_fields(params: PyTree, rows: Rows | None) -> tuple[Any, ...]:
    if rows is None:
        return ()
    frame = Frame.of(params, rows.bounds)
    if frame is None:
        return jnp.zeros(0), jnp.zeros(())
    return OnRows(frame, rows.traced(params)).first_fields()
