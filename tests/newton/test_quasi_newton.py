"""Curvature from gradients: what it solves, what it refuses, and when it is picked."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, distance, on_simplex

import jaxht
from benchmarks.problems import costly, models, planted
from jaxht import Status
from jaxht._jax.jaxprs import primitive_names
from jaxht._kkt import choice
from jaxht._newton.curvature.bfgs import DenseModel, LimitedModel
from jaxht._tracing import programs

minimize = functools.partial(jaxht.minimize, hessian="quasi_newton")
LOOSE = {"box": {}, "constrained": {"ineq": lambda x, *_: 1e3 - x[0]}}
each_family = pytest.mark.parametrize("loose", LOOSE.values(), ids=LOOSE)


@pytest.fixture(params=["dense", "limited"])
def each_model(request, monkeypatch):
    if request.param == "limited":
        monkeypatch.setattr(choice, "DENSE_MODEL_AT_MOST", 0)
    programs._cached.cache_clear()
    yield
    programs._cached.cache_clear()


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("kind", [DenseModel, LimitedModel])
def test_a_model_meets_the_secant_equation_and_stays_definite(kind):
    rng, model = np.random.default_rng(0), kind.of(jnp.ones(5))
    for sign in (1, 1, -1, 1):
        move = rng.normal(size=5)
        change = sign * np.arange(1.0, 6) * move
        model = model.updated(move, change)
        matrix = jax.vmap(model.hessian())(jnp.eye(5))
        assert np.linalg.eigvalsh(matrix)[0] > 0
        if sign > 0:
            close(matrix @ move, change, 1e-10)
    held = np.array([True, False, False, True, False])
    solved = model.hessian().solve_on_face(held, jnp.ones(5))
    close(solved[~held], np.linalg.solve(matrix[~held][:, ~held], np.ones(3)), 1e-10)


@pytest.mark.portable
def test_a_valley_takes_about_the_gradients_of_l_bfgs_b(each_model):
    result = minimize(valley, np.zeros(10), bounds=(-2, 0.9))
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, np.zeros(10), jac=scipy.optimize.rosen_der,
        bounds=[(-2, 0.9)] * 10, options={"ftol": 0, "gtol": 1e-8},
    )  # fmt: skip
    assert result.success and "quasi" in result.method and result.hessian_products == 0
    close(result.x, peer.x)
    assert result.x[0] == 0.9 and result.evaluations <= 2 * peer.nfev


@each_family
def test_saddles_and_maxima_are_left(each_model, loose):
    def fun(x, signs):
        return jnp.sum(signs * x**2 / 2 + x**4 / 4)

    for signs, x0 in (([1.0, 2, -1], [1.0, -1, 0]), ([-1.0, -1, -1], [0.0, 0, 0])):
        result = minimize(fun, x0, (np.array(signs),), **loose)
        assert result.success
        close(np.abs(result.x), np.less(signs, 0))


def test_a_saddle_of_the_constraints_own_curvature_is_left(each_model):
    result = minimize(lambda x: x[2] - x[0] ** 2, [0.0, 0.6, -0.8], eq=lambda x: x @ x - 1)
    assert result.success
    close(result.fun, -1.25)


def test_curvature_is_measured_under_the_solutions_own_multipliers(each_model):
    weights = np.array([-3.0, -2, -1])  # twice the multiplier would make the saddle look convex
    result = minimize(lambda x: weights @ x**2, [0.0, 0.6, 0.8], eq=lambda x: x @ x - 1)
    assert result.success
    close(result.fun, -3)


@each_family
def test_a_variable_that_the_model_overrates_is_not_left_behind(each_model, loose):
    result = minimize(lambda x: (x[0] - 1) ** 2 + 1e-12 * (x[1] - 5) ** 2, [3.0, 2.0], **loose)
    assert result.success
    close(result.x, [1, 5], 1e-4)


@pytest.mark.lenient
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["box", "both"])
def test_planted_problems_in_wild_units(kind, dtype):
    drawn = planted.draw(7, kind, planted.DECADES[dtype], 200)
    found = planted.outcomes(drawn, dtype, hessian="quasi_newton")
    assert found.is_solved.mean() >= 0.97 and not found.is_false.any()


@pytest.mark.parametrize("start", [[1e-12, -2e-12, 1e-12], [1.0, 1e-7, -1e-7]])
def test_noise_in_a_start_costs_few_steps(start):
    target = np.array([1.0, 2.0, -1.0])
    fun, ball = (lambda x: jnp.sum((x - target) ** 2)), (lambda x: 4 - x @ x)
    clean, noisy = (
        jaxht.minimize(fun, x0, ineq=ball, hessian="quasi_newton")
        for x0 in (np.round(start), np.array(start))
    )
    close(noisy.x, 2 * target / np.linalg.norm(target))
    assert noisy.success and noisy.steps <= 2 * clean.steps


@pytest.mark.lenient
def test_variables_in_tiny_units_do_not_freeze_the_others():
    drawn = planted.draw(1, "both", planted.DECADES[np.float64], 2000)
    problem = {name: values[1393] for name, values in drawn.items()}  # in units of 6e-8 to 5e7
    result = planted.solve(problem, hessian="quasi_newton")
    assert result.success
    close(result.x / problem["x"], problem["solution"], 1e-5)


def test_each_back_end_keeps_every_iterate_feasible(on_each_backend):
    target = np.linspace(-0.5, 0.8, 12)
    given = {"bounds": (0, None), "eq": lambda x, _: x.sum() - 1, "history": 100}
    result = minimize(distance, np.full(12, 1 / 12), (target,), **given)
    close(result.x, on_simplex(target))
    assert result.success and result.history.violation.max() <= 1e-8


@pytest.mark.lenient
def test_a_sparse_problem_keeps_its_sparse_factor(monkeypatch):
    monkeypatch.setattr(choice, "ENTRIES_AT_MOST", 0)
    model = models.cart_pole(100)
    result, exact = minimize(*model), jaxht.minimize(*model)
    assert result.success and result.hessian_products == 0
    close(result.fun, exact.fun, 1e-5)


@pytest.mark.parametrize(
    ("fun", "x0", "status"),
    [
        (lambda x: -x[0], 1.0, Status.UNBOUNDED),
        (lambda x: jnp.log(x[0]), -1.0, Status.NON_FINITE),
        (lambda x: jnp.where(x[0] > 1 / 3, 4, -2) * (x[0] - 1 / 3), 1.0, Status.STALLED),
    ],
)
def test_failures_are_named(fun, x0, status):
    result = minimize(fun, [x0])
    assert result.status == status and result.evaluations < 1000


def without_hessian(function, gradient):
    """A function of NumPy's, whose derivative in x and in its data is given."""

    def on_host(own, like, *given):
        return jax.pure_callback(own, like, *given, vmap_method="sequential")

    wrapped = jax.custom_vjp(lambda x, data: on_host(function, x[0], x, data))
    wrapped.defvjp(
        lambda *given: (wrapped(*given), given),
        lambda given, weight: tuple(weight * part for part in on_host(gradient, given, *given)),
    )
    return wrapped


def test_the_solution_has_derivatives_without_a_hessian():
    fun = without_hessian(
        lambda x, a: np.sum(np.exp(x) - np.asarray(a) * np.asarray(x)),
        lambda x, a: (np.exp(x) - np.asarray(a), -np.asarray(x)),
    )

    def solution(a, most):  # the third variable is on its bound, and the others are log(a + y)
        bounds = None, jnp.stack([9, 9, most])
        result = jaxht.minimize(fun, jnp.zeros(3), (a,), bounds, ineq=lambda x, _: -x[0] - x[1])
        return result.x

    a = jnp.array([3.0, 3.0, 5.0])
    by_a, by_most = jax.jacrev(solution, (0, 1))(a, 1.0)
    close(by_a, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
    close(by_most, [0, 0, 1])
    with pytest.raises(TypeError, match="hessian='exact' needs second derivatives"):
        jaxht.minimize(fun, jnp.zeros(3), (a,), hessian="exact")


@each_family
def test_it_maps_and_differentiates(loose):
    def solution(a):
        return minimize(lambda x: jnp.sum(jnp.exp(x) - a * x), jnp.zeros(2), **loose).x

    a = jnp.array([[1.0, 2.0], [30.0, 0.1]])
    close(jax.jit(jax.vmap(jax.jacfwd(solution)))(a), jax.vmap(jnp.diag)(1 / a))


@pytest.mark.lenient
def test_the_default_picks_it_for_costly_functions_alone():
    def picks(model):
        x0 = jnp.asarray(model.x0)
        names = jax.make_jaxpr(lambda x0: jaxht.minimize(model.fun, x0, *model[2:]))(x0)
        asked = jax.make_jaxpr(lambda x0: minimize(model.fun, x0, *model[2:]))(x0)
        return list(primitive_names(names)) == list(primitive_names(asked))

    matrix = np.random.default_rng(0).normal(size=(10_000, 30))
    assert picks(costly.gaussian_process(150))
    assert not picks(
        models.Model(lambda x: jnp.sum((matrix @ x - 1) ** 2), np.ones(30), (), None, None)
    )


def test_a_simulation_that_the_functions_share_has_one_call_site_of_each_kind():
    def simulate(x):
        return jax.lax.scan(lambda y, _: (y + jnp.arctan(x - y) / 500, None), 0 * x, length=8000)[0]

    def solve(x0):
        return jaxht.minimize(
            lambda x: jnp.sum((simulate(x) - 1) ** 2), x0, ineq=lambda x: 1 - jnp.sum(simulate(x))
        )

    result = solve(jnp.array([0.1, 0.3]))
    assert result.success and "quasi" in result.method
    close(simulate(result.x), [0.5, 0.5])
    assert list(primitive_names(jax.make_jaxpr(solve)(jnp.zeros(2)))).count("atan") == 2


def test_simulations_that_differ_in_a_number_are_not_shared():
    def simulate(x, rate):
        return jax.lax.scan(lambda y, _: (y + rate * jnp.tanh(x), None), 0 * x, length=8000)[0]

    for rate in (1e-3, 2e-3):
        result = jaxht.minimize(
            lambda x: (simulate(x, 1e-3) - 1.5) ** 2,
            0.1,
            ineq=lambda x, rate=rate: 1 - simulate(x, rate),
        )
        close(result.x, np.arctanh(1 / (8000 * rate)))


@pytest.mark.lenient
@pytest.mark.parametrize("peak", [None, 0.28])
def test_an_adaptive_solver_is_finished_at_its_noise(peak):
    @jax.jit
    def solve(tol):
        model = costly.epidemic(lambda rates: costly.by_diffrax(rates, tol), peak)
        return jaxht.minimize(*model)

    fine = solve(1e-10)
    assert fine.success
    for tol in (1e-7, 1e-5, 1e-3):
        result = solve(tol)
        np.testing.assert_allclose(result.x, fine.x, rtol=max(100 * tol, 1e-5))
        assert result.evaluations <= 3 * fine.evaluations
        assert result.success or (tol == 1e-3 and result.status == Status.STALLED)


def test_hessian_is_checked():
    with pytest.raises(ValueError, match="hessian must be one of"):
        jaxht.minimize(valley, np.zeros(2), hessian="bfgs")
    with pytest.raises(ValueError, match="hessian needs method=None"):
        minimize(valley, np.zeros(2), method="accelerated_tuner")


@each_family
def test_a_fit_that_diverges_is_no_success(loose):
    t = jnp.arange(5.0)

    def fun(p):  # from here it approaches a straight line, which it reaches only at infinity
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - 7 + 4 * jnp.exp(-3 * t)) ** 2)

    ineq = loose and {"ineq": lambda p: 5 - p[1]}
    result = minimize(fun, [2.0, 0.5, 1.0], max_steps=3000, **ineq)
    assert result.status in (Status.STALLED, Status.MAX_STEPS) and "diverges" in result.message


def test_a_start_where_a_constraint_has_no_gradient_is_left():
    result = minimize(
        lambda x: x[0] ** 2 - x[1], np.zeros(2), ineq=lambda x: 2 - jnp.linalg.norm(x)
    )
    assert result.success
    close(result.x, [0, 2])


@each_family
def test_noise_in_the_gradient_is_not_taken_for_curvature(loose):
    def solve(x0):  # the ripples are too fine for any difference, and do not show in the values
        return minimize(lambda x: valley(x) + 1e-15 * jnp.sin(1e15 * x).sum(), x0, **loose)

    results = jax.jit(jax.vmap(solve))(np.random.default_rng(0).uniform(-1, 1, (200, 2)))
    assert not results.success.any()


@pytest.mark.parametrize("hessian", ["exact", "quasi_newton"])
def test_a_saddle_under_a_wide_spectrum_is_left(hessian):
    def fun(x):  # the string's lowest curvature is 2π² − 40
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) * 251**2 - 20 * x @ x + jnp.sum(x**4)

    result = jaxht.minimize(fun, np.zeros(250), hessian=hessian)
    assert result.success and result.fun < -1000


def test_a_large_problem_on_a_sphere_leaves_its_second_eigenvector():
    values = np.linspace(1, 50, 220)
    result = minimize(lambda x: values @ x**2, np.eye(220)[1], eq=lambda x: x @ x - 1)
    assert result.success
    close(result.fun, 1)
