"""Derivatives of a solution against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close, distance

import jaxht


@pytest.mark.parametrize("method", METHODS)
def test_interior_and_active_bounds_by_args_closure_and_bound(method):
    def solve(data):
        a, b, upper = data
        result = jaxht.minimize(
            lambda x, a: (x[0] - a) ** 2 + (x[1] - b * x[0]) ** 2,
            [0, 0],
            (a,),
            (None, [upper, None]),
            **METHODS[method],
        )
        return jnp.append(result.x, result.fun)

    found = jax.jit(jax.vmap(jax.jacrev(solve)))(jnp.array([[0.5, 2, 1], [3, 2, 1]]))
    close(found[0], [[1, 0, 0], [2, 0.5, 0], [0, 0, 0]])
    close(found[1], [[0, 0, 1], [0, 1, 2], [4, 0, -4]])


@pytest.mark.parametrize(
    ("method", "jacobian"), [("default", jax.jacfwd), ("accelerated", jax.jacrev)]
)
def test_a_redundant_linear_equality(method, jacobian):
    def solve(data):
        def rows(x):
            return jnp.array([1.0, 2.0]) * (x.sum() - data[1])

        return jaxht.minimize(
            lambda x: (x[0] - data[0]) ** 2 + x[1] ** 2, [0, 0], eq=rows, **METHODS[method]
        ).x

    close(jax.jit(jacobian(solve))(jnp.array([2.0, 1.0])), [[0.5, 0.5], [-0.5, 0.5]])


def test_a_simplex():
    def project(target):
        return jaxht.minimize(
            distance, np.ones(3), (target,), (0, None), lambda x, _: x.sum() - 1
        ).x

    close(
        jax.jacrev(project)(jnp.array([1.0, 0.5, -1.0])),
        [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]],
    )


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_curved_constraint(kind):
    def solve(data):
        result = jaxht.minimize(
            lambda x: distance(x, data[:2]), [0.1, 0.2], **{kind: lambda x: data[2] ** 2 - x @ x}
        )
        return jnp.hstack([result.x, result.fun, getattr(result.multipliers, kind)])

    def exact(data):
        norm = jnp.linalg.norm(data[:2])
        radius = data[2] if kind == "eq" else jnp.minimum(data[2], norm)
        return jnp.hstack([data[:2] * radius / norm, (norm - radius) ** 2, norm / radius - 1])

    derivative = jax.jit(jax.jacrev(solve))
    for data in jnp.array([[3.0, 4, 2], [0.3, 0.4, 2]]):
        close(derivative(data), jax.jacrev(exact)(data))


def test_second_derivatives():
    def solve(a):
        return jaxht.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x  # x = log a

    close(jax.jit(jax.hessian(solve))(2.0), -0.25)


def test_a_large_box_against_finite_differences():
    def loss(pull):
        def fun(x):
            return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x) - pull * x)

        return jnp.sum(jaxht.minimize(fun, np.zeros(600), bounds=(-0.5, 0.5), tol=1e-11).x ** 3)

    pull, direction = np.random.default_rng(0).normal(size=(2, 600))
    both = jax.jit(jax.value_and_grad(loss))
    difference = (both(pull + 1e-5 * direction)[0] - both(pull - 1e-5 * direction)[0]) / 2e-5
    close(both(pull)[1] @ direction, difference, 1e-5)


def test_a_failed_or_flat_solve_gives_nan():
    @jax.jit
    @jax.jacrev
    def derivative(a, weight, steps):
        result = jaxht.minimize(
            lambda x: jnp.cosh(x[0] - a) + weight * x[1] ** 2, [9, 1], max_steps=steps
        )
        return result.x[0]

    close(derivative(1.0, 1.0, 100), 1)
    assert np.isnan(derivative(1.0, 1.0, 1)) and np.isnan(derivative(1.0, 0.0, 100))
