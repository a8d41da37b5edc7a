"""Each status is a claim about the problem, whatever its origin, its units and the start."""

import functools
import re

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, close, on_simplex
from hypothesis import strategies

import jaxht
from benchmarks.problems import programs, shifted
from jaxht import Status
from jaxht._kkt.hessians import DenseHessian
from jaxht._kkt.jacobian import Jacobian
from jaxht._problem.box import Box
from jaxht._problem.problem import Problem
from jaxht._problem.staged import Staged
from jaxht._termination import certificates
from jaxht._termination.linearisation import Linearisation

pytestmark = pytest.mark.lenient
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@DTYPES
def test_solutions_far_from_zero_and_from_the_start(dtype):
    """From afar a sum of hypotenuses is all kinks, and rounding decides where the steps jam."""
    drawn = {kind: shifted.draw(seed, kind, dtype, 200) for seed, kind in enumerate(shifted.KINDS)}
    found = [shifted.outcomes(*each) for each in drawn.items()]
    assert not any(each.is_false.any() for each in found)
    is_solved = np.array([each.is_solved for each in found])
    is_curved = np.array([each["squared"] > 0 for each in drawn.values()])
    assert is_solved[is_curved].mean() >= 0.995 and is_solved[~is_curved].mean() >= 0.9


@DTYPES
@pytest.mark.parametrize("kind", programs.ROWS)
def test_programs_end_as_highs_says(kind, dtype):
    found = programs.outcomes(programs.draw(5, kind, 150), dtype)
    assert not found.is_false.any() and found.is_solved.mean() >= 0.97
    assert np.percentile(found.results.steps[found.truth == Status.UNBOUNDED], 90) < 50


@pytest.mark.parametrize("options", [{"hessian": "quasi_newton"}, METHODS["accelerated"]], ids=str)
def test_methods_without_a_hessian_make_no_false_claim_either(options):
    far = shifted.outcomes("box", shifted.draw(3, "box", np.float64, 50), **options)
    found = programs.outcomes(programs.draw(5, "both", 50), np.float64, max_steps=500, **options)
    assert not far.is_false.any() and far.is_solved.mean() >= 0.9
    assert not found.is_false.any() and found.is_solved.mean() >= 0.7


@functools.cache
def projector(limits):
    """Onto the simplex, in variables x = shift + scale·u. One more row may repeat or be idle."""

    def solve(target, shift, scale, weight, constant, start):
        def u(x):
            return (x - shift) / scale

        def ineq(x):
            extra = {"plain": [], "repeated": [2 * u(x)[0]], "idle": [5 - u(x) @ u(x)]}[limits]
            return [u(x), *extra]

        result = jaxht.minimize(
            lambda x: weight * (jnp.sum((u(x) - target) ** 2) + constant),
            shift + scale * start,
            eq=lambda x: (u(x).sum() - 1) * np.array([1, -3] if limits == "repeated" else [1]),
            ineq=ineq,
        )
        return result.status, u(result.x)

    return jax.jit(solve)


def decades(least, most):
    return strategies.floats(least, most).map(lambda power: 10.0**power)


@pytest.mark.parametrize("limits", ["plain", "repeated", "idle"])
@hypothesis.settings(max_examples=100)
@hypothesis.given(
    seed=strategies.integers(0, 10**6),
    shift=strategies.just(0.0) | decades(0, 8),
    scale=decades(-6, 6),
    weight=decades(-8, 8),
    constant=strategies.just(0.0) | decades(0, 6),
    start=decades(-30, 9),
)
def test_the_way_that_a_problem_is_written_changes_no_answer(
    limits, seed, shift, scale, weight, constant, start
):
    target, direction = np.random.default_rng(seed).normal(size=(2, 3))
    status, u = projector(limits)(target, shift * scale, scale, weight, constant, start * direction)
    assert status == Status.SUCCESS
    close(u, on_simplex(target), 1e-5)


def test_a_fit_on_a_baseline_is_the_fit_without_it():
    t = np.linspace(0, 4, 25)
    data = 3 * np.exp(-0.8 * t) + 0.04 * np.cos(31 * t)

    def residuals(p, baseline=0):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - baseline - data

    plain = scipy.optimize.least_squares(lambda p: np.asarray(residuals(p)), [3, 1, 0], "3-point")
    for baseline in (50.0, 1e3, 1e7):
        result = jaxht.least_squares(
            residuals,
            [3, 0.6, baseline + 0.6],
            (baseline,),
            ineq=lambda p, b: b + 3.2 - p[0] - p[2],
        )
        assert result.success
        close(result.x - np.array([0, 0, baseline]), plain.x, 1e-5)


def test_a_float32_fit_on_timestamps_claims_no_wrong_minimum():
    t = np.float32(1.7e9 + 3600 * np.arange(40))
    data = np.float32(0.5 + np.arange(40) / 10)
    result = jaxht.least_squares(lambda p: p[0] + p[1] * t - data, np.zeros(2, np.float32))
    assert result.fun < 0.01 or result.status in (Status.STALLED, Status.MAX_STEPS)
    assert result.fun <= np.sum((data - data.mean()) ** 2) / 2 * 1.001


@pytest.mark.parametrize("method", ["default", "accelerated"])
def test_a_conflict_comes_with_farkas_multipliers(method):
    rows, limits = np.array([[1.0, 2, 0], [-1, 0, 1], [0, -2, -1], [1, 1, 1]]), np.r_[1, 1, 1, -9]
    result = jaxht.minimize(
        lambda x: x @ x, np.zeros(3), ineq=lambda x: rows @ x - limits, **METHODS[method]
    )
    assert result.status == Status.INFEASIBLE
    close(result.multipliers.ineq, [1, 1, 1, 0])


def test_a_failure_without_a_conflict_says_that_nothing_was_feasible():
    result = jaxht.minimize(lambda x: x**2, 0.0, eq=lambda x: jnp.exp(x) - 1e9, max_steps=1)
    assert result.status == Status.MAX_STEPS and "No feasible point was found" in result.message


def at_origin(rows, values, multipliers, gradient, x):
    zeros = jnp.zeros(2)
    parts = lambda x: x @ x, lambda x: x[:0], lambda x: np.array(rows) @ x
    box = Box(zeros - np.inf, zeros + np.inf)
    problem = Problem(*(Staged.of(part, zeros) for part in parts), box, False, 2.0**-52, None)
    given = (jnp.array(each) for each in (x, 1.0, gradient, zeros, values, multipliers))
    return problem, Linearisation(*given, Jacobian(jnp.array(rows)), DenseHessian(jnp.eye(2)))


def test_rows_that_nearly_cancel_are_no_conflict():
    for last, is_conflict in ((1.0, True), (1 + 1e-6, False)):  # which is feasible from 2e6 on
        rows, y = [[1.0, -1], [-1, last]], [1.0, 1]
        problem, at = at_origin(rows, [-1.0, -1], y, [0.0, 0], [0.0, 0])
        assert certificates.conflict(problem, at, at.multipliers, jnp.ones(2), 0)[0] == is_conflict


def test_rows_that_meet_at_the_origin_do_not_conflict_far_from_it():
    rows, x = np.array([[1.0, -1], [-1, 1 + 1e-10]]), np.array([-1e6, -1e6])
    problem, at = at_origin(rows, rows @ x, [1.0, 1], [0.0, 0], x)
    at = at._replace(constraints=at.constraints + 1e-6)  # so the origin is strictly feasible
    assert not certificates.conflict(problem, at, at.multipliers, jnp.ones(2), 0)[0]


def test_multipliers_whose_rounding_hides_the_gradient_prove_nothing():
    for size, is_moderate in ((1e3, True), (1e15, False)):
        given = at_origin([[1.0, 0], [-1, 0]], [0.0, 0], [size, size], [1.0, 0], [1.0, 1])
        assert certificates.Residuals.of(*given, jnp.zeros(2)).is_moderate == is_moderate


@pytest.mark.parametrize("ineq", [None, lambda b: 9 - b[0]])
def test_the_coefficient_that_separates_the_data_is_named(ineq):
    treated, recovered = np.repeat([0.0, 1], [6, 4]), np.array([1.0, -1, -1, 1, -1, 1, 1, 1, 1, 1])

    def fit(outcomes):
        def loss(b, outcomes):
            return jnp.sum(jax.nn.softplus(-outcomes * (b[0] + b[1] * treated)))

        return jaxht.minimize(loss, np.zeros(2), (outcomes,), ineq=ineq and (lambda b, _: ineq(b)))

    assert re.search(r"x\[1\] (runs off|diverges)", fit(recovered).message)
    mixed = fit(np.r_[recovered[:-1], -1])
    assert mixed.success and "x[" not in mixed.message
    close(mixed.x, [0, np.log(3)])


@DTYPES
@pytest.mark.parametrize(
    "fall", [lambda x: 1e-3 * x.sum(), lambda x: jnp.log1p(x @ x)], ids=["linear", "logarithmic"]
)
def test_a_valley_that_falls_for_ever_is_no_success_once_its_slope_is_lost(fall, dtype):
    result = jaxht.minimize(lambda x: (x[0] - x[1]) ** 2 - fall(x), np.zeros(2, dtype))
    assert not result.success and "diverges" in result.message


@pytest.mark.parametrize("is_product", [False, True])
def test_no_unbounded_quadratic_succeeds_in_float32(is_product):
    """Four rows leave two flat directions, and one inequality cannot close both."""
    rng = np.random.default_rng(0)
    rows, costs = np.round(rng.normal(size=(600, 4, 6))), rng.normal(size=(600, 6))

    def solve(A, c):
        def fun(x):
            return (x @ (A.T @ A) @ x if is_product else jnp.sum((A @ x - 1) ** 2)) + c @ x

        return jaxht.minimize(fun, np.zeros(6, np.float32), ineq=lambda x: x[0] + 5, max_steps=300)

    results = jax.vmap(solve)(np.float32(rows), np.float32(costs))
    assert not results.success.any() and np.mean(results.status == Status.UNBOUNDED) > 0.95


def _flat_along_a_ray(rng):
    """Rows A of sizes 1 to 2⁻¹⁰, rows E and a cost c, with Ad = 0, Ed = 0 and cᵀd = −1."""
    ray, point = np.r_[1, rng.integers(0, 3, 7)], rng.integers(0, 9, 8) / 8
    rows = np.c_[np.zeros(12), rng.integers(-4, 5, (12, 7))]
    rows[:, 0] = -rows @ ray
    A = rows[:9] * 2.0 ** -np.round(np.linspace(0, 10, 9))[:, None]
    return A, A @ point, rows[9:11], rows[9:11] @ point, rows[11] - np.eye(8)[0]


@pytest.mark.parametrize("has_eq", [False, True])
def test_an_ill_conditioned_sum_of_squares_with_a_falling_ray_is_unbounded(has_eq):
    def solve(A, b, E, e, c):
        eq = (lambda x: E @ x - e) if has_eq else None
        return jaxht.minimize(
            lambda x: jnp.sum((A @ x - b) ** 2) + c @ x, np.zeros(8), eq=eq, max_steps=100
        )

    rng = np.random.default_rng(0)
    drawn = zip(*(_flat_along_a_ray(rng) for _ in range(200)), strict=True)
    assert np.all(jax.vmap(solve)(*map(np.array, drawn)).status == Status.UNBOUNDED)


@pytest.mark.parametrize(("dtype", "most"), [(np.float32, 3), (np.float64, 14)])
def test_a_slope_that_falls_only_at_infeasible_points_is_no_ray(dtype, most):
    """x(y − 1) falls with x while y < 1. For y ≥ 2 and x ≥ L its minimum is L."""

    def solve(limit, x0):
        return jaxht.minimize(
            lambda x: x[0] * (x[1] - 1), x0, ineq=lambda x: [x[0] - limit, x[1] - 2]
        )

    rng = np.random.default_rng(0)
    limits, starts = 10 ** rng.uniform(most - 3, most, 150), rng.uniform(size=(150, 2))
    results = jax.vmap(solve)(limits.astype(dtype), starts.astype(dtype))
    assert not np.any(results.status == Status.UNBOUNDED)
    close((results.fun / limits.astype(dtype))[results.success], 1, 1e-2)


def test_a_singular_quadratic_whose_terms_cancel_succeeds_in_float32():
    """‖Ax − b‖² multiplied out, which is zero along a whole ray of solutions."""
    rng = np.random.default_rng(0)
    rows = rng.integers(-3, 4, (200, 2, 2)) @ np.array([[1, -1, 0], [0, 1, -1]])
    limits = np.einsum("bij,bj->bi", rows, -100 * np.sort(-rng.integers(0, 4, (200, 3))))

    def solve(A, b):
        def fun(x):
            return x @ (A.T @ A) @ x - 2 * b @ A @ x + b @ b

        start = np.zeros(3, np.float32)
        return jaxht.minimize(fun, start, bounds=(0, None), ineq=lambda x: x[0] - x[1] + 1)

    results = jax.vmap(solve)(np.float32(rows), np.float32(limits))
    assert results.success.all()
    close(np.einsum("bij,bj->bi", rows, results.x), limits, 1)


@pytest.mark.parametrize("size", [150, 600])
def test_a_cantilever_that_float32_cannot_resolve_is_not_unbounded(size):
    def energy(w):
        return size**3 * jnp.sum(jnp.diff(w, 2) ** 2) / 2 - w.mean()

    result = jaxht.minimize(energy, np.zeros(size, np.float32), eq=lambda w: w[:2], max_steps=50)
    assert result.status in (Status.SUCCESS, Status.STALLED, Status.MAX_STEPS) and result.fun < 0


def test_a_bend_that_rounding_hides_is_no_minimum():
    def fun(x, origin):
        a, b = x - origin
        return 100 * (b - a**2) ** 2 + (1 - a) ** 2

    result = jax.jit(lambda x0: jaxht.minimize(fun, x0, (1e6,)))(np.array([1e12, 7e11]))
    assert not result.success or result.fun < 1e-6
