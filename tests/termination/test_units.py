"""Answers and statuses do not depend on units, and success is true in float32."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close
from hypothesis import strategies

import jaxht
from benchmarks.problems import models, planted
from jaxht import Status

pytestmark = pytest.mark.optimised  # fused arithmetic rounds differently

DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.mark.lenient
@DTYPES
@pytest.mark.parametrize("kind", ["box", "both"])
@hypothesis.settings(max_examples=8)
@hypothesis.given(seed=strategies.integers(0, 10**6))
def test_rescaling_changes_neither_answer_nor_status(kind, dtype, seed):
    for decades in (0, planted.DECADES[dtype]):  # the same problems, in two sets of units
        drawn = planted.draw(seed, kind, decades, planted.CHUNK)
        assert planted.outcomes(drawn, dtype).is_solved.all()


@pytest.mark.lenient
def test_equalities_beside_an_empty_set_of_inequalities():
    drawn = planted.draw(0, "equalities", 4, planted.CHUNK)
    assert planted.outcomes(drawn, np.float32).is_solved.all()


@pytest.mark.lenient
def test_the_accelerated_tuner_works_in_units_too():
    drawn = planted.draw(0, "box", 8, planted.CHUNK)
    assert planted.outcomes(drawn, np.float64, "accelerated_tuner").is_solved.all()


@functools.cache
def bowl_solver(method, has_tol):
    """Two variables, at 2 and 4 of their units, each with its own weight and box."""

    def solve(start, units, weights, box, tol, steps):
        return jaxht.minimize(
            lambda x: weights @ (x / units - jnp.array([2, 4], x.dtype)) ** 2, start * units,
            bounds=tuple(box[:, None] * units[None, :]), tol=tol if has_tol else None,
            max_steps=steps, **METHODS[method],
        )  # fmt: skip

    return jax.jit(solve)


def bowl(dtype, method="default", tol=None, steps=10_000, **given):
    data = {"start": [9, 9], "units": [1, 1], "weights": [1, 1], "box": [0, np.inf]} | given
    arrays = [np.asarray(value, dtype) for value in (*data.values(), tol or 0)]
    result = bowl_solver(method, tol is not None)(*arrays, steps)
    return result, np.abs(result.x / arrays[1] - np.array([2, 4], dtype)).max()


AWKWARD = [
    {"units": [1e-9, 1]},
    {"units": [1e-7, 1e6], "box": [0, 10]},
    {"units": [1e7, 1e7], "start": [0, 0]},
    {"weights": [1e-15, 1e-15]},
    {"weights": [1e12, 1e12]},
    {"weights": [1, 1e-9], "start": [0, 0]},
    {"start": [1e6, 1e-6]},
]


@DTYPES
def test_awkward_units_are_solved(dtype):
    for case in AWKWARD:
        result, error = bowl(dtype, **case)
        assert result.success and error < (1e-6 if dtype is np.float64 else 1e-3), case


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_that_runs_out_is_never_a_false_success(method):
    solved = 0
    for case in AWKWARD:
        for steps in (0, 3, 8, 30, 300):
            result, error = bowl(np.float32, method, steps=steps, **case)
            assert error < 1e-2 or not result.success, (case, steps)
        solved += bool(result.success)
    # The paper's tuner has one N for all variables, and works in the user's units.
    assert solved >= {"default": 7, "accelerated": 6, "paper": 2}[method]


def test_a_given_tol_bounds_optimality_but_proves_nothing_alone():
    result, error = bowl(np.float64, tol=1e-2, weights=[1e-9, 1e-9])
    assert result.success and error < 2e-2
    result, _ = bowl(np.float64, tol=1e-3, weights=[1e9, 1e9])
    assert result.success and result.optimality <= 1e-3


@DTYPES
def test_feasibility_is_relative_for_small_rows_and_rounding_for_large(dtype):
    @jax.jit
    def solve(unit):
        return jaxht.minimize(
            lambda x: x[0] + x[1], jnp.array([0.3, 0.1], dtype), eq=lambda x: unit * (x @ x - 2)
        )

    default, eps = 1e-8 if dtype is np.float64 else 1e-4, np.finfo(dtype).eps
    for unit in (1e-12, 1, 30, 1e12):
        result = solve(dtype(unit))
        assert result.success and result.violation <= max(default, 20 * eps * unit)
        close(result.x, -1, 10 * default)


@pytest.mark.parametrize("rows", [{}, {"eq": lambda c: c.sum() - 7}])
def test_a_flat_valley_is_followed_to_its_end_however_faint(rows):
    powers = np.linspace(0, 1, 30)[:, None] ** np.arange(7)[None, :]
    result = jaxht.minimize(
        lambda c: 1e-20 * jnp.sum((powers @ (c - 1)) ** 2), np.arange(7.0), **rows
    )
    assert result.success
    close(result.x, 1, 1e-4)


def test_a_valley_whose_slope_is_below_rounding_is_not_a_minimum():
    def fun(x):
        return 1e-12 * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    result = jaxht.minimize(fun, np.float32([300, -300]), max_steps=500)
    assert not result.success or np.allclose(result.x, 1, atol=1e-2)
    assert result.fun < 1e-8  # it is on the valley's floor, from a start at 0.8


def test_a_perfect_fit_with_spare_parameters_is_a_success():
    t = np.linspace(-1, 1, 8)[:, None]

    def fun(w):
        return jnp.sum((jnp.tanh(t * w[:1] + w[1:2]) @ w[2] - np.sin(2 * t[:, 0])) ** 2)

    result = jaxht.minimize(fun, np.random.default_rng(0).normal(size=(3, 12)))
    assert result.success and result.fun < 1e-10


def test_a_fit_too_ill_conditioned_for_float32_is_no_false_success():
    t = np.linspace(1, 3, 40)
    powers, data = t[:, None] ** np.arange(9)[None, :], np.sin(5 * t)
    best = np.sum((powers @ np.linalg.lstsq(powers, data)[0] - data) ** 2)
    result = jaxht.minimize(
        lambda c: jnp.sum((np.float32(powers) @ c - np.float32(data)) ** 2), np.ones(9, np.float32)
    )
    assert not result.success or float(result.fun) < best + 1e-2
    quintic = powers[:, :6] @ np.linalg.lstsq(powers[:, :6], data)[0]
    assert float(result.fun) < np.sum((quintic - data) ** 2)


def test_rounding_inside_the_objective_is_measured():
    def fun(x):
        return jnp.sum(((x + 700) - jnp.float32([701.3, 698.1])) ** 2) + x[0] * x[1]

    result = jaxht.minimize(fun, np.zeros(2, np.float32))
    assert result.success
    close(result.x, [3, -3.4], 1e-3)


@pytest.mark.parametrize("kind", ["box", "rows"])
def test_derivatives_do_not_depend_on_units(kind):
    @jax.jit
    @jax.jacfwd
    def slope(target, units):
        def cuts(x):
            return units[2] * (1 - x / units[:2])

        limits = {"bounds": (None, units[:2])} if kind == "box" else {"ineq": cuts}
        fun = lambda x: units[3] * jnp.sum((x / units[:2] - target) ** 2)  # noqa: E731
        return jaxht.minimize(fun, np.zeros(2), **limits).x / units[:2]

    for units in ([1e-8, 1e8, 1e-6, 1e-9], [1e7, 1e-7, 1e8, 1e9]):
        close(slope(np.array([0.9, 1.1]), np.array(units)), [[1, 0], [0, 0]])


@pytest.mark.lenient
def test_a_power_grid_in_float32():
    from benchmarks.problems.power_flow import PUBLISHED_COSTS, Grid

    grid = Grid("case30_ieee")
    jax.config.update("jax_enable_x64", False)
    try:
        result = jaxht.minimize(
            grid.cost, grid.start, (grid.load,), grid.bounds, grid.balance, grid.limits
        )
    finally:
        jax.config.update("jax_enable_x64", True)
    assert result.success and result.x["p"].dtype == np.float32
    assert result.fun == pytest.approx(PUBLISHED_COSTS["case30_ieee"], rel=1e-3)


def test_a_bounded_objective_is_never_unbounded():
    def solve(fun, start, limit):
        return jaxht.minimize(fun, start, bounds=(-limit, limit))

    for start, limit in ((10.0, 12), (20.0, np.inf)):
        well = solve(lambda x: -jnp.exp(-x * x), start, limit)
        assert well.success
        close(well.fun, -1)
    huge = solve(lambda x: -x * x, 1e-20, 1e60)
    assert huge.success and abs(huge.x) == 1e60
    assert solve(lambda x: -x * x, 1e-20, np.inf).status == Status.UNBOUNDED


def test_a_barrier_is_followed_along_a_valley_whose_forces_float32_hides():
    def valley(x):
        return 1e5 * (x[0] - x[1]) ** 2 + 0.01 * (x[0] + x[1] - 2) ** 2

    start = np.array([3, 2], np.float32)
    result = jaxht.minimize(valley, start, ineq=lambda x: x[0] + x[1] - 1.5)
    assert result.success
    close(result.x, [1, 1], 1e-2)


def test_an_objective_whose_terms_cancel_is_solved_as_far_as_its_gradient_allows():
    rng, condition = np.random.default_rng(0), 1e4
    axes = np.linalg.qr(rng.normal(size=(256, 5, 5)))[0]
    matrices = ((axes * np.geomspace(1, condition, 5)) @ axes.swapaxes(1, 2)).astype(np.float32)
    centres = rng.uniform(1, 3, (256, 5)).astype(np.float32)

    def solve(matrix, centre):
        def expanded(x):  # (x − centre)ᵀ·matrix·(x − centre), whose value drowns long before x does
            return centre @ matrix @ centre + x @ matrix @ x - 2 * (matrix @ centre) @ x

        return jaxht.minimize(expanded, jnp.ones_like(centre), ineq=lambda x: 20 - x.sum())

    result = jax.jit(jax.vmap(solve))(matrices, centres)
    errors = np.abs(result.x - centres).max(axis=1) / np.linalg.norm(centres, axis=1)
    assert result.success.all() and errors.max() <= condition * np.finfo(np.float32).eps


@pytest.mark.lenient
def test_noise_on_a_guess_of_zero_is_not_taken_for_its_size():
    model, rng = models.car(100), np.random.default_rng(0)
    noisy = jax.tree.map(lambda leaf: leaf + 1e-6 * rng.normal(size=np.shape(leaf)), model.x0)
    plain, other = (jaxht.minimize(model.fun, x0, *model[2:]) for x0 in (model.x0, noisy))
    assert plain.success and other.success and other.steps <= 2 * plain.steps


def test_steps_hardly_grow_with_the_distance_to_the_constraints():
    def solve(size):
        return jaxht.minimize(
            lambda x: jnp.array([1.0, 2, 3]) @ x**2,
            np.array([1.0, 2, 1]),
            bounds=(0, None),
            eq=lambda x: x[0] * x[1] - size**2,
            ineq=lambda x: x[1] + x[2] - 3 * size,
        )

    near, far = solve(1e2), solve(1e8)
    close(far.x / 1e8, near.x / 1e2)
    assert far.success and int(far.steps) <= 1.25 * int(near.steps)


def test_a_tuner_restores_for_as_long_as_its_units_change():
    result = jaxht.minimize(
        lambda x, radius: x[0] + 2 * x[1],
        np.ones(3),
        (1e-8,),
        (0, None),
        eq=lambda x, radius: x @ x - radius * radius,
        ineq=lambda x, radius: x[0] * x[1] - radius * radius / 10,
        method="accelerated_tuner",
        max_steps=500,
    )
    assert result.status != jaxht.Status.INFEASIBLE
    assert np.linalg.norm(result.x) == pytest.approx(1e-8, rel=1e-3)


def test_rounding_in_a_constraint_gives_the_objective_no_slope():
    """Every v is optimal, so the barrier leaves it near their analytic centre, 1.08."""

    def eq(x, price):
        p, v, q = x
        return jnp.stack([p - 1 - (50 * jnp.sin(v) ** 2 + 50 * jnp.cos(v) ** 2), q - v**2])

    def solve(price):
        bounds = np.array([0, 0.5, 0]), np.array([100, 1.5, 3])
        return jaxht.minimize(lambda x, c: c * x[0], np.array([0.0, 1, 1]), (price,), bounds, eq)

    found = jax.vmap(solve)(np.linspace(1000, 4000, 16) / 7)
    assert found.success.all() and np.all(np.abs(found.x[:, 1] - 1.08) < 0.25)


def test_a_limit_on_a_variable_below_rounding_does_not_stall_the_rest():
    """Their rounding holds μ up, so the limit's multiplier dwarfs its variable's slope."""
    slopes = np.linspace(2, 9, 30)

    def fun(x):
        return jnp.sum(jnp.exp(x[1:]) - slopes * x[1:]) + 1e-40 * x[0]

    result = jaxht.minimize(
        fun, np.full(31, 0.5), ineq=lambda x: jnp.stack([x[0], 2 - x[0], x[1] - 1])
    )
    assert result.success
    close(result.x[1:], np.r_[1, np.log(slopes[1:])])
