"""Derivatives where entries are tiny, and where x is not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.special import softmax

import jaxht


@pytest.mark.parametrize(("dtype", "cold", "rtol"), [(float, 0.02, 1e-4), (np.float32, 0.04, 2e-3)])
def test_a_cold_softmax_even_in_its_tiny_entries(on_each_backend, dtype, cold, rtol):
    def layer(scores):
        return jaxht.minimize(
            lambda x: cold * x @ jnp.log(x) - scores @ x,
            np.full(4, 0.25, dtype),
            bounds=(0, None),
            eq=lambda x: x.sum() - 1,
        ).x

    scores = np.array([[1, 0.99, 0.5, 0.1], [0.1, 1, 1, 0.2], [0.3, 0.1, 1, 0.98]], dtype)
    shares = np.asarray(jax.vmap(layer)(scores), float)
    close(np.log(shares), np.log(softmax(scores.astype(float) / cold, 1)), 50 * rtol)
    of_logs = jax.jit(jax.vmap(jax.jacrev(layer)))(scores) / shares[:, :, None].astype(dtype)
    expected = np.eye(4) - shares[:, None, :]
    np.testing.assert_allclose(cold * of_logs, expected, rtol, np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [4, 9])
def test_a_cold_sinkhorn_layer(size):
    rng, cold = np.random.default_rng(size), 0.02
    costs, weights = rng.uniform(size=(4, size, size)), rng.normal(size=(size, size))
    supply, demand = rng.dirichlet(np.full(size, 5), 2)

    def layer(cost):
        return jaxht.minimize(
            lambda plan: jnp.sum(plan * (cost + cold * jnp.log(plan))),
            np.outer(supply, demand),
            bounds=(0, None),
            eq=lambda plan: (plan.sum(1) - supply, plan.sum(0) - demand),
        ).x

    def sinkhorn(cost):
        def sweep(plan, _):
            plan *= (supply / plan.sum(1))[:, None]
            return plan * (demand / plan.sum(0))[None], None

        return jax.lax.scan(sweep, jnp.exp(-cost / cold), length=20_000)[0]

    found, expected = (
        jax.jit(jax.vmap(jax.grad(lambda cost, f=f: jnp.sum(weights * f(cost)))))(costs)
        for f in (layer, sinkhorn)
    )
    close(found, expected, 1e-5)


@pytest.mark.parametrize(("dtype", "atol"), [(float, 1e-6), (np.float32, 1e-3)])
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_fitted_values_with_redundant_weights(on_each_backend, mode, dtype, atol):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(9), np.eye(3)[np.arange(9) % 3], 100 * rng.normal(size=9), np.zeros(9)]
    hat, design = design @ np.linalg.pinv(design), design.astype(dtype)

    def outputs(seen):
        fit = jaxht.minimize(
            lambda w: jnp.sum((design @ w - seen) ** 2), np.zeros(6, dtype), ineq=lambda w: 9 - w[4]
        )
        return design @ fit.x, fit.x[0]

    of_fitted, of_intercept = jax.jit(mode(outputs))(rng.normal(size=9).astype(dtype))
    close(of_fitted, hat, atol)
    assert mode is jax.jacfwd or np.isnan(of_intercept).all()


@pytest.mark.parametrize(("dtype", "atol"), [(float, 1e-6), (np.float32, 2e-3)])
def test_a_bent_valley_of_solutions(dtype, atol):
    """The best product of rank one is the first term of the singular value decomposition."""
    matrices = np.random.default_rng(1).normal(size=(8, 4, 3)).astype(dtype)

    def by_fit(matrix):
        start = np.ones(4, dtype), np.ones(3, dtype)
        return jnp.outer(*jaxht.least_squares(lambda p: jnp.outer(*p) - matrix, start).x)[0, 1]

    def by_svd(matrix):
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return values[0] * left[0, 0] * right[0, 1]

    close(*(jax.jit(jax.vmap(jax.grad(f)))(matrices) for f in (by_fit, by_svd)), atol)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("limits", [{}, {"ineq": lambda x: 100 - x.sum()}])
def test_a_factor_of_a_product_has_no_derivative(limits, dtype):
    def outputs(seen, start):
        x = jaxht.minimize(lambda x: (x[0] * x[1] - seen) ** 2, start, **limits).x
        return x[0], x[0] * x[1]

    starts = np.random.default_rng(0).uniform(0.5, 3, (40, 2)).astype(dtype)
    of_factor, of_product = jax.jit(jax.vmap(jax.jacrev(outputs), (None, 0)))(dtype(2), starts)
    assert np.isnan(of_factor).all()
    close(of_product, 1, 1e-3)


def test_the_level_of_a_long_chain_has_no_derivative():
    def ends(rises):
        x = jaxht.minimize(
            lambda x: jnp.sum((jnp.diff(x) - rises) ** 2),
            np.zeros(200, np.float32),
            ineq=lambda x: 5 - jnp.diff(x),
        ).x
        return x[0], x[1] - x[0]

    of_level, of_rise = jax.jit(jax.jacrev(ends))(np.sin(np.arange(199, dtype=np.float32)))
    assert np.isnan(of_level).all()
    close(of_rise, np.eye(199)[0], 1e-3)


def test_a_face_of_a_linear_program_and_second_derivatives():
    def total(need):
        """Two plants cost the same, so only their sum is settled."""
        plan = jaxht.minimize(
            lambda x: np.array([1.0, 1, 2]) @ x,
            np.zeros(3),
            bounds=(0, 5),
            ineq=lambda x: x.sum() - need**2,
        ).x
        return jnp.sin(plan[0] + plan[1])

    found = jax.jit(jax.value_and_grad(jax.grad(total)))(1.5)
    close(found, jax.value_and_grad(jax.grad(lambda need: jnp.sin(need**2)))(1.5))


def test_curvature_that_a_sparse_factor_loses_is_not_taken_for_none(on_each_backend):
    def solve(shift):
        def fun(x):
            return (x[0] + x[1] - shift) ** 2 + 1e-10 * (x[0] - x[1] - shift) ** 2

        return jaxht.minimize(fun, [0, 0], ineq=lambda x: 9 - x[0]).x

    found = jax.jacfwd(solve)(0.0)
    assert np.allclose(found, [1, 0], atol=1e-4) or (
        on_each_backend == "sparse" and np.isnan(found).all()
    )
