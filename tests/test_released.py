"""What the releases promised: their calls, and the files that they wrote."""

import dataclasses
import functools
import inspect
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import SAVED, close

import jaxht
from jaxht import plot, problems, theory

pytestmark = pytest.mark.portable

FIELDS = (
    "x, fun, success, status, steps, optimality, violation, evaluations, hessian_products, "
    "active_bounds, multipliers, history"
)
OPTIONAL_FIELDS = "aux=None, residuals=None, covariance=None, standard_errors=None"
LOOP_CONSTRAINTS = "eq=None, ineq=None, constraint_args=()"
SIGNATURES = {
    "jaxht.AcceleratedTunerState": (
        "(count, theta, value, gradient, nu, beta, normaliser, is_probing)"
    ),
    "jaxht.ConstrainedAcceleratedTunerState": (
        "(count, theta, value, gradient, nu, beta, normaliser, is_probing, multipliers, violation)"
    ),
    "jaxht.ConstrainedHighOrderTunerState": (
        "(count, nu, normaliser, pending_rate, multipliers, violation)"
    ),
    "jaxht.HighOrderTunerState": ("(count, nu, normaliser, pending_rate)"),
    "jaxht.History": ("(x, fun, optimality, violation, nu=None, normaliser=None, a=None, b=None)"),
    "jaxht.Multipliers": ("(bounds, eq, ineq, *, constraints=None)"),
    "jaxht.Reduction": ("(h, x0, args=(), *, independent=None, p=None, penalty=0.0, tol=None)"),
    "jaxht.Reduction.reduce": ("(self, x)"),
    "jaxht.Reduction.complete": ("(self, theta, *args, guess=None)"),
    "jaxht.Reduction.wrap": ("(self, fun)"),
    "jaxht.Result": f"({FIELDS}, *, {OPTIONAL_FIELDS})",
    "jaxht.SweepResult": f"({FIELDS}, gamma, beta, *, {OPTIONAL_FIELDS})",
    "jaxht.SweepResult.best": ("(self)"),
    "jaxht.SweepResult.table": ("(self)"),
    "jaxht.accelerated_tuner": f"(bounds=None, *, {LOOP_CONSTRAINTS})",
    "jaxht.high_order_tuner": (
        "(gamma, beta, bounds=None, *, normaliser=None, gain='coordinate', nu0=None, "
        f"{LOOP_CONSTRAINTS})"
    ),
    "jaxht.is_certified": ("(gamma, beta, *, bounded=True)"),
    "jaxht.least_squares": (
        "(residuals, x0, args=(), bounds=None, eq=None, ineq=None, method=None, tol=None, "
        "max_steps=None, *, loss='linear', f_scale=1.0, covariance=False, **options)"
    ),
    "jaxht.minimize": (
        "(fun, x0, args=(), bounds=None, eq=None, ineq=None, method=None, tol=None, "
        "max_steps=None, *, gamma=None, beta=None, normaliser=None, gain='coordinate', "
        "nu0=None, feasibility_tol=None, history=False, constraints=(), has_aux=False, "
        "verbose=False, hessian=None, callback=None, max_seconds=None, covariance=False)"
    ),
    "jaxht.minimize_batch": (
        "(fun, x0, args=(), bounds=None, *, in_axes=(0, 0, None), chunk_size=None, "
        "devices=None, progress=None, **options)"
    ),
    "jaxht.scipy_method": (
        "(fun, x0, args=(), jac=None, hess=None, hessp=None, bounds=None, constraints=(), "
        "callback=None, **options)"
    ),
    "jaxht.sweep": (
        "(fun, starts, gamma, beta, bounds=None, *, nu0=None, chunk_size=None, devices=None, "
        "progress=None, **options)"
    ),
    "plot.convergence": ("(result, *, label=None, ax=None)"),
    "plot.heat_map": ("(grid, *, ax=None)"),
    "plot.iterates": ("(run, bounds=None, *, label=None, ax=None)"),
    "plot.path": ("(run, fun, *, eq=None, ineq=None, bounds=None, args=(), ax=None)"),
    "problems.Example": ("(name, loss, bounds, optimum, start, gamma, beta, normaliser)"),
    "problems.Example.iterates": ("(self, *, bounded, steps)"),
    "problems.circle_constraint": ("(x)"),
    "problems.circle_objective": ("(x)"),
    "theory.ConvexityReport": ("(holds, witnesses, smallest_eigenvalue, samples, unsolved)"),
    "theory.check_convexity": (
        "(fun, h, x0, bounds, *, args=(), samples=512, seed=0, **reduction_options)"
    ),
    "theory.contains_minimiser": ("(fun, x0, bounds, *, args=())"),
    "theory.lyapunov": ("(history, optimum, gamma)"),
}
MODULES = {"jaxht": jaxht, "plot": plot, "problems": problems, "theory": theory}


@pytest.mark.parametrize("path", SIGNATURES)
def test_released_parameters_keep_their_names_places_and_defaults(path):
    module, *names = path.split(".")
    now = inspect.signature(functools.reduce(getattr, names, MODULES[module])).parameters
    released = inspect.signature(eval(f"lambda {SIGNATURES[path][1:-1]}: None")).parameters
    for place, (name, old) in enumerate(released.items()):
        assert (now[name].kind, now[name].default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == name
    assert all(new.default is not new.empty for name, new in now.items() if name not in released)


def test_every_public_call_has_its_signature_frozen():
    public = {
        f"{prefix}.{name}"
        for prefix, module in MODULES.items()
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert public - set(SIGNATURES) == {"jaxht.Status"}


def test_status_codes():
    names = "SUCCESS MAX_STEPS STALLED INFEASIBLE UNBOUNDED NON_FINITE INVALID_INPUT INTERRUPTED"
    assert [jaxht.Status[name] for name in names.split()] == list(range(8))


every_format = pytest.mark.parametrize("suffix", [".pickle", "_format_2.pickle"])


@every_format
def test_a_saved_result_opens_and_gives_a_warm_start(suffix):
    result = pickle.loads((SAVED / f"result{suffix}").read_bytes())
    assert "SUCCESS" in repr(result) and result.message == jaxht.Status.SUCCESS.message
    assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
    close(jax.tree.map(jnp.copy, result).multipliers.bounds, [-2, -2])
    assert jaxht.minimize(lambda x: jnp.sum((x - 2) ** 2), result, bounds=(0, 1)).steps == 0


@every_format
def test_a_saved_reduction_opens(suffix):
    circle = pickle.loads((SAVED / f"reduction{suffix}").read_bytes())
    close(circle.complete(jnp.array([0.6])), [0.6, 3.2])


def test_a_saved_fit_opens_with_its_covariance():
    fit = pickle.loads((SAVED / "fit_format_2.pickle").read_bytes())
    t, y = np.arange(5.0), np.array([1.0, 2.5, 5.5, 7.0, 9.0])
    (slope, offset), covariance = np.polyfit(t, y, 1, cov=True)
    close([fit.x["offset"], fit.x["slope"]], [offset, slope])
    close(fit.covariance, covariance[::-1, ::-1])
    close(fit.standard_errors["slope"], covariance[0, 0] ** 0.5)
    close(fit.residuals["line"], slope * t + offset - y)
    close(fit.history.fun[-1], fit.fun)
    assert "± 0.126" in repr(fit) and fit.method and fit.message == jaxht.Status.SUCCESS.message
    again = jaxht.least_squares(
        lambda p: p["slope"] * t + p["offset"] - y,
        fit,
        bounds=(-10, 10),
        ineq=lambda p: 5 - p["slope"],
    )
    assert again.success and again.steps < fit.steps


def test_the_keywords_of_minimize_do_what_the_manual_says(capsys):
    seen = []
    result = jaxht.minimize(
        lambda x: (jnp.sum((x - 2) ** 2) / 2, 3 * x),
        np.zeros(2),
        constraints={"type": "ineq", "fun": lambda x: 1 - x[0]},
        has_aux=True,
        verbose=True,
        hessian="quasi_newton",
        callback=lambda result: seen.append(int(result.steps)),
        max_seconds=600,
        covariance=True,
    )
    assert result.success and seen == list(range(1, int(result.steps) + 1))
    close(result.aux, [3, 6])
    close(result.multipliers.constraints[0], [1])
    close(result.standard_errors, [0, 1])
    assert result.method in capsys.readouterr().out


def test_scipy_can_call_the_method():
    found = scipy.optimize.minimize(
        lambda x: math.exp(x[0]) + (x[1] - 2) ** 2,
        [0, 0],
        method=jaxht.scipy_method,
        bounds=[(-1, 1), (None, None)],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[1]},
    )
    assert found.success
    close(found.x, [-1, 1])
