"""What a constraint in SciPy's forms means: its `args`, and the order of a matrix's columns."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from helpers import close
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxht
from jaxht._inputs.arguments import read_arguments


def squares(x):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def equalities(x0, constraints):
    request, inputs, _ = read_arguments(squares, x0, constraints=constraints)
    return np.hstack(jax.tree.leaves(request.call("eq", inputs.x0, inputs.args)))


@pytest.mark.parametrize("args", [np.array([5.0, 2]), np.array([5.0]), {3: 5.0}, "ab", [[1, 2]]])
def test_a_constraint_gets_the_args_that_scipy_gives_it(args):
    seen = []
    row = {"type": "eq", "fun": lambda x, a, b=None: seen.append((a, b)) or x[0], "args": args}
    scipy.optimize.minimize(lambda x: x @ x, [1.0], constraints=row)
    theirs = seen[0]
    equalities(np.ones(1), row)
    assert seen[-1] == theirs


@pytest.mark.parametrize(
    ("args", "error"),
    [(np.array([5.0, 2]), TypeError), (np.array([5.0]), IndexError), (5.0, TypeError)],
)
def test_args_that_scipy_refuses_are_not_tried_another_way(args, error):
    row = {"type": "eq", "fun": lambda x, a: x[0] - a[0], "args": args}
    for method in ("SLSQP", jaxht.scipy_method):
        with pytest.raises(error):
            scipy.optimize.minimize(lambda x: x @ x, [1.0], method=method, constraints=row)
    with pytest.raises(error):
        equalities(np.ones(1), row)


UNSORTED = {
    "flat": {"width": 1.0, "height": 2.0, "depth": 3.0},
    "nested": {"a": 1.0, "b": {"z": 2.0, "y": 3.0}},
    "in a tuple": (1.0, {"z": np.array(2.0), "y": 3.0}),
    "lists": {"b": [1.0, 2.0], "a": 3.0},
    "tables": {"b": pd.Series([1.0, 2.0]), "a": 3.0},
    "defaultdict": collections.defaultdict(float, b=np.array([1.0, 2]), a=3.0),
}


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("x0", UNSORTED.values(), ids=UNSORTED)
def test_a_matrix_is_refused_only_if_the_order_of_keys_matters(x0, form):
    for matrix, limits in (([[1.0, 0, 2]], 0), (np.eye(3), [1, 2, 3])):
        with pytest.raises(ValueError, match=r"constraints.*order.*OrderedDict"):
            equalities(x0, LinearConstraint(form(matrix), limits, limits))
    close(equalities(x0, LinearConstraint(form([[2.0, 2, 2]]), 0, 0)), 12)
    close(np.sort(equalities(x0, LinearConstraint(form(np.eye(3)), 1, 1))), [0, 1, 2])


@pytest.mark.parametrize(
    "x0", [{"a": 1.0, "b": {"y": 2.0, "z": 3.0}}, collections.OrderedDict(z=1.0, y=[2.0, 3.0])]
)
def test_an_order_that_jax_keeps_is_the_order_of_the_columns(x0):
    close(equalities(x0, LinearConstraint([[100, 10, 1]], 0, 0)), 123)


def test_a_batch_is_refused_too_and_a_warm_start_is_as_its_first_start():
    first = LinearConstraint([[1, 0]], 1, 1)
    with pytest.raises(ValueError, match="order"):
        jaxht.minimize_batch(squares, {"b": np.ones(3), "a": np.ones(3)}, constraints=first)
    result = jaxht.minimize(squares, {"a": 0.0, "b": 0.0}, constraints=first)
    close(equalities(result, first), 0)
    unsorted = jaxht.minimize(squares, {"b": 0.0, "a": 0.0})
    for warm in (unsorted, jaxht.minimize(squares, unsorted)):
        with pytest.raises(ValueError, match="order"):
            equalities(warm, first)


@pytest.mark.parametrize("values", [lambda x: {"b": 1 * x["b"], "a": 1 * x["a"]}, lambda x: x])
def test_flat_limits_on_a_dict_are_refused_only_if_its_order_matters(values):
    x0 = {"b": 5.0, "a": 7.0}
    with pytest.raises(ValueError, match=r"limits of constraints.*order"):
        equalities(x0, NonlinearConstraint(values, [1, 2], [1, 2]))
    close(equalities(x0, NonlinearConstraint(values, [1, 1], [1, 1])), [6, 4])
