"""SciPy's own call, with `method=jaxht.scipy_method`. SciPy's solvers give the expected values."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import close, compilations
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import jaxht
from jaxht._jax.primitives import enable_x64

pytestmark = pytest.mark.lenient
minimize = functools.partial(scipy.optimize.minimize, method=jaxht.scipy_method)


def numpy_valley(x, height=100):
    return float(height * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


def jax_valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


OBJECTIVES = {
    "differences": (numpy_valley, None),
    "3-point": (numpy_valley, "3-point"),
    "jac": (numpy_valley, rosen_der),
    "pair": (lambda x: (numpy_valley(x), rosen_der(x)), True),
    "operators": (jax_valley, None),
    "JAX": (jax.jit(jax_valley), None),
    "JAX pair": (jax.jit(jax.value_and_grad(jax_valley)), True),
    "JAX in float": (lambda x: float(jax.jit(jax_valley)(x)), None),
}


@pytest.mark.portable
@pytest.mark.parametrize(("fun", "jac"), OBJECTIVES.values(), ids=OBJECTIVES)
def test_each_kind_of_objective_is_solved_in_float64(fun, jac):
    with enable_x64(fun is not numpy_valley):
        found = minimize(fun, [-1, 0], jac=jac, bounds=[(-2, 1 / 3), (None, 2)])
    assert isinstance(found, scipy.optimize.OptimizeResult) and found.success is True
    assert found.x.dtype == np.float64 and found.status == 0 and found.nfev >= found.nit > 0
    close(found.x, [1 / 3, 1 / 9], 1e-9)
    close(found.jac, [-4 / 3, 0])


def curves(x):
    return [math.pow(x[0], 2) + x[1], x[0] ** 2 - x[1]]


CONSTRAINTS = {
    "dicts": [
        {"type": "ineq", "fun": lambda x, most: most - np.array(curves(x)), "args": (1,)},
        {"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1, "jac": lambda x: [2.0, 1.0]},
    ],
    "objects": [
        LinearConstraint(scipy.sparse.csr_array([[1, 2], [2, 1]]), [-np.inf, 1], [1, 1]),
        NonlinearConstraint(
            curves, -np.inf, 1, lambda x: scipy.sparse.csr_array([[2 * x[0], 1], [2 * x[0], -1]])
        ),
    ],
    "one": {"type": "ineq", "fun": lambda x: 0.3 - np.dot(x, x)},
}


@pytest.mark.filterwarnings("ignore:delta_grad")  # of trust-constr
@pytest.mark.parametrize("constraints", CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_each_form_of_constraints(constraints):
    given = {"bounds": Bounds([0, -0.5], [1, 2]), "constraints": constraints, "args": (50,)}
    found = minimize(numpy_valley, [0.5, 0], **given)
    sharp = {"gtol": 0, "xtol": 1e-12, "barrier_tol": 1e-12}  # or it stops on its barrier's path
    peer = scipy.optimize.minimize(
        numpy_valley, [0.5, 0], method="trust-constr", options=sharp, **given
    )
    assert found.success and found.maxcv <= 1e-8
    close(found.x, peer.x, 1e-5)
    close(np.concatenate(found.v), np.concatenate(peer.v[:-1]), 1e-2)


def test_no_point_is_outside_the_bounds_and_each_call_is_counted():
    points = []

    def fun(x):
        points.append(np.array(x))
        return math.sqrt(x[0]) ** 3 + x[0] + (x[1] - 3) ** 2 + (x[2] - 1) ** 2

    found = minimize(fun, [-1, 5, 0], bounds=np.array([[0, 1], [2, 2], [0, 9]]))
    close(found.x, [0, 2, 1])
    assert found.success and found.nfev == len(points)
    assert np.all(points >= np.array([0, 2, 0])) and np.all(points <= np.array([1, 2, 9]))


@pytest.mark.parametrize(("size", "x0"), [(1e-9, 3e-9), (1.0, 1e-30), (1e9, 3e9)])
def test_differences_suit_each_variables_size(size, x0):
    found = minimize(lambda x: math.cosh(x[0] / size - 2), [x0])
    assert found.success
    close(found.x / size, 2)


def test_a_function_in_single_precision_gets_steps_to_suit():
    found = minimize(
        lambda x: float(np.sum(np.cosh(np.array(x, np.float32) - np.float32(0.7)))), [0, 2]
    )
    assert found.success
    close(found.x, 0.7, 1e-3)


def guarded(x):
    try:
        growth = math.exp(x[0])
    except Exception:
        growth = 1e6
    return growth - 2 * x[0]


def aliased(x):
    same = x
    same *= 2
    return (x[0] - math.log(4)) ** 2


@pytest.mark.parametrize("fun", [guarded, aliased])
def test_a_trace_that_means_something_else_is_not_used(fun):
    close(minimize(fun, [0.0]).x, math.log(2))


def test_an_index_out_of_range_is_not_clamped():
    with pytest.raises(IndexError):
        minimize(lambda x: x[0] ** 2 + (x[2] - 1) ** 2, [0.0, 0.0])


def test_a_difference_that_rounds_to_zero_is_no_zero_gradient():
    rounded = minimize(lambda x: round(numpy_valley(x), 4), [-1.2, 1])
    assert not rounded.success or rounded.fun <= 1e-3
    wide = minimize(lambda x: math.cosh(x[0] / 1e12 - 1), [1.0], bounds=[(0, 1e13)])
    close(wide.x / 1e12, 1, 1e-5)


def test_another_numpy_function_reuses_the_program():
    minimize(lambda x: float(x @ x), np.ones(2))
    with compilations() as compiled:
        close(minimize(lambda x: math.cosh(x[0]) + (x[1] - 1) ** 2, np.ones(2)).x, [0, 1])
    assert not compiled


@pytest.mark.parametrize("error", [LookupError("far"), KeyboardInterrupt()])
def test_an_exception_reaches_the_caller_as_it_is(error):
    def fun(x):
        if float(x[0]) > 0.5:
            raise error
        return numpy_valley(x)

    with pytest.raises(type(error)) as caught:
        minimize(fun, [0, 0])
    assert caught.value is error


def test_callbacks_in_each_signature():
    def stop(intermediate_result):
        if intermediate_result.fun < 0.5:
            raise StopIteration

    path = []
    found = minimize(numpy_valley, [0, 0], callback=path.append, options={"return_all": True})
    assert len(path) == found.nit and np.array_equal(path, found.allvecs[1:])
    stopped = minimize(numpy_valley, [0, 0], callback=stop)
    assert stopped.status == 99 and not stopped.success and 1e-3 < stopped.fun < 0.5
    assert minimize(numpy_valley, [0, 0], callback=lambda x, state: state.nit == 2).nit == 2


def test_options(capsys):
    solve = functools.partial(minimize, numpy_valley, [0, 0])
    short = solve(options={"maxiter": 3.0, "ftol": 1e-9, "disp": True})
    assert short.nit == 3 and short.status == 1 and "MAX_STEPS" in capsys.readouterr().out
    assert solve(tol=1e-2).nit < solve(tol=1e-8).nit
    assert minimize(lambda x: 1e9 * math.cosh(x[0] - math.pi), [0], tol=1e-30).success
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxitr"):
        solve(options={"maxitr": 3})
    with pytest.raises(ValueError, match="the jac of fun has shape"):
        solve(jac=lambda x: np.ones(3))


@pytest.mark.parametrize(("jac", "most"), [(None, 20), (None, 100), (rosen_der, 10)])
def test_the_limit_on_evaluations_is_kept(jac, most):
    calls = []
    options = {"maxfev": most}
    found = minimize(lambda x: calls.append(x) or rosen(x), [0, 0], jac=jac, options=options)
    assert len(calls) == found.nfev == most and found.status == 1 and not found.success
    close([found.fun, *found.jac], [rosen(found.x), *rosen_der(found.x)])


def test_the_tutorials_larger_problem_with_its_hessian():
    x0 = [1.3, 0.7, 0.8, 1.9, 1.2]
    found = minimize(rosen, x0, jac=rosen_der, hess=scipy.optimize.rosen_hess, constraints=None)
    close(found.x, 1)


@pytest.mark.parametrize("keyword", [{"jac": rosen_der}, {"options": {}}, {"method": "SLSQP"}])
def test_minimize_points_scipys_keywords_here(keyword):
    with pytest.raises((TypeError, ValueError), match=r"method=jaxht\.scipy_method"):
        jaxht.minimize(jnp.sum, [0.0], **keyword)


ROOT = np.array([[2.0, 1], [-1, 3]])


def bowl(x, xp=np):
    return xp.sum(xp.cosh(ROOT @ x - 1))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(bowl, None), (bowl, lambda x: np.sinh(ROOT @ x - 1) @ ROOT), (lambda x: bowl(x, jnp), None)],
    ids=["differences", "jac", "JAX"],
)
def test_hess_inv_is_the_inverse_hessian_in_each_of_its_uses(fun, jac):
    inverse = pickle.loads(pickle.dumps(minimize(fun, [0, 0], jac=jac))).hess_inv
    right = np.linalg.inv(ROOT.T @ ROOT)
    for found in (inverse, inverse.todense(), inverse @ np.eye(2), inverse.matmat(np.eye(2))):
        close(found, right, 1e-4)
    assert type(2 * inverse) is np.ndarray and isinstance(inverse.sum(), float)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("seed", range(3))
def test_hess_inv_of_an_ill_conditioned_likelihood_is_fishers(seed):
    design = np.c_[np.ones(40), np.arange(1990, 2030)]
    counts = np.random.default_rng(seed).poisson(np.exp(design @ [-37.2, 0.02]))
    found = minimize(lambda p: np.sum(np.exp(design @ p) - counts * (design @ p)), [0, 0])
    close(found.hess_inv / np.linalg.inv(design.T * np.exp(design @ found.x) @ design), 1, 1e-3)


def test_hess_inv_stays_positive_where_the_hessian_is_not():
    found = minimize(lambda x: math.cosh(x[0]) - x[1] ** 2, [1, 0.5], bounds=[(-2, 2), (0, 1)])
    assert found.success and np.linalg.eigvalsh(found.hess_inv).min() > 0


def test_hess_inv_of_many_variables_is_an_operator_that_costs_no_calls():
    weights = np.where(np.arange(1000) < 500, 1.0, 4.0)
    found = minimize(lambda x: (weights @ x**2 / 2, weights * x), np.ones(1000), jac=True)
    assert found.success and found.nfev < 100 and len(pickle.dumps(found)) < 10**6
    close(found.hess_inv @ weights, 1, 0.05)
    assert np.diag(found.hess_inv)[0] == found.hess_inv[0, 0] > 0
