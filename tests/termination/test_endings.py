"""How solves end where an assumption of Newton's method fails, and what the message then says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxht
from benchmarks.problems.degenerate import CASES

pytestmark = pytest.mark.lenient
UNSOLVED = {"touching discs"}  # no multipliers exist at its solution


def solved(name):
    _, fun, x0, bounds, eq, ineq = CASES[name]
    sides = bounds and tuple(None if side is None else np.asarray(side, float) for side in bounds)
    return jaxht.minimize(fun, np.asarray(x0, float), (), sides, eq, ineq)


@pytest.mark.parametrize("name", [name for name in CASES if name not in UNSOLVED])
def test_a_degenerate_problem_has_its_known_outcome(name):
    result, outcome = solved(name), CASES[name].outcome
    if isinstance(outcome, str):
        assert result.status == jaxht.Status[outcome]
    else:
        assert result.success
        assert abs(result.fun - outcome) <= 1e-4 * max(1, abs(outcome))


@pytest.mark.parametrize("name", UNSOLVED)
def test_a_solution_without_multipliers_is_reached_whatever_the_status(name):
    result = solved(name)
    assert abs(result.fun - CASES[name].outcome) <= 1e-4 and result.violation <= 1e-8


def test_a_trace_species_is_right_in_its_own_digits():
    weights = np.exp(-np.array([0.0, 1.0, 25.0]))
    np.testing.assert_allclose(solved("trace species").x, weights / weights.sum(), rtol=1e-3)


def test_a_conflict_names_its_members_alone():
    result = jaxht.minimize(
        lambda x: x @ x,
        jnp.zeros(3),
        bounds=(-1, 1),
        ineq=lambda x: jnp.stack([5 - x[2], x[0] + x[1] - 3]),
    )
    assert result.status == jaxht.Status.INFEASIBLE
    assert "ineq[1], the upper bound of x[0], the upper bound of x[1]." in result.message
    np.testing.assert_allclose(result.multipliers.ineq, [0, 1], atol=1e-6)
    np.testing.assert_allclose(result.multipliers.bounds, [-1, -1, 0], atol=1e-6)


def test_a_collapsing_variable_is_named():
    assert "x[1] runs into its bound" in solved("collapsing width").message


def test_a_variable_that_nothing_settles_is_named():
    result = jaxht.minimize(lambda p: (p["used"] - 1) ** 2, {"spare": 2.0, "used": 0.0})
    assert result.success
    assert "flat in x['spare']" in result.message


def test_multipliers_that_grow_without_limit_excuse_no_gradient():
    """At the tip of a cusp the constraint has no gradient, and the objective's has length 1."""

    def solve(x0):
        return jaxht.minimize(lambda x: x[2] + x[0] ** 2, x0, eq=lambda x: x[1] ** 2 - x[2] ** 3)

    found = jax.vmap(solve)(np.random.default_rng(0).uniform(0.5, 9, (100, 3)))
    (a, b, c), y = np.asarray(found.x).T, np.asarray(found.multipliers.eq)
    residuals = np.abs([2 * a, -2 * y * b, 1 + 3 * y * c**2]).max(axis=0)
    assert np.all(residuals[found.success] < 0.01)
    assert np.mean((np.abs(found.fun) < 1e-2) & (found.violation <= 1e-8)) > 1 / 2
