"""Differences whose steps follow the function. Each expected value is known in closed form."""

import functools
import math

import numpy as np
import pytest
import scipy.optimize
from helpers import close
from scipy.optimize import LinearConstraint, rosen, rosen_der

import jaxht
from jaxht._inputs.host.differences import Differences
from jaxht._inputs.host.noise import noise_near
from jaxht._problem.box import Box

minimize = functools.partial(scipy.optimize.minimize, method=jaxht.scipy_method)
NOW = 1.7e9


def box(size, lower=-np.inf):
    return Box(np.full(size, lower), np.full(size, np.inf))


def slopes(function, *points, lower=-np.inf):
    """At the last point, with the steps that the others have left."""
    differences = Differences(lambda x: np.atleast_1d(function(x)), box(len(points[0]), lower))
    for x in np.array(points, float):
        parabolas = differences.parabolas(x, np.atleast_1d(function(x)))
    return np.concatenate([parabola.slope for parabola in parabolas])


def noisy(function, level):
    rng = np.random.default_rng(0)
    return lambda x: function(x) + level * rng.normal()


@pytest.mark.parametrize(
    ("function", "level"),
    [
        (noisy(np.exp, 1e-3), 1e-3),
        (noisy(np.exp, 1e-10), 1e-10),
        (lambda x: np.round(np.exp(x), 4), 1e-4 / 12**0.5),
        (lambda x: 1.5 + np.sin(1e9 * (x - 1)) / 4, 2e-16),
    ],
    ids=["loud", "faint", "rounded", "a fine feature"],
)
def test_the_noise_is_found(function, level):
    found = noise_near(function, np.ones(1), box(1), np.full(1, 1e-6), np.full(1, 1e-2))
    assert level / 5 < found.item() < level * 5


def one_rounded(x):
    return np.cosh(x[0]) + np.exp(float(np.float32(x[1])) / 1e6)


@pytest.mark.parametrize(
    ("function", "points", "right", "error"),
    [
        (rosen, [[-1.2, 1]], [-215.6, -88], 1e-9),
        (lambda x: 5 + np.sin(1e9 * x[0]), [[0]], 1e9, 1e-8),
        (lambda x: np.exp(x[0] - NOW), [[NOW]], 1, 1e-8),
        (lambda x: np.exp(x[0] / 1e12), [[1e12]], math.e / 1e12, 1e-8),
        (lambda x: np.exp(x[0]), [[1e-30]], 1, 1e-8),
        (lambda x: 1e10 + np.exp(x[0]), [[0]], 1, 1e-3),
        (noisy(rosen, 1e-6), [[-1.2, 1]], [-215.6, -88], 1e-4),
        (lambda x: round(math.exp(x[0]), 4), [[0]], 1, 1e-2),
        (one_rounded, [[1, 1e6]], [math.sinh(1), math.e / 1e6], 1e-3),
        (lambda x: max(abs(x[0]) - 1e-3, 0), [[5e-4]], 0, 0),
        (lambda x: 1 + np.log(x[0]), [[1], [1e-4]], 1e4, 1e-7),
        (lambda x: 1 + np.exp(x[0] / 1e12), [[0], [1e12]], math.e / 1e12, 1e-8),
        (lambda x: x[0] ** 3 + x[0] + 1e10 * (x[0] > 2), [[3], [1]], 4, 1e-8),
    ],
    ids=[
        "plain", "tiny scale", "offset", "huge scale", "merely near zero", "large value", "noise",
        "rounded", "one float32 variable", "plateau", "curvature grows", "x grows", "noise falls",
    ],
)  # fmt: skip
def test_slopes_are_as_good_as_the_function_allows(function, points, right, error):
    np.testing.assert_allclose(slopes(function, *points), right, error)


def test_a_singular_bound_is_not_taken_for_noise():
    for seed in range(20):
        rates = 10 ** np.random.default_rng(seed).uniform(0, 9, 2)
        points = [1, 1], [1e-12, 1], [1e-12, 1e-12]
        found = slopes(lambda x, a=rates: np.sum(a * x - np.log(x)), *points, lower=1e-12)
        np.testing.assert_allclose(found, rates - 1e12, 1e-2)


def test_kept_steps_cost_two_calls_a_variable():
    calls = []
    slopes(lambda x: calls.append(x) or rosen(x), np.full(20, 2))
    first = len(calls)
    slopes(lambda x: calls.append(x) or rosen(x), np.full(20, 2), np.full(20, 2.1))
    assert first < 8 * 20 and len(calls) - 2 * first == 1 + 2 * 20


@pytest.mark.parametrize("options", [{"eps": 0.01}, {"finite_diff_rel_step": 0.01}])
def test_the_users_step_is_the_least(options):
    """With it, a central difference of x³ is 3x² + h²."""
    found = minimize(lambda x: np.sum(x**3), [1, 1], options=options | {"maxiter": 0})
    close(found.jac, 3 + 0.01**2, 1e-9)


def test_a_long_step_of_the_users_does_not_move_the_minimum():
    found = minimize(rosen, [0, 0], options={"eps": 0.01})
    assert found.success
    close(found.x, 1)


@pytest.mark.parametrize(
    ("function", "x0"),
    [
        (lambda x: np.sum((x.round() - [30, 40]) ** 2), [0, 0]),
        (lambda x: 1 - np.exp(-np.sum((x - [3, 4]) ** 2)), [-1, 0]),
        (lambda x: np.sum(np.maximum(1 - x, 0) ** 3), [2, 3]),
    ],
    ids=["staircase", "plateau", "flat minimum"],
)
def test_flat_ground_is_a_success_only_at_the_bottom(function, x0):
    found = minimize(function, x0)
    assert found.success == (found.fun < 1e-8)  # each has the minimum 0


@pytest.mark.parametrize("jac", [None, lambda x: np.sinh(x - NOW - 0.3)])
def test_an_offset_is_no_scale(jac):
    found = minimize(lambda x: sum(map(math.cosh, x - NOW - 0.3)), [NOW, NOW + 2], jac=jac)
    assert found.success
    close(found.x - NOW, 0.3)


def test_bounds_and_constraints_keep_their_place_beside_an_offset():
    found = minimize(
        lambda x: np.sum(x - NOW),
        np.full(3, NOW),
        bounds=[(None, None), (None, None), (NOW - 0.25, NOW + 1)],
        constraints=[
            {"type": "ineq", "fun": lambda x: 1.0625 - np.sum((x - NOW) ** 2)},
            LinearConstraint([[1, 0, 0]], NOW - 0.6),
        ],
    )
    assert found.success
    close(found.x - NOW, [-0.6, -0.8, -0.25], 1e-4)  # x is rounded as float32 rounds x − NOW


@pytest.mark.parametrize("level", [1e-9, 1e-6])
def test_noise_limits_the_accuracy_and_not_the_success(level):
    found = minimize(noisy(lambda x: np.sum(np.cosh(x - 1)), level), [0, 3])
    assert found.success and np.sum(np.cosh(found.x - 1) - 1) < level


def test_a_constraint_that_rounds_x_to_float32():
    disc = {"type": "ineq", "fun": lambda x: 1 - np.sum(np.float32(x).astype(float) ** 2)}
    found = minimize(rosen, [0, 0], constraints=disc)
    exact = disc | {"fun": lambda x: 1 - x @ x}
    assert found.success
    close(found.fun, scipy.optimize.minimize(rosen, [0, 0], constraints=exact, tol=1e-12).fun, 1e-5)


def test_a_wrong_jac_is_not_excused_as_noise():
    assert not minimize(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x)).success


@pytest.mark.parametrize("data", [[3, 0.2], [-0.7, 0.4], [0.9, -2]])
def test_a_kink_is_smoothed(data):
    found = minimize(lambda x: np.sum((x - data) ** 2) / 2 + np.abs(x).sum(), [1, 1])
    assert found.success
    close(found.x, data - np.clip(data, -1, 1), 1e-4)


def test_a_fine_smooth_feature_is_not_left_smoothed():
    """From afar it is a kink with slopes −1/2 and 3/2, whose smoothed minimum is 3e-6 off."""
    found = minimize(lambda x: math.hypot(1e-8, x[0]) + x[0] / 2 + x[1] ** 2, [1, 1])
    assert found.success
    close(found.x[0] / 1e-8, -(3**-0.5), 1e-2)
