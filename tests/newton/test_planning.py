"""Linear and quadratic programs with the traits of real planning models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import close
from jax.experimental.sparse import BCOO

import jaxht
from benchmarks.peers.quadratic import by_clarabel
from benchmarks.problems import planning, programs
from jaxht import Status

pytestmark = pytest.mark.lenient


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("on_each_backend", ["dense", "sparse"], indirect=True)
def test_a_batch_of_models_ends_as_highs_and_clarabel_say(on_each_backend, dtype):
    found = planning.outcomes(planning.draw(2, dtype, 100), dtype)
    assert set(found.truth) == {Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED}
    assert not found.is_false.any() and found.is_solved.mean() >= 0.93
    assert np.median(found.results.steps[found.truth == Status.SUCCESS]) < 25
    assert np.percentile(found.results.steps, 90) < 60


def spellings(program):
    A, same = program.A, program.low == program.high

    def by_products(convert):
        E, C = convert(A[same]), convert(A[~same])
        return {
            "eq": lambda x: E @ x - program.low[same],
            "ineq": lambda x: C @ x - program.low[~same],
        }

    return [
        {"constraints": scipy.optimize.LinearConstraint(A, program.low, program.high)},
        by_products(lambda rows: BCOO.from_scipy_sparse(rows)),
        by_products(lambda rows: rows.toarray()),
    ]


def test_each_way_to_write_a_model_does_as_well():
    drawn = planning.draw_one(np.random.default_rng(0), 10)
    program = planning.program_of(drawn)
    best = by_clarabel(program)()
    results = [
        jaxht.minimize(
            lambda x: x @ (drawn["curvatures"] * x / 2 + program.q),
            0 * program.q,
            bounds=(program.lower, program.upper),
            **rows,
        )
        for rows in spellings(program)
    ]
    assert best.success and all(result.success for result in results)
    close([result.fun / program.value(best.x) for result in results], 1)
    assert np.ptp([result.steps for result in results]) <= 2


COSTS = np.array([[1.0, 2, 3, 5], [4, 4, 3, 4], [5, 5, 1, 1]])
SUPPLY, DEMAND = np.array([30.0, 40, 20]), np.array([25.0, 55, 10, 0])


def transport(scale, costs=COSTS):
    """Supply equals demand, so no row has an interior, and the last column is forced to zero."""
    return jaxht.minimize(
        lambda x: jnp.sum(costs * x),
        0 * COSTS,
        bounds=(0, None),
        ineq=lambda x: {"s": scale * SUPPLY - x.sum(1), "d": x.sum(0) - scale * DEMAND},
    )


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_a_degenerate_model_has_multipliers_that_prove_its_cost(scale):
    rows = np.r_[np.kron(np.eye(3), np.ones(4)), -np.kron(np.ones(3), np.eye(4))]
    least = scipy.optimize.linprog(COSTS.ravel(), rows, np.r_[SUPPLY, -DEMAND]).fun
    result = transport(scale)
    assert result.success and result.steps <= 25
    close(result.fun / scale, least)
    y = result.multipliers.ineq
    assert min(y["s"].min(), y["d"].min(), (COSTS + y["s"][:, None] - y["d"]).min()) >= -1e-6
    close(y["d"] @ DEMAND - y["s"] @ SUPPLY, least, atol=1e-4)


def test_derivatives_pass_through_repeated_and_opposed_rows():
    def solution(target, total):
        return jaxht.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            jnp.zeros(4),
            bounds=(0, None),
            eq=lambda x: (x[:3].sum() - total) * jnp.array([1.0, 2, 0]),
            ineq=lambda x: [x[0] - x[1], x[1] - x[0], -x[3]],
        ).x

    by_target, by_total = jax.jacobian(solution, (0, 1))(jnp.array([1.0, 2, 3, 4]), 6.0)
    tangent = np.array([1, 1, -2, 0]) / np.sqrt(6)
    close(by_target, np.outer(tangent, tangent))
    close(by_total, np.array([1, 1, 1, 0]) / 3)


def test_a_linear_fit_under_many_inequalities_takes_few_steps():
    t = np.linspace(0, 1, 10_000)
    design, y = np.vander(t, 4), np.sin(6 * t)
    result = jaxht.least_squares(
        lambda p: design @ p - y, np.zeros(4), ineq=lambda p: design @ p + 0.5
    )
    assert result.success and result.steps <= 30
    is_active = design @ result.x + 0.5 < 1e-6
    _, left = scipy.optimize.nnls(design[is_active].T, design.T @ (design @ result.x - y))
    assert is_active.any() and left < 1e-4


def test_a_row_that_no_variable_reaches_may_be_off_by_rounding():
    rows, room = np.array([[0.0, 0], [1, 1]]), np.array([0.3 - (0.1 + 0.2), 1])
    result = jaxht.minimize(
        lambda u: jnp.sum((u - 1) ** 2), np.zeros(2), ineq=lambda u: room - rows @ u
    )
    assert result.success
    close(result.x, 0.5)


def test_one_step_solves_a_quadratic_under_linear_equalities():
    start = np.array([3.0, -1, 0])
    result = jaxht.minimize(
        lambda x: x @ x, start, eq=lambda x: x.sum() - 3, max_steps=1, history=2
    )
    assert result.success and result.steps == 1
    close(result.history.x, [start, np.ones(3)])


def test_a_quadratic_programs_hessian_is_formed_once():
    root = np.random.default_rng(0).normal(size=(30, 20))
    result = jaxht.minimize(
        lambda x: jnp.sum((root @ x - 1) ** 2), np.zeros(20), (), (0, 1), lambda x: x.sum() - 1
    )
    assert result.success and result.steps > 2 and result.hessian_products == 20


def battery(prices, capacity, start):
    """Buy, sell and store, hour by hour. No row has a constant, so only the bounds give sizes."""
    hours = np.eye(len(prices))
    rows = np.c_[-0.9 * hours, hours / 0.9, hours - np.eye(len(prices), k=-1)]
    cost = np.r_[prices, -prices, 0 * prices]
    upper = capacity * np.repeat([1 / 4, 1 / 4, 1], len(prices))
    result = jaxht.minimize(lambda x: cost @ x, start, (), (0, upper), lambda x: rows @ x)
    bounds = np.c_[0 * upper, upper / capacity]
    return result, capacity * scipy.optimize.linprog(cost, None, None, rows, 0 * prices, bounds).fun


@pytest.mark.parametrize("capacity", [1e4, 3.6e9])
def test_the_rounding_in_a_start_is_not_taken_for_its_size(capacity):
    yesterday, today = np.random.default_rng(0).normal(40, 30, (2, 24)).round()
    earlier = battery(yesterday, capacity, np.zeros(72))[0]
    for start in (np.full(72, 1e-12), np.full(72, 1e-6), earlier.x, earlier):
        result, least = battery(today, capacity, start)
        assert result.success
        close(result.fun / least, 1)


@pytest.mark.parametrize(("start", "unlimited"), [(0, 1e12), (1e6, np.inf), (1e10, np.inf)])
def test_flows_with_huge_capacities_or_starts(start, unlimited):
    rng, successes = np.random.default_rng(0), []
    for _ in range(10):
        arcs = rng.permuted(np.tile([1.0, -1, *[0] * 8], (24, 1)), axis=1).T
        flow, cost = rng.integers(0, 10, 24) * rng.integers(0, 2, 24), 1.0 * rng.integers(0, 10, 24)
        upper = np.where(rng.random(24) < 0.5, unlimited, flow + rng.integers(0, 3, 24))
        result = jaxht.minimize(
            lambda x, cost, *_: cost @ x,
            start * rng.random(24),
            (cost, arcs, arcs @ flow),
            (0, upper),
            lambda x, _, arcs, demand: arcs @ x - demand,
            max_steps=300,
        )
        best = scipy.optimize.linprog(cost, None, None, arcs, arcs @ flow, np.c_[0 * cost, upper])
        assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
        successes += [result.fun - best.fun] * bool(result.success)
    close(successes, 0, atol=1e-4)
    assert len(successes) == 10 or start > 1e6


def test_a_ray_of_solutions_is_not_followed_until_float32_cannot_meet_the_rows():
    drawn = programs.draw(4002, "both", 1000)
    result = programs.solve({name: np.float32(values[222]) for name, values in drawn.items()})
    assert result.success and result.violation <= 1e-3
    close(result.fun, -8, 1e-3)  # its cost is −2x₂, and x₂ ≤ 4
