"""What `minimize` accepts and what it refuses."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, close, distance

import jaxht
from jaxht import Status

TARGET = np.array([2.0, 0.5])


@pytest.mark.parametrize(
    "bounds",
    [
        scipy.optimize.Bounds([0, 0], [1, 3]),
        scipy.optimize.Bounds(0, 1),
        ([0, 0], [1, 3]),
        ([0, None], [1, None]),
        (np.zeros(2), jnp.array([1.0, jnp.inf])),
        [0, 1],
        (None, 1),
    ],
)
def test_forms_of_bounds_and_an_integer_list_start(bounds):
    close(jaxht.minimize(distance, [0, 0], (TARGET,), bounds).x, [1, 0.5])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("bounds", {"bounds": [(0, 1), (2, 3)]}),
        ("bounds", {"bounds": ((0, 1), (2, 3))}),
        ("bounds", {"bounds": [[0, 1], [2, 3]]}),
        ("bounds", {"bounds": np.array([[0, 1], [2, 3]])}),
        ("bounds", {"bounds": [(0, 1)] * 3}),
        ("bounds", {"bounds": (1, 0)}),
        ("bounds", {"bounds": (np.nan, 1)}),
        ("bounds", {"bounds": (np.zeros(3), 1)}),
        ("bounds", {"bounds": ({"a": 0}, 1)}),
        ("bounds", {"bounds": (0, 1j)}),
        ("gamma", METHODS["paper"] | {"gamma": 0}),
        ("beta", METHODS["paper"] | {"beta": 1.1}),
        ("normaliser", METHODS["paper"] | {"normaliser": "power"}),
        ("nu0", METHODS["paper"] | {"nu0": np.zeros(3)}),
        ("gamma", {"gamma": 0.1}),
        ("gamma", {"method": "high_order_tuner"}),
        ("method", {"method": "BFGS"}),
        ("fun", {"fun": lambda x, target: x}),
        ("fun", {"fun": lambda x, target: jax.lax.complex(x[0], x[1])}),
        ("x0", {"x0": np.array([1j, 0])}),
        ("x0", {"x0": [np.nan, 0]}),
        ("x0", {"x0": []}),
        ("eq", {"eq": [{"type": "eq"}]}),
        ("eq returns booleans", {"eq": lambda x, _: x.sum() == 1}),
        ("ineq returns booleans", {"ineq": lambda x, _: {"a": x[0], "b": x <= 1}}),
        ("constraints returns booleans", {"constraints": {"type": "eq", "fun": lambda x: x > 1}}),
        ("ineq gets x, then", {"ineq": lambda x: x[0]}),
        ("fun gets x, then", {"fun": lambda x, a, b: x @ a + b, "args": [TARGET, 1.0]}),
        ("tol", {"tol": -1}),
        ("max_steps", {"max_steps": 1.5}),
        ("maxiter", {"maxiter": 3}),
        ("history", {"x0": np.zeros(10**6), "fun": lambda x, _: x @ x, "history": 10**6}),
        (
            "eq and ineq",
            {"x0": np.zeros(20_000), "fun": lambda x, _: x @ x, "ineq": lambda x, _: x * x.sum()},
        ),
    ],
)
def test_bad_input_is_refused_by_name(name, arguments):
    with pytest.raises((ValueError, TypeError), match=name):
        jaxht.minimize(**{"fun": distance, "x0": [0, 0], "args": (TARGET,)} | arguments)


@pytest.mark.parametrize("given", [lambda x: x[0] == 1, lambda x: float(x[0]) == 1])
def test_scipys_call_refuses_a_comparison_as_a_constraint(given):
    with pytest.raises(TypeError, match="returns booleans"):
        scipy.optimize.minimize(
            np.sum, [0.0], method=jaxht.scipy_method, constraints={"type": "eq", "fun": given}
        )


def test_an_optimizer_refuses_a_comparison_as_a_constraint():
    with pytest.raises(TypeError, match="eq returns booleans"):
        jaxht.accelerated_tuner(eq=lambda x: x.sum() == 1).init(jnp.zeros(2))


def test_bad_traced_input_is_a_status():
    def solve(lower, gamma, beta):
        options = METHODS["paper"] | {"gamma": gamma, "beta": beta}
        return jaxht.minimize(distance, [0, 0], (TARGET,), (lower, 1.0), **options).status

    rows = jnp.array([[0, 1, 1], [2, 1, 1], [np.nan, 1, 1], [0, -1, 1], [0, 1, 2]])
    assert jax.vmap(solve)(*rows.T).tolist() == [Status.SUCCESS] + [Status.INVALID_INPUT] * 4


@pytest.mark.parametrize("method", METHODS)
def test_pytrees_keep_their_dtypes_and_default_tolerances_are_reachable(method):
    def fun(x):
        return distance(x["single"], 0.7) + distance(x["half"].astype(jnp.float32), 3.0)

    x0 = {"single": jnp.zeros((2, 2), jnp.float32), "half": jnp.zeros(3, jnp.bfloat16)}
    result = jaxht.minimize(
        fun, x0, bounds=(None, {"single": None, "half": 0.3}), **METHODS[method]
    )
    assert result.success and jax.tree.map(jnp.result_type, result.x) == jax.tree.map(
        jnp.result_type, x0
    )
    assert np.all(np.asarray(result.x["half"], float) <= 0.3)
    close(result.x["single"], 0.7, 1e-2)


def test_the_result_reads_well():
    result = jaxht.minimize(distance, [0, 0], (TARGET,), (0, 1))
    assert "SUCCESS" in repr(result) and result.message == Status.SUCCESS.message
    assert result.active_bounds.tolist() == [1, 0]
    close(result.multipliers.bounds, [-2, 0])


def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxht\n"
    code += "assert all(jax.config.values[name] == value for name, value in old.items())"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
