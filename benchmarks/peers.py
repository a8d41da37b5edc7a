"""The peers, with settings that reach the benchmarks' accuracy as fast as we could make them."""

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


def scipy_slsqp(case: Any) -> Callable[[], np.ndarray]:
    def on_numpy(function: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
        compiled = jax.jit(function)
        return lambda x: np.array(compiled(x))

    constraints = [
        {"type": kind, "fun": on_numpy(rows), "jac": on_numpy(jax.jacrev(rows))}
        for kind, rows in (("eq", case.eq), ("ineq", case.ineq))
        if rows
    ]
    fun, jac = on_numpy(case.fun), on_numpy(jax.grad(case.fun))
    return lambda: (
        scipy.optimize.minimize(
            fun,
            np.clip(case.x0, case.lower, case.upper),
            method="SLSQP",
            jac=jac,
            bounds=scipy.optimize.Bounds(case.lower, case.upper),
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 1000},
        ).x
    )


IPOPT_OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000}}
WARM_IPOPT = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
FATROP_OPTIONS = {
    "print_time": False,
    "structure_detection": "auto",
    "fatrop": {"print_level": 0, "max_iter": 1000, "tol": 1e-8},
}


def ipopt(case: Any) -> Callable[[], np.ndarray]:
    """IPOPT from the casadi wheel, with exact derivatives from JAX."""
    import casadi

    parts = [rows for rows in (case.eq, case.ineq) if rows]
    upper = np.concatenate(
        [np.full(rows(case.x0).size, 0 if rows is case.eq else np.inf) for rows in parts]
    )
    n, m, dense = case.x0.size, upper.size, casadi.Sparsity.dense

    def rows(x: Array) -> Array:
        return jnp.concatenate([part(x) for part in parts])

    def hessian(x: Array, _: Array, weight: Array, y: Array) -> list[Array]:
        return [jax.hessian(lambda x: weight[0] * case.fun(x) + y @ rows(x))(x)]

    class FromJax(casadi.Callback):
        def __init__(self, name: str, function: Any, sizes: list[int], outputs: list[Any]) -> None:
            super().__init__()
            self.function, self.sizes, self.outputs = jax.jit(function), sizes, outputs
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.sizes)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, index: int) -> Any:
            return dense(self.sizes[index], 1)

        def get_sparsity_out(self, index: int) -> Any:
            return self.outputs[index]

        def eval(self, inputs: list[Any]) -> list[Any]:
            values = self.function(*(value.full().ravel() for value in inputs))
            pairs = zip(values, self.outputs, strict=True)
            return [casadi.project(casadi.DM(np.array(value)), shape) for value, shape in pairs]

    one, column, stacked = dense(1, 1), dense(n, 1), dense(m, 1)
    values = FromJax("values", lambda x: (case.fun(x), rows(x)), [n], [one, stacked])
    derivatives = {
        "grad_f": FromJax(
            "gradient", lambda x, _: jax.value_and_grad(case.fun)(x), [n, 0], [one, column]
        ),
        "jac_g": FromJax(
            "jacobian", lambda x, _: (rows(x), jax.jacrev(rows)(x)), [n, 0], [stacked, dense(m, n)]
        ),
        "hess_lag": FromJax("hessian", hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    x = casadi.MX.sym("x", n)
    f, g = values(x)
    options = IPOPT_OPTIONS | derivatives | {"calc_lam_p": False, "no_nlp_grad": True}
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f, "g": g}, options)

    def solve(_alive: Any = (values, derivatives)) -> np.ndarray:  # casadi does not own callbacks
        return (
            solver(x0=case.x0, lbx=case.lower, ubx=case.upper, lbg=0, ubg=upper)["x"].full().ravel()
        )

    return solve
