"""Solvers for problems with bounds alone."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

TOL = 1e-6
GRADIENTS = 10_000
Solver = Callable[..., Any]  # (x0, *args) -> x


def scipy_lbfgsb(fun: Callable[..., Array], lower: Any, upper: Any) -> Solver:
    compiled = jax.jit(jax.value_and_grad(fun))
    options = {"ftol": 0, "gtol": TOL, "maxfun": GRADIENTS, "maxiter": GRADIENTS}
    bounds = scipy.optimize.Bounds(lower, upper)

    def value_and_gradient(x: np.ndarray, *args: Any) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x, *args)
        return float(value), np.asarray(gradient)

    return lambda x0, *args: (
        scipy.optimize.minimize(
            value_and_gradient, x0, args, "L-BFGS-B", jac=True, bounds=bounds, options=options
        ).x
    )


def _jaxopt() -> Any:
    with warnings.catch_warnings(action="ignore"):  # it announces that it is unmaintained
        import jaxopt
    return jaxopt


def jaxopt_lbfgsb(fun: Callable[..., Array], lower: Any, upper: Any) -> Solver:
    solver = _jaxopt().LBFGSB(
        fun, tol=TOL, maxiter=GRADIENTS // 4, implicit_diff=False, unroll=False
    )
    box = jnp.asarray(lower), jnp.asarray(upper)
    return lambda x0, *args: solver.run(jnp.clip(x0, *box), box, *args).params


def jaxopt_projected_gradient(fun: Callable[..., Array], lower: Any, upper: Any) -> Solver:
    jaxopt = _jaxopt()
    solver = jaxopt.ProjectedGradient(
        fun,
        jaxopt.projection.projection_box,
        tol=TOL / 2,
        maxiter=GRADIENTS,
        implicit_diff=False,
        unroll=False,
    )
    return lambda x0, *args: solver.run(jnp.clip(x0, lower, upper), (lower, upper), *args).params


def projected_adam(fun: Callable[..., Array], lower: Any, upper: Any) -> Solver:
    adam = optax.adam(optax.exponential_decay(0.1, GRADIENTS, 1e-2))

    def solve(x0: Array, *args: Any) -> Array:
        def unfinished(carry: Any) -> Array:
            x, gradient, _, steps = carry
            error = jnp.max(jnp.abs(jnp.clip(gradient, x - upper, x - lower)))
            return (error > TOL) & (steps < GRADIENTS)

        def step(carry: Any) -> Any:
            x, gradient, state, steps = carry
            updates, state = adam.update(gradient, state)
            x = jnp.clip(x + updates, lower, upper)
            return x, jax.grad(fun)(x, *args), state, steps + 1

        x0 = jnp.clip(x0, lower, upper)
        return lax.while_loop(unfinished, step, (x0, jax.grad(fun)(x0, *args), adam.init(x0), 0))[0]

    return solve


def slsqp_jax(fun: Callable[..., Array], lower: Any, upper: Any) -> Solver:
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    config = SLSQPConfig(tolerance=ToleranceConfig(rtol=1e-9, atol=1e-9, max_steps=500))
    solver = SLSQP(bounds=jnp.stack([lower, upper], axis=1), config=config)
    return lambda x0, *args: (
        optimistix.minimise(
            lambda x, args: (fun(x, *args), None),
            solver,
            x0,
            args,
            has_aux=True,
            max_steps=500,
            throw=False,
        ).value
    )


JAX_PEERS = {
    "jaxopt LBFGSB": jaxopt_lbfgsb,
    "jaxopt ProjectedGradient": jaxopt_projected_gradient,
    "optax Adam, projected": projected_adam,
}
