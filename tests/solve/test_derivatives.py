"""Derivatives of a solution against closed forms and finite differences."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close, distance
from hypothesis import strategies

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


def test_a_failed_solve_or_a_flat_variable_gives_nan():
    @jax.jit
    @jax.jacrev
    def derivative(a, weight, steps):
        result = jaxht.minimize(
            lambda x: jnp.cosh(x[0] - a) + weight * x[1] ** 2, [9, 1], max_steps=steps
        )
        return result.x

    close(derivative(1.0, 1.0, 100), [1, 0])
    assert np.isnan(derivative(1.0, 1.0, 1)).all()
    close(derivative(1.0, 0.0, 100), [1, np.nan])


def test_first_and_second_derivatives_against_finite_differences(on_each_backend):
    """The solution is planted, with a curved equality, and an active and an idle of each other."""
    size, step = 6, 1e-3

    def solve(t, d):
        def away(x):
            return x - d["x"] - t * d["shift"]

        def rows(x):
            return d["J"] @ away(x) - (1 + t) * d["bend"] @ away(x) ** 2 + jnp.sin(t) * d["lift"]

        def fun(x):
            pull = jnp.array([0.3, 1.0, 0.0]) @ d["J"] + jnp.eye(size)[0]
            return jnp.exp(t) * pull @ x + jnp.sum(jnp.cosh(d["A"] @ away(x))) + away(x) @ away(x)

        lower = d["x"] - jnp.arange(size, dtype=float) + t * t - t
        result = jaxht.minimize(
            fun, d["x"] + 0.1, (), (lower, None),
            lambda x: rows(x)[0], lambda x: rows(x)[1:] + jnp.array([0.0, 1.0]), tol=1e-12,
        )  # fmt: skip
        return jnp.hstack([result.x, result.fun, *jax.tree.leaves(result.multipliers)])

    @jax.jit
    def orders(t, d):
        def slope(t):
            value, pull_back = jax.vjp(lambda t: solve(t, d), t)
            return value, jax.vmap(pull_back)(jnp.eye(value.size))[0]

        (value, reverse), (forward, second) = jax.jvp(slope, (t,), (jnp.ones_like(t),))
        return value, reverse, forward, second

    @hypothesis.given(seed=strategies.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        shapes = {"x": size, "shift": size, "lift": 3, "J": (3, size), "A": (size, size)}
        d = {name: rng.normal(size=shape) / 2 for name, shape in shapes.items()}
        d |= {"bend": rng.random((3, size)) / 4, "J": d["J"] / 2 + np.eye(3, size, 1)}
        values = np.stack([orders(np.float64(k * step), d)[0] for k in range(-2, 3)])
        _, reverse, forward, second = orders(np.float64(0), d)
        close(values[2, :size], d["x"], 1e-9)
        close(forward, np.array([1, -8, 0, 8, -1]) @ values / (12 * step), 1e-6)
        close(reverse, forward, 1e-9)
        close(second, np.array([-1, 16, -30, 16, -1]) @ values / (12 * step**2), 1e-3)

    check()


def on_circle(angle):
    direction = jnp.array([jnp.cos(angle), jnp.sin(angle)])
    return jaxht.minimize(lambda x: -x @ direction, [0.8, 0.6], eq=lambda x: x @ x - 1).x


def test_the_third_derivative_on_a_curve():
    third = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(on_circle))))(0.4)
    close(third, [np.sin(0.4), -np.cos(0.4)])


def test_a_nested_solve_takes_newton_steps():
    target = np.array([1.0, 2.0])
    outer = jaxht.minimize(lambda angle: distance(on_circle(angle), target), 0.5, tol=1e-7)
    assert outer.success
    close(outer.x, np.arctan(2))


@pytest.mark.parametrize("size", [40, 700])
def test_curvatures_ten_decades_apart(size):
    weights = np.logspace(-6, 4, size)

    def solve(total):
        return jaxht.minimize(
            lambda x: weights @ x**2, np.zeros(size), eq=lambda x: x.sum() - total
        ).x

    np.testing.assert_allclose(jax.jacrev(solve)(1.0), 1 / weights / np.sum(1 / weights), 1e-6)


def test_one_weak_direction_that_is_no_axis():
    """Its share of the right side is 1e-10, which a single Krylov solve would never see."""
    weak = np.cos(np.arange(900.0))
    weak /= np.linalg.norm(weak)

    def solve(shift):
        def fun(x):
            away = x - shift * (1 + weak)
            return distance(away, weak * (weak @ away)) + 1e-10 * (weak @ away) ** 2

        return jaxht.minimize(fun, np.zeros(900)).x

    close(jax.jacfwd(solve)(0.0), 1 + weak, 1e-4)


def test_a_vertex_of_a_concave_objective(on_each_backend):
    def solve(room):
        def cuts(x):
            return room - np.array([[1, 2], [2, -1], [-1, 0]]) @ np.eye(2) @ x

        return jaxht.minimize(lambda x: -x @ x, [0.5, 0.2], ineq=cuts).x

    close(jax.jacrev(solve)(jnp.ones(3)), [[0.2, 0.4, 0], [0.4, -0.2, 0]])


def test_data_that_is_not_differentiated_may_be_singular():
    def fun(x, centre, weights):
        return jnp.sum(jnp.sqrt(weights) * (x - centre**2) ** 2)

    def solve(centre):
        return jaxht.minimize(fun, 0.0, (centre, np.array([0.0, 4.0]))).x

    close(jax.jit(jax.hessian(solve))(3.0), 2)


def test_what_has_no_derivative_is_nan(on_each_backend):
    @jax.jit
    def tangent(curvature, change):
        def solve(sides):
            return jaxht.minimize(
                lambda x: (0.3 * x[0] + 0.7 * x[1]) ** 2 + curvature * x @ x, [0, 0],
                eq=lambda x: 0.3 * x[0] + 0.7 * x[1] - sides,
            ).x  # fmt: skip

        return jax.jvp(solve, (jnp.ones(2),), (change,))[1]

    close(tangent(1.0, jnp.ones(2)), np.array([0.3, 0.7]) / 0.58)
    assert np.isnan(tangent(1.0, jnp.array([1.0, 0.0]))).all()  # the two rows part
    close(tangent(0.0, jnp.ones(2)) @ np.array([0.3, 0.7]), 1)  # on a line of minimisers
