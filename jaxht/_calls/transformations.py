"""Both tuners as optax gradient transformations."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxht._calls import checks
from jaxht._calls.frame import Frame, check_bounds, copy_into_box, shaped_like
from jaxht._jax import trees
from jaxht._jax.trees import Layout, PyTree
from jaxht._problem.box import cap_blocked
from jaxht._problem.problem import Point
from jaxht._problem.result import public
from jaxht._tuner import accelerated, gains
from jaxht._tuner.normalisers import curvature_normaliser
from jaxht._tuner.step import next_nu, next_theta


@public
class HighOrderTunerState(NamedTuple):
    """The state of `high_order_tuner`. Checkpoints store these fields, so they never change.

    Attributes:
        count: Steps taken.
        nu: The paper's ν, like the parameters.
        normaliser: The N of the last step.
        pending_rate: The last step's γ/N if ν still awaits the next gradient, else 0.
    """

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have the method
    nu: chex.ArrayTree
    normaliser: Array
    pending_rate: Array


@public
class AcceleratedTunerState(NamedTuple):
    """The state of `accelerated_tuner`. Checkpoints store these fields, so they never change.

    Attributes:
        count: Steps taken.
        theta, value, gradient: The last accepted point. The parameters are the next one to try.
        nu, beta, normaliser: The paper's ν, β and N.
        is_probing: Whether N is still falling from its first guess.
    """

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have the method
    theta: chex.ArrayTree
    value: Array
    gradient: chex.ArrayTree
    nu: chex.ArrayTree
    beta: Array
    normaliser: Array
    is_probing: Array


def high_order_tuner(
    gamma: optax.ScalarOrSchedule,
    beta: optax.ScalarOrSchedule,
    bounds: Any = None,
    *,
    normaliser: Any = None,
    gain: str = "coordinate",
    nu0: chex.ArrayTree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The High-Order Tuner: the paper's Algorithm 1, or with `bounds` its Algorithm 2.

        θ̄  = θ − γβ·a·∇l(θ)/N
        θ' = θ̄ − β(θ̄ − ν)
        ν' = ν − γ·b·∇l(θ')/N

    Call `update(grads, state, params, value_fn=loss)`. Both gradients then come from this step's
    loss, which may change between steps. Without `value_fn`, ν's update waits for the next call's
    gradient: the same iterates for a fixed loss, at one gradient a step. Other keywords of
    `update` go to `value_fn` and `normaliser` if they name them, and are otherwise ignored.

    Args:
        gamma: γ > 0, or a schedule. See `is_certified`.
        beta: 0 < β ≤ 1, or a schedule.
        bounds: `(lower, upper)`, each None, a scalar or a pytree like the parameters.
        normaliser: N. "hessian" is the paper's 1 + λmax, and "lanczos" the same without a matrix;
            None picks by size, and all three need `value_fn`. Or a constant, a function of the
            parameters, or "regressor" for 1 + ‖φ‖² with `update(..., regressor=φ)`.
        gain: "coordinate" gives each coordinate its own a and b. "scalar" is the paper's single
            gain, which can jam at a bound.
        nu0: The first ν; by default the parameters.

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
    check_bounds(bounds)

    def init(params: PyTree) -> HighOrderTunerState:
        nu = copy_into_box(params if nu0 is None else shaped_like(nu0, params), params, bounds)
        dtype = trees.working_dtype(params)
        return HighOrderTunerState(jnp.int32(0), nu, jnp.ones((), dtype), jnp.zeros((), dtype))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, HighOrderTunerState]:
        frame = Frame.of(params, bounds)
        if frame is None:
            return updates, state
        loss = _bind_loss(extra, params)
        theta = frame.inside(params)

        def gradient_at(point: PyTree) -> PyTree:
            assert loss is not None
            return jax.grad(loss)(trees.cast_like(point, params))

        given = trees.cast_like(updates, params)
        if loss is not None and frame.box is not None:
            # The caller's gradient was taken before a start outside the box was clipped.
            moved = trees.max_abs(jax.tree.map(jnp.subtract, theta, frame.widen(params))) > 0
            given = lax.cond(moved, gradient_at, lambda _: given, theta)
        gradient = frame.usable(theta, given)

        now_gamma, now_beta = (
            frame.widen(g(state.count) if callable(g) else g) for g in (gamma, beta)
        )
        n = frame.widen(_normaliser_at(normaliser, loss, trees.cast_like(theta, params), extra))
        is_usable = gains.are_usable(now_gamma, now_beta) & gains.is_positive(n)
        rate, now_beta = jnp.where(is_usable, now_gamma / n, 0), jnp.where(is_usable, now_beta, 0)

        nu, _ = next_nu(frame.inside(state.nu), gradient, state.pending_rate, frame.box, gain)
        theta, _ = next_theta(theta, nu, gradient, rate, now_beta, frame.box, gain)
        if loss is not None:
            nu, _ = next_nu(nu, frame.usable(theta, gradient_at(theta)), rate, frame.box, gain)
            rate = jnp.zeros_like(rate)
        count = optax.safe_increment(state.count)
        return frame.updates(theta), HighOrderTunerState(
            count, trees.cast_like(nu, params), n, rate
        )

    return optax.GradientTransformationExtraArgs(init, update)


def accelerated_tuner(bounds: Any = None) -> optax.GradientTransformationExtraArgs:
    """The paper's step with γβ = 1, restarts and a self-estimated N: nothing to tune.

    It takes one gradient a step and never asks for one outside the box. The loss must be the same
    at every step; for minibatches use `high_order_tuner`. Pass `update(..., value=loss)` if you
    have it: without it a rise in the loss is inferred from the gradients.

    Args:
        bounds: `(lower, upper)`, each None, a scalar or a pytree like the parameters.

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
    check_bounds(bounds)

    def init(params: PyTree) -> AcceleratedTunerState:
        dtype = trees.working_dtype(params)
        theta, nu = (copy_into_box(params, params, bounds) for _ in range(2))
        gradient = jax.tree.map(jnp.zeros_like, theta)
        beta, normaliser = jnp.ones((), dtype), jnp.ones((), dtype)
        value = jnp.full((), jnp.inf, dtype)
        return AcceleratedTunerState(
            jnp.int32(0), theta, value, gradient, nu, beta, normaliser, jnp.bool_(True)
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, AcceleratedTunerState]:
        frame = Frame.of(params, bounds)
        if frame is None:
            return updates, state
        box, theta, gradient = frame.box, frame.inside(params), frame.widen(updates)
        if box is not None:
            gradient = jax.tree.map(cap_blocked, theta, gradient, *box)
        value = extra.get("value")
        trial = Point(theta, frame.widen(0 if value is None else value), gradient)
        point = Point(frame.inside(state.theta), state.value, frame.widen(state.gradient))
        momentum = accelerated.Momentum(
            frame.inside(state.nu), state.beta, state.normaliser, state.is_probing
        )
        later = accelerated.observe(point, momentum, trial, box, Layout.of(params).eps)[:2]

        # A start that is not finite, or was evaluated outside the box, is stepped from and then
        # forgotten: its infinite value makes the next point a start again.
        was_inside = trees.max_abs(jax.tree.map(jnp.subtract, theta, frame.widen(params))) == 0
        first = Point(
            theta,
            jnp.where(trial.is_finite & was_inside, trial.value, jnp.inf),
            trees.select(
                was_inside, frame.usable(theta, gradient), jax.tree.map(jnp.zeros_like, theta)
            ),
        )
        fresh = accelerated.restart(first, accelerated.first_normaliser(first, box), box, True)
        point, momentum = trees.select(state.value == jnp.inf, (first, fresh), later)

        proposal, _ = accelerated.propose(point, momentum, box)
        theta, gradient, nu = (
            trees.cast_like(tree, params) for tree in (point.x, point.gradient, momentum.nu)
        )
        count = optax.safe_increment(state.count)
        state = AcceleratedTunerState(count, theta, point.value, gradient, nu, *momentum[1:])
        return frame.updates(proposal), state

    return optax.GradientTransformationExtraArgs(init, update)


def _with_named(function: Callable[..., Array], extra: dict[str, Any]) -> Callable[[PyTree], Array]:
    """Bind the keywords of `extra` that `function` names after its first argument."""
    try:
        names = list(inspect.signature(function).parameters)[1:]
    except (TypeError, ValueError):
        names = []
    return functools.partial(function, **{name: extra[name] for name in names if name in extra})


def _bind_loss(extra: dict[str, Any], params: PyTree) -> Callable[[PyTree], Array] | None:
    if extra.get("value_fn") is None:
        return None
    loss = _with_named(extra["value_fn"], extra)
    try:
        shape = jax.eval_shape(loss, params)
    except Exception as error:
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise ValueError(
                "Under optax.masked, value_fn gets only the unmasked parameters. Fill in the "
                "others inside value_fn, or drop value_fn and give a constant normaliser."
            ) from error
        raise
    if getattr(shape, "shape", None) != ():
        raise ValueError(f"value_fn must return a scalar, not {shape}")
    return loss


def _normaliser_at(
    normaliser: Any, loss: Callable[[PyTree], Array] | None, theta: PyTree, extra: dict[str, Any]
) -> Any:
    if callable(normaliser):
        return _with_named(normaliser, extra)(theta)
    if normaliser is not None and not isinstance(normaliser, str):
        return normaliser
    if normaliser == "regressor":
        if extra.get("regressor") is None:
            raise ValueError("normaliser='regressor' needs update(..., regressor=phi)")
        phi = trees.cast(extra["regressor"], trees.working_dtype(theta))
        return 1 + trees.dot(phi, phi)
    if loss is None:
        raise ValueError(
            "The Hessian normaliser needs the loss. Either call update(..., value_fn=loss), or "
            "give high_order_tuner a constant normaliser=N that bounds the curvature."
        )
    return curvature_normaliser(loss, theta, normaliser)[0]
