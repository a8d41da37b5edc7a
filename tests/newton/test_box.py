"""Hard box problems, for every method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, close, distance

import jaxht
from benchmarks.problems import families
from jaxht import Status

every_method = pytest.mark.parametrize("method", METHODS)
INF = np.inf


def general(x, d):
    """One function for many cases, so that each method is compiled once."""
    away = x - d["centre"]
    value = away @ (d["diagonal"] * away) / 2 + d["slope"] @ x + d["quartic"] * jnp.sum(away**4)
    return d["scale"] * value * jnp.where(x[0] > d["nan_above"], jnp.nan, 1)


def solve(method, x0=(0.1, 0.2), bounds=(-1, 1), tol=1e-8, max_steps=10_000, **given):
    data = {
        "centre": [0.3, -0.4],
        "diagonal": [1, 2],
        "slope": [0, 0],
        "quartic": 0,
        "scale": 1,
        "nan_above": INF,
    }
    data = {key: np.asarray(value, float) for key, value in (data | given).items()}
    bounds = tuple(np.broadcast_to(np.asarray(side, float), 2) for side in bounds)
    result = jaxht.minimize(
        general, x0, (data,), bounds, tol=tol, max_steps=max_steps, **METHODS[method]
    )
    np.testing.assert_allclose(result.fun, general(result.x, data), rtol=1e-14)
    assert np.all(result.x >= bounds[0]) and np.all(result.x <= bounds[1])
    return result


@every_method
def test_starts_bounds_and_curvatures(method):
    for case, expected in [
        ({"x0": (1, 1)}, [0.3, -0.4]),
        ({"x0": (-1, 0)}, [0.3, -0.4]),
        ({"x0": (50, -50)}, [0.3, -0.4]),
        ({"bounds": ([0.7, -INF], [0.7, INF])}, [0.7, -0.4]),
        ({"bounds": (0.7, 0.7)}, [0.7, 0.7]),
        ({"diagonal": [0, 0], "slope": [1, -2]}, [-1, 1]),
        ({"diagonal": [1, -5]}, [0.3, 1]),
        ({"diagonal": [5, -5]}, [0.3, 1]),
        ({"diagonal": [0, 0]}, [0.1, 0.2]),
        ({"scale": 1e6}, [0.3, -0.4]),
    ]:
        result = solve(method, **case)
        assert result.success, case
        close(result.x, expected)


@every_method
def test_small_steps_and_small_objectives_are_not_success(method):
    for case in ({"scale": 1e-6}, {"scale": 1e-12}, {"diagonal": [1e14, 1]}):
        result = solve(method, **case)
        assert result.success or method != "default"
        assert not result.success or np.allclose(result.x, [0.3, -0.4], atol=1e-6)


@pytest.mark.parametrize("method", ["default", "accelerated"])
def test_tighter_means_closer(method):
    errors = [
        abs(solve(method, diagonal=[0, 0], quartic=1, tol=t).x[0] - 0.3) for t in (1e-4, 1e-10)
    ]
    assert errors[1] < errors[0] / 10


@every_method
def test_each_failure_has_its_status(method):
    unbounded = solve(method, diagonal=[1, -5], bounds=(-INF, INF))
    assert (
        unbounded.status == Status.UNBOUNDED
        and unbounded.steps < 200
        and np.isfinite(unbounded.fun)
    )
    at_start = solve(method, nan_above=-5)
    assert at_start.status == Status.NON_FINITE and at_start.steps == 0
    part_way = solve(method, nan_above=0.2)
    assert (
        part_way.status == Status.NON_FINITE and part_way.steps < 500 and np.isfinite(part_way.fun)
    )
    for steps in (0, 1, 5):
        cut = solve(method, diagonal=[1, 300], max_steps=steps)
        assert cut.status == Status.MAX_STEPS and cut.steps == steps and not cut.success


def test_a_linear_objective_without_bounds_is_unbounded():
    result = solve("default", diagonal=[0, 0], slope=[1, -2], bounds=(-INF, INF))
    assert result.status == Status.UNBOUNDED and result.steps < 200


@every_method
def test_nothing_is_evaluated_outside_the_box(method):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x[0] * jnp.log(x[0]) + jnp.sqrt(x[1]) - jnp.sqrt(x[2]) + x[2]

    result = jaxht.minimize(fun, [0, 0, 0], bounds=(0, 1), **METHODS[method])
    assert result.success
    close(result.x, [np.exp(-1), 0, 0.25])
    jax.effects_barrier()
    assert np.min(seen) >= 0 and np.max(seen) <= 1


@every_method
def test_each_lane_matches_its_solo_run(method):
    def fun(x, weight):
        return x[0] ** 2 + weight * (x[1] - x[0] ** 2 - 0.5) ** 2

    one = functools.partial(jaxht.minimize, fun, [0.9, -0.3], bounds=(-1, 1), **METHODS[method])
    weights = jnp.array([1.0, 30.0, jnp.nan])
    batch = jax.vmap(lambda weight: one(args=(weight,)))(weights)
    for lane, weight in enumerate(weights):
        solo = one(args=(weight,))
        assert (batch.status[lane], batch.steps[lane]) == (solo.status, solo.steps)
        close(batch.x[lane], solo.x, 1e-10)


@pytest.mark.parametrize("is_opaque", [False, True])
def test_custom_vjp_objectives(is_opaque):
    def call(function, like, x):
        return jax.pure_callback(function, like, x) if is_opaque else function(x)

    @jax.custom_vjp
    def inner(x):
        return call(lambda x: ((x - 2) ** 2).sum(), x[0], x)

    inner.defvjp(lambda x: (inner(x), x), lambda x, bar: (bar * call(lambda x: 2 * (x - 2), x, x),))

    def fun(x):
        return jnp.log1p(inner(x))

    close(jaxht.minimize(fun, [0, 0], bounds=(0, [1, 3])).x, [1, 2])
    if is_opaque:
        with pytest.raises(TypeError, match="constant normaliser"):
            jaxht.minimize(fun, [0, 0], **METHODS["paper"])
    else:
        close(jaxht.minimize(fun, [0, 0], **METHODS["paper"]).x, 2)


@pytest.mark.parametrize("method", ["default", "accelerated"])
def test_bounded_least_squares_on_the_diabetes_data(method):
    from sklearn.datasets import load_diabetes

    design, target = load_diabetes(return_X_y=True)
    expected = scipy.optimize.lsq_linear(design, target, (-100, 400), method="bvls").x
    result = jaxht.minimize(
        lambda x: distance(design @ x, target), np.zeros(10), bounds=(-100, 400), **METHODS[method]
    )
    assert result.success
    close(result.x, expected, 1e-5)


def test_a_large_problem_goes_matrix_free():
    energy, floor = families.obstacle(40)
    result = jaxht.minimize(energy, np.zeros_like(floor), bounds=(floor, None))
    assert result.success and 0 < result.hessian_products < floor.size
    close(np.minimum(jax.grad(energy)(result.x), result.x - floor), 0, 1e-8)


def test_a_million_variables():
    result = jaxht.minimize(distance, np.zeros(10**6), (np.linspace(-2, 2, 10**6),), (-1, 1))
    assert result.success
    close(result.x, np.linspace(-2, 2, 10**6).clip(-1, 1))


def test_a_flat_curved_valley_ends_on_its_floor():
    def valley(z):
        return 10 + 1e6 * (z[1] - z[0] ** 2) ** 2 + 1e-12 * z[0] ** 6

    starts = np.random.default_rng(0).uniform(-3, 3, (64, 2))
    found = jax.vmap(lambda z: jaxht.minimize(valley, z))(starts)
    assert found.success.all()
    close(jax.vmap(jax.grad(valley))(found.x), 0, 1e-6)
    close(found.fun, 10, 1e-9)


def test_a_baseline_does_not_fail_a_curved_valley():
    def valley(z):
        return 1e4 * (z[1] - jnp.sin(z[0])) ** 2 + 1e-3 * (z[0] - 1) ** 4

    baselines = np.geomspace(1e5, 1e8, 32)
    found = jax.vmap(lambda b: jaxht.minimize(lambda z: b + valley(z), [-1.0, 1.0]))(baselines)
    assert found.success.all()
    close(jax.vmap(valley)(found.x) / baselines, 0, 1e-13)
