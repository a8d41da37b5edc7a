"""What the releases promised: their calls, and the files that they wrote."""

import dataclasses
import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import pytest
from helpers import SAVED, close

import jaxht
from jaxht import plot, problems, theory

SIGNATURES = {
    "jaxht.AcceleratedTunerState": (
        "(count, theta, value, gradient, nu, beta, normaliser, is_probing)"
    ),
    "jaxht.HighOrderTunerState": ("(count, nu, normaliser, pending_rate)"),
    "jaxht.History": ("(x, fun, optimality, violation, nu=None, normaliser=None, a=None, b=None)"),
    "jaxht.Multipliers": ("(bounds, eq, ineq)"),
    "jaxht.Reduction": ("(h, x0, args=(), *, independent=None, p=None, penalty=0.0, tol=None)"),
    "jaxht.Reduction.reduce": ("(self, x)"),
    "jaxht.Reduction.complete": ("(self, theta, *args, guess=None)"),
    "jaxht.Reduction.wrap": ("(self, fun)"),
    "jaxht.Result": (
        "(x, fun, success, status, steps, optimality, violation, evaluations, "
        "hessian_products, active_bounds, multipliers, history)"
    ),
    "jaxht.SweepResult": (
        "(x, fun, success, status, steps, optimality, violation, evaluations, "
        "hessian_products, active_bounds, multipliers, history, gamma, beta)"
    ),
    "jaxht.SweepResult.best": ("(self)"),
    "jaxht.SweepResult.table": ("(self)"),
    "jaxht.accelerated_tuner": ("(bounds=None)"),
    "jaxht.high_order_tuner": (
        "(gamma, beta, bounds=None, *, normaliser=None, gain='coordinate', nu0=None)"
    ),
    "jaxht.is_certified": ("(gamma, beta, *, bounded=True)"),
    "jaxht.minimize": (
        "(fun, x0, args=(), bounds=None, eq=None, ineq=None, method=None, tol=None, "
        "max_steps=None, *, gamma=None, beta=None, normaliser=None, gain='coordinate', "
        "nu0=None, feasibility_tol=None, history=False)"
    ),
    "jaxht.minimize_batch": (
        "(fun, x0, args=(), bounds=None, *, in_axes=(0, 0, None), chunk_size=None, "
        "devices=None, progress=None, **options)"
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
