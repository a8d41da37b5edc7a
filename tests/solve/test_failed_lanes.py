"""A failed solve adds nothing to a gradient if it is masked, and NaN if it is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxht

WEIGHTS = np.array([0.3, -0.2])
# The floor is idle, active, out of reach, and NaN; then the features are NaN.
FLOORS = np.array([-0.9, 0.5, 2.0, np.nan, -0.9])
FEATURES = np.array([[1.0, 2.0], [1, 1], [1, 1], [1, 1], [np.nan, 1]])
EXPECTED = FEATURES[0] * (1 - np.tanh(WEIGHTS @ FEATURES[0]) ** 2)


def lane(weights, features, floor):
    def fun(u):
        miss = u - jnp.tanh(weights @ features)
        return miss**2, 2 * u - miss

    return jaxht.minimize(fun, 0.0, bounds=(-1, 1), ineq=lambda u: u - floor, has_aux=True)


def masked(*given):
    result = lane(*given)
    return jnp.where(result.success, result.x, 0)


def mapped(function):
    return jax.vmap(function, (None, 0, 0))


def test_masked_lanes_add_nothing_and_used_ones_nan():
    @jax.jit
    @jax.grad
    def gradient(weights, uses):
        result = mapped(lane)(weights, FEATURES, FLOORS)
        outputs = jnp.stack([result.x, result.fun, result.multipliers.ineq, result.aux])
        return jnp.where(uses, outputs, 0).sum()

    def uses(output, lanes):
        return np.outer(np.arange(4) == output, np.isin(np.arange(5), lanes))

    close(gradient(WEIGHTS, uses(0, [0, 1])), EXPECTED)
    close(gradient(WEIGHTS, uses(3, [0])), 2 * EXPECTED)
    for output in range(4):
        assert np.isfinite(gradient(WEIGHTS, uses(output, [0, 1]))).all()
        for failed in (2, 3, 4):
            assert np.isnan(gradient(WEIGHTS, uses(output, [0, failed]))).all()


@pytest.mark.parametrize("form", ["scan", "nested", "each", "forward"])
def test_under_other_transformations(form):
    def total(weights):
        if form == "scan":
            return jax.lax.map(lambda data: masked(weights, *data), (FEATURES, FLOORS)).sum()
        if form == "nested":  # the last group has no success
            groups = np.array([[0, 2], [4, 1], [3, 4]])
            return mapped(mapped(masked))(weights, FEATURES[groups], FLOORS[groups]).sum()
        return mapped(masked)(weights, FEATURES, FLOORS).sum()

    if form == "each":
        found = jax.jit(mapped(jax.grad(masked)))(WEIGHTS, FEATURES, FLOORS).sum(0)
    else:
        found = jax.jit((jax.jacfwd if form == "forward" else jax.grad)(total))(WEIGHTS)
    close(found, EXPECTED)


def test_second_derivatives_pass_over_them_too():
    found = jax.jit(jax.hessian(lambda w: mapped(masked)(w, FEATURES, FLOORS).sum()))(WEIGHTS)
    close(found, jax.hessian(lambda w: jnp.tanh(w @ FEATURES[0]))(WEIGHTS))


def test_a_failure_is_nan_in_data_that_only_idle_limits_read():
    def solution(floor):
        return jaxht.minimize(jnp.cosh, 9.0, ineq=lambda x: x - floor, max_steps=1).x

    assert np.isnan(jax.grad(solution)(-50.0)) and np.isnan(jax.jacfwd(solution)(-50.0))


def test_a_masked_fit_spares_the_error_bars():
    t = np.arange(4.0)
    data = np.array([[0.1, 1.2, 1.8, 3.1], [np.nan, 1, 2, 3]])

    def error(stretch, seen):
        fit = jaxht.least_squares(lambda p: p * stretch * t - seen, 0.0, covariance=True)
        return jnp.where(fit.success, fit.standard_errors, 0)

    value, slope = jax.value_and_grad(lambda s: jax.vmap(error, (None, 0))(s, data).sum())(1.0)
    assert value > 0
    close(slope, -value)  # the error is in inverse proportion


def test_the_best_of_many_starts_has_its_own_derivative():
    def wells(x, tilt):
        return (x**2 - 1) ** 2 + tilt * x + 0 * jnp.log(3 - x)

    def best(tilt):
        starts = jnp.array([4.0, 1, -1])
        return jaxht.minimize_batch(wells, starts, (tilt,), in_axes=(0, None, None)).best().x

    root = np.roots([4, 0, -4, 0.1]).min()
    close(jax.jit(jax.value_and_grad(best))(0.1), [root, -1 / (12 * root**2 - 4)])
    close(best(0.1), root)


def test_without_a_success_the_best_has_the_least_violation():
    def solve(floor, tilt):
        return jaxht.minimize(lambda x: tilt * x, 0.5, bounds=(0, 1), ineq=lambda x: x - floor)

    both = jax.jit(jax.vmap(jax.vmap(solve)))
    best = both(np.array([[np.nan, 3], [2, 4]]), np.array([[1.0, -5], [1, -9]])).best()
    assert best.status == jaxht.Status.INFEASIBLE and best.best() is best
    close(best.violation, 1)
    close(both(np.array([[0.5, 3], [0.25, 4]]), np.array([[1.0, -5], [1, -9]])).best().x, 0.25)
