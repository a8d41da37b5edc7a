"""Problems with kinks, of which users see only their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close

import jaxht
from jaxht import Status

Y, GROUPS = np.array([3.0, -0.5, 0.2, -2]), np.array([[0.3, 0.4], [3, 4]])
HELD, RISK = np.array([0.5, 0.3, 0.2]), np.array([4.0, 1, 1])


def lasso(x, weight):
    return jnp.sum((x - Y.astype(x.dtype)) ** 2) / 2 + weight * jnp.abs(x).sum()


def shrunk(weight):
    return np.sign(Y) * np.maximum(np.abs(Y) - weight, 0)


@pytest.mark.lenient
@pytest.mark.parametrize(
    "name", ["group_lasso", "tail_risk", "landing", "battery_with_a_peak_charge", "depot"]
)
def test_the_least_value_is_clarabels(name):
    from benchmarks.problems.kinked import PROBLEMS  # CVXPY takes seconds to import

    kinked = PROBLEMS[name](np.random.default_rng(1))
    result = jaxht.minimize(*kinked.model)
    assert result.success and result.steps < 60
    close(result.fun / kinked.least(), 1)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_a_traced_weight_may_have_either_sign(dtype, atol):
    weights = np.array([1, 0.1, 0, -0.25], dtype)
    results = jax.vmap(lambda weight: jaxht.minimize(lasso, Y.astype(dtype), (weight,)))(weights)
    assert results.success.all() and results.x.dtype == dtype
    close(results.x, [shrunk(weight) for weight in weights], atol)


def test_a_batch_has_a_weight_for_each_problem():
    weights = np.array([0.1, 1, 2.5])
    results = jaxht.minimize_batch(lasso, np.zeros(4), (weights,), in_axes=(None, 0, None))
    assert results.success.all()
    close(results.x, [shrunk(weight) for weight in weights])


def test_an_entry_on_its_kink_has_no_derivative():
    def solved(weight):
        result = jaxht.minimize(lasso, np.zeros(4), (weight,))
        return result.x, result.fun

    of_x, of_fun = jax.jacrev(solved)(1.0)
    close(of_x, [-1, 0, 0, 1])
    close(of_fun, 3)


def test_nor_has_a_group_at_the_tip_of_its_norm():
    def solved(y):
        def fun(x):
            return jnp.sum((x - y) ** 2) / 2 + jnp.linalg.norm(x, axis=1).sum()

        return jaxht.minimize(fun, np.zeros((2, 2))).x

    x, moved = jax.jvp(solved, (GROUPS,), (np.array([[1.0, 2], [1, 0]]),))
    close(x, [[0, 0], [2.4, 3.2]])
    close(moved, [[0, 0], [1 - 0.64 / 5, 0.48 / 5]])


def rebalanced(limit, **options):
    return jaxht.minimize(
        lambda w: RISK @ w**2,
        HELD,
        bounds=(0, None),
        eq=lambda w: w.sum() - 1,
        ineq=lambda w: {"turnover": limit - abs(w - HELD).sum(), "size": 2 - jnp.linalg.norm(w)},
        **options,
    )


def test_a_limit_that_is_not_reached_leaves_the_derivatives_alone():
    slopes = jax.vmap(jax.jacrev(lambda limit: rebalanced(limit).x))(np.array([0.1, 1.5]))
    close(slopes, [[-0.5, 0, 0.5], [0, 0, 0]])


def test_multipliers_history_and_callback_are_of_the_users_problem():
    seen = []
    result = rebalanced(0.1, history=30, callback=seen.append)
    close(result.x, [0.45, 0.3, 0.25])
    close([result.multipliers.ineq["turnover"], result.multipliers.ineq["size"]], [1.55, 0])
    path = np.asarray(result.history.x)
    close(result.history.fun, path**2 @ RISK, 1e-12)
    assert np.abs(path - HELD).sum(1).max() <= 0.1 + 1e-8
    close([each.x for each in seen], path[1:][: len(seen)], 0)


def test_a_conflict_names_only_the_users_constraints():
    result = rebalanced(-0.1)
    assert result.status == Status.INFEASIBLE and "ineq['turnover']" in result.message
    assert "size" not in result.message and result.violation >= 0.1


def test_a_problem_on_a_box_still_looks_like_one():
    def fun(p):
        value = lasso(p["x"], 1.0)
        return value, 2 * value

    start = {"x": np.zeros(4)}
    result = jaxht.minimize(fun, start, bounds=(-5, 1), has_aux=True, history=20)
    close(result.x["x"], [1, 0, 0, -1])
    close(result.aux, 2 * result.fun, 1e-12)
    close(result.multipliers.bounds["x"], [-1, 0, 0, 0])
    assert result.multipliers.ineq is None and list(result.active_bounds["x"]) == [1, 0, 0, 0]
    assert result.history.nu["x"].shape == (20, 4)
    again = jaxht.minimize(fun, result, bounds=(-5, 1), has_aux=True, history=20)
    assert again.success
    close(again.x["x"], result.x["x"])


def test_a_fit_may_have_a_kink_in_a_scipy_constraint():
    ball = scipy.optimize.NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, 3)
    result = jaxht.least_squares(lambda x: x - Y, np.zeros(4), constraints=ball)
    assert result.success
    close(result.x, shrunk(1))
    close(result.residuals, shrunk(1) - Y)


def test_a_slope_beyond_the_kinks_is_unbounded():
    result = jaxht.minimize(lambda x: abs(x).sum() - 2 * x[0], np.zeros(2))
    assert result.status == Status.UNBOUNDED and result.fun < 0


def test_many_absolute_residuals_stay_sparse():
    y = np.random.default_rng(0).normal(size=20_001)
    result = jaxht.minimize(lambda m: jnp.abs(m - y).sum(), 1.0)
    assert result.success
    close(result.x, np.median(y))


def test_a_failure_names_the_kink_that_remains():
    def fun(x):
        return abs(x[0]) + jnp.cosh(1 + jnp.maximum(x[1] - 0.1, 0.3 - 3 * x[1]))

    result = jaxht.minimize(fun, np.array([1.0, 0.3]), max_steps=30)
    assert not result.success and "`max`" in result.message and "`abs`" not in result.message


def test_an_entry_that_nothing_reads_does_not_hold_x():
    def fun(x):
        gaps = jnp.where(np.array([True, False]), abs(x - np.array([1, np.nan])), 0)
        return jnp.sum((x - np.array([1.0, -2])) ** 2) + gaps.sum() + abs(jnp.log(x))[0]

    result = jaxht.minimize(fun, np.array([2.0, 1]))
    assert result.success
    close(result.x, [1, -2])


def test_a_weight_of_zero_has_the_derivative_of_its_kink():
    def solved(weights):
        def fun(x):
            return jnp.sum((x - GROUPS[1]) ** 2) + weights[:2] @ abs(x) + weights[2] * jnp.hypot(*x)

        result = jaxht.minimize(fun, np.ones(2))
        return result.x, result.fun

    of_x, of_fun = jax.jacfwd(solved)(np.array([0, 2.0, 0]))
    close(of_x, [[-0.5, 0, -(2**-1.5)], [0, -0.5, -(2**-1.5)]])
    close(of_fun, [3, 3, 18**0.5])


def test_the_start_stays_in_the_domain_of_what_follows_a_kink():
    result = jaxht.minimize(lambda x: x @ x - jnp.log(x.min()), np.array([1.0, 2]))
    assert result.success
    close(result.x, 0.5)
