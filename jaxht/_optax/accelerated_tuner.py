"""Our accelerated form of the tuner, as an optax gradient transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxht._inputs.pandas.labelled_arguments import check_one_order
from jaxht._jax import trees
from jaxht._jax.replicas import Replicas
from jaxht._jax.trees import PyTree
from jaxht._optax.chain import check_rise, check_sign
from jaxht._optax.constraints import Constraints
from jaxht._optax.keywords import given_grad
from jaxht._optax.parameters import Parameters, checked_bounds, first_nu, is_finite, without_halves
from jaxht._optax.states import AcceleratedTunerState, ConstrainedAcceleratedTunerState
from jaxht._optax.steps import Trial, first_fields, steps_for
from jaxht._problem.box import cap_blocked
from jaxht._problem.problem import Point
from jaxht._tuner import accelerated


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
    have it: without it a rise in the loss is inferred from the gradients. A `value` that they
    cannot explain is ignored. It starts again if the parameters are replaced by ones far beyond its
    step, unless the constraints have just moved.

    Args:
        bounds: `(lower, upper)`, each None, a scalar or a pytree like the parameters. A dict may
            leave out the keys that have no bound.
        eq, ineq, constraint_args: As for `high_order_tuner`. They may move at every step.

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
    bounds = checked_bounds(bounds)
    constraints = Constraints.read(eq, ineq, constraint_args, bounds, "coordinate")
    new_state: Any = ConstrainedAcceleratedTunerState if constraints else AcceleratedTunerState

    def init(params: PyTree) -> Any:
        check_one_order(bounds, params)
        dtype = trees.working_dtype(params)
        nu = first_nu(params, params, bounds)
        theta = jax.tree.map(jnp.copy, trees.cast_like(nu, params))
        gradient = jax.tree.map(jnp.zeros_like, without_halves(theta))
        beta, normaliser = jnp.ones((), dtype), jnp.ones((), dtype)
        value = jnp.full((), jnp.inf, dtype)
        own = jnp.int32(0), theta, value, gradient, nu, beta, normaliser, jnp.bool_(True)
        return new_state(*own, *first_fields(params, constraints))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        parameters = Parameters.of(params, bounds)
        if parameters is None:
            return updates, state
        steps, y = steps_for(parameters, constraints, "coordinate", state, extra)
        replicas = Replicas.of((params, updates))
        value, grad = extra.get("value"), given_grad(extra, params)
        value = None if value is None else replicas.mean(parameters.widen(value))
        trial = _trial(parameters, state, updates, value)

        is_lost = jnp.bool_(False)
        if grad is not None:
            grad = replicas.mean(parameters.widen(grad))
            is_lost = check_sign(state.count, grad, *parameters.widen((updates, params)))
        elif value is not None:
            is_lost = check_rise(state.count, trial.kept, trial.new)
        # A later trial can be taken back, and the loss need not be defined at an infeasible point.
        has_gradient = is_finite(parameters.pushed_off(trial.new.x, updates))
        is_lost |= trial.is_first & ~has_gradient & steps.was_feasible(state)

        proposal, point, momentum, y = steps.accelerate(trial, y)
        updates = parameters.updates(proposal, updates, state.nu, is_lost)
        count, theta = optax.safe_increment(state.count), trees.cast_like(point.x, params)
        gradient = parameters.stored(point.gradient, state.gradient)
        nu = parameters.stored(momentum.nu, state.nu)
        beta = jnp.where(trial.new.is_finite, momentum.beta, jnp.nan)
        own = count, theta, point.value, gradient, *momentum._replace(nu=nu, beta=beta)
        return updates, new_state(*own, *steps.fields(updates, y))

    return optax.GradientTransformationExtraArgs(init, update)


def _trial(parameters: Parameters, state: Any, gradient: PyTree, value: Any) -> Trial:
    theta, gradient = parameters.inside(parameters.params), parameters.widen(gradient)
    if parameters.box is not None:
        gradient = jax.tree.map(cap_blocked, theta, gradient, *parameters.box)
    new = Point(theta, parameters.widen(0 if value is None else value), gradient)
    kept = Point(parameters.inside(state.theta), state.value, parameters.widen(state.gradient))
    # A trial that was not finite has left NaN for the user to see, and ended in a restart.
    beta = jnp.where(jnp.isnan(state.beta), accelerated.BETA_AFTER_RESTART, state.beta)
    nu = parameters.inside(state.nu)
    momentum = accelerated.Momentum(nu, beta, state.normaliser, state.is_probing)
    # An earlier link, such as weight decay, makes these the gradients of another function.
    has_values = jnp.bool_(False) if value is None else ~accelerated.is_at_odds(kept, new)

    # A start that is not finite, or was evaluated outside the box, is stepped from and then
    # forgotten: its infinite value makes the next point a start again.
    was_inside, is_first = parameters.is_inside(), state.value == jnp.inf
    usable = trees.finite_or_zero(parameters.pushed_off(theta, gradient))
    usable = trees.select(was_inside, usable, jax.tree.map(jnp.zeros_like, theta))
    start = Point(theta, jnp.where(new.is_finite & was_inside, new.value, jnp.inf), usable)
    return Trial(kept, new, start, momentum, is_first, has_values)
