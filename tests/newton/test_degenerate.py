"""Saddles, kinks that remain, singular starts, and feasible sets with no interior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, distance

import jaxht
from jaxht import Status


@pytest.mark.parametrize("size", [2, 300])
def test_a_saddle_on_a_box_is_left_in_any_units(size):
    def fun(x, unit):
        u = x / unit
        return (u[0] ** 2 - 1) ** 2 + jnp.sum(u[1:] ** 2)

    for unit, lower in ((1.0, -np.inf), (1e-6, -np.inf), (1e6, 0.0)):
        result = jaxht.minimize(fun, np.zeros(size), (unit,), (lower, None))
        assert result.success
        close(result.fun, 0, 1e-10)


def test_negative_curvature_that_the_bounds_block_is_no_saddle():
    result = jaxht.minimize(lambda x: x[0] * x[1], np.zeros(2), bounds=(0, 1))
    assert result.success and result.fun == 0


def test_a_constrained_maximum_is_left(on_each_backend):
    """From a symmetric start, every gradient is symmetric too."""
    result = jaxht.minimize(
        lambda x: x[0] * x[1] + x[2] ** 2, np.ones(3), bounds=(-1, 4), eq=lambda x: x[0] + x[1] - 2
    )
    assert result.success
    close(result.fun, -3)


def test_the_top_of_a_sphere_is_left_unless_steps_run_out():
    def solve(steps):
        top = np.array([0.0, 0.0, 1.0])
        return jaxht.minimize(lambda x: x[2], top, eq=lambda x: x @ x - 1, max_steps=steps)

    assert solve(1000).success and solve(1).status == Status.MAX_STEPS
    close(solve(1000).x, [0, 0, -1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_curved_equality_as_two_inequalities(dtype):
    @jax.jit
    def solve(radius):
        def both(x):
            return jnp.stack([x @ x - radius**2, radius**2 - x @ x])

        target = radius * jnp.array([1.2, 1.6], dtype)
        start = radius * jnp.array([0.2, 0.1], dtype)
        return jaxht.minimize(lambda x: distance(x, target), start, ineq=both)

    for radius in (1e-3, 1, 1e4):
        result = solve(dtype(radius))
        assert result.success
        close(np.asarray(result.x) / radius, [0.6, 0.8], 1e-6 if dtype is np.float64 else 1e-3)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_constraint_with_no_derivative_at_the_start(kind):
    ball = {kind: lambda x: 2 - jnp.linalg.norm(x)}
    result = jaxht.minimize(lambda x: distance(x, np.array([3.0, 4.0])), np.zeros(2), **ball)
    assert result.success
    close(result.x, [1.2, 1.6])


def test_an_objective_with_no_derivative_at_the_start():
    result = jaxht.minimize(lambda x: jnp.linalg.norm(x) + distance(x, 2.0), np.zeros(4))
    assert result.success
    close(result.x, 1.75)


def test_a_stall_on_a_kink_names_it_and_nothing_smooth():
    def fun(x):
        smooth = jax.nn.logsumexp(x) + jnp.logaddexp(x[0], 0) + jnp.maximum(x.size, 1)
        return 9 * jnp.cosh(1 + jnp.abs(x[0] - x[1] - 0.3)) + smooth + x @ x

    result = jaxht.minimize(fun, np.array([1.0, -2.0]))
    assert not result.success and "uses `abs`, and" in result.message


def test_a_failed_first_phase_leaves_no_damping_behind():
    weights, total = np.array([1, 3, 6.0]), 9e8
    result = jaxht.minimize(
        lambda x: weights @ x**2,
        np.full(3, 2e7),
        bounds=(0, None),
        ineq=lambda x: jnp.stack([x.sum() - total, total - x.sum()]),
    )
    assert result.success
    close(result.x / total, np.array([6, 2, 1]) / 9)


def test_a_ray_of_solutions_is_not_followed():
    """Any x[1] above exp(x[0]) will do, and the barrier would like it as large as can be."""
    result = jaxht.minimize(
        lambda x: 1e4 * (jnp.exp(x[0]) - x[0]),
        np.array([1.0, 5.0]),
        bounds=(np.array([0.5, 0]), None),
        ineq=lambda x: x[1] - jnp.exp(x[0]),
        max_steps=40,
    )
    assert result.success and result.x[1] >= np.exp(0.5)
    close(result.x[0], 0.5)


def test_a_start_that_all_but_touches_its_bounds_is_moved_inside():
    result = jaxht.minimize(
        distance, np.array([1e-100, 0.5, 1 - 1e-15]), (0.7,), (0, 1), ineq=lambda x, _: 1.3 - x @ x
    )
    assert result.success
    close(result.x, np.full(3, np.sqrt(1.3 / 3)), 1e-6)


def test_the_barrier_does_not_drive_idle_variables_along_a_ray_of_solutions():
    result = jaxht.minimize(
        lambda x: (x[0] - 30) ** 8, np.ones(3), bounds=(0, None), ineq=lambda x: x[1] + x[2] - x[0]
    )
    assert result.success and abs(result.x[0] - 30) < 1e-2
    assert result.x.max() < 1e12  # or x[0] would be lost in the constraint's rounding
