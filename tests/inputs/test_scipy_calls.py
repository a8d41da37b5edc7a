"""SciPy's call solves the user's own function, called as SciPy calls it."""

import functools
import math
import signal
import threading
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close

import jaxht
from jaxht._inputs.scipy_constraints import Statement
from jaxht._inputs.scipy_functions import Functions
from jaxht._jax.primitives import enable_x64
from jaxht._problem.box import Box

pytestmark = pytest.mark.lenient
minimize = functools.partial(scipy.optimize.minimize, method=jaxht.scipy_method)
TARGET = np.array([1.0, 2])


def bowl(x):
    return np.sum(np.cosh(x - TARGET))


def is_compiled(fun, jac=None, args=()):
    box = Box(np.full(2, -np.inf), np.full(2, np.inf))
    objective = Statement("fun", (), fun, args, jac=jac)
    return bool(Functions(objective, (), np.zeros(2), box, np.zeros_like).traces)


@pytest.mark.portable
def test_every_function_runs_on_the_callers_thread_under_its_settings():
    seen = set()

    def watched(function):
        def call(x):
            settings = jax.config.jax_default_matmul_precision, np.geterr()["under"]
            seen.add(
                (threading.get_ident(), jnp.zeros(1).dtype.name, *settings, type(x), x.dtype.name)
            )
            value = function(x)
            x[:] = np.nan  # it is the function's own copy
            return value

        return call

    limit = {"type": "ineq", "fun": watched(lambda x: 1 - x[1]), "jac": watched(lambda x: [0, -1])}
    with enable_x64(False), jax.default_matmul_precision("bfloat16"), np.errstate(under="print"):
        found = minimize(watched(bowl), [0, 0], constraints=limit, callback=watched(len))
    close(found.x, [1, 1])
    assert seen == {(threading.get_ident(), "float32", "bfloat16", "print", np.ndarray, "float64")}


def test_a_jac_is_trusted_and_follows_a_call_at_its_point():
    last = {}

    def fun(x):
        last["gradient"] = 2 * (x - TARGET)
        return jnp.sum((jnp.round(x, 10) - TARGET) ** 2)

    close(minimize(fun, [0, 0], jac=lambda _: last["gradient"]).x, TARGET)
    assert not is_compiled(jnp.sum, np.ones_like)


def test_a_constraints_jac_is_trusted():
    rounded = {"type": "ineq", "fun": lambda x, most: most - jnp.round(x[1], 12), "args": [1]}
    calls = []
    rounded["jac"] = lambda x, most: calls.append(most) or [0, -1]
    close(minimize(bowl, [0, 0], constraints=rounded).x, [1, 1])
    assert set(calls) == {1}


@jax.custom_vjp
def backward_only(x):
    return jnp.sum(x**2)


backward_only.defvjp(lambda x: (backward_only(x), x), lambda x, seed: (2 * seed * x,))


@pytest.mark.portable
@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum(jnp.cosh(x - np.array([1.0, 2]))),
        jax.jit(lambda x: jnp.abs(x).sum()),
        lambda x: jnp.mean((x[0] - jax.random.normal(jax.random.key(0), (10,))) ** 2),
        backward_only,
    ],
)
def test_a_plain_jax_function_is_compiled(fun, is_double):
    with enable_x64(is_double):
        assert is_compiled(fun)


def test_a_cache_of_pythons_own_is_no_state():
    def fun(x):
        assert not isinstance(type("New", (), {})(), Sequence)  # which Sequence remembers
        return jnp.sum(jnp.cosh(x - 1))

    assert is_compiled(fun)


LOG = []


class Model:
    def loss(self, x):
        self.last = x
        return jnp.sum(x**2)


def test_no_tracer_reaches_a_function_that_keeps_something_or_is_not_jaxs(monkeypatch):
    calls, rng = 0, np.random.default_rng(0)

    def counted(x):
        nonlocal calls
        calls += 1
        return jnp.sum(x**2)

    monkeypatch.setattr(jax, "make_jaxpr", lambda *_: pytest.fail("it was traced"))
    for fun in (
        counted,
        Model().loss,
        lambda x: LOG.append(x.copy()) or jnp.sum(x**2),
        lambda x: jnp.sum(x**2) + 1e-12 * rng.normal(),
        lambda x: np.sum(x**2),
    ):
        assert not is_compiled(fun)
    assert not is_compiled(lambda x, log: log.append(x) or jnp.sum(x**2), args=([],))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum((jnp.round(x, 10) - TARGET) ** 2),
        lambda x: jnp.sum((jax.lax.stop_gradient(x) - TARGET) * (x - TARGET)),
        lambda x: jnp.sum((x - TARGET) ** 2) * (1 if x[0] < 1 else 2),
    ],
    ids=["rounded", "stopped", "branch"],
)
def test_a_jax_function_without_its_true_derivative_gets_differences(fun):
    assert not is_compiled(fun)


def test_differences_take_over_from_a_gradient_that_is_nan():
    found = minimize(
        lambda x: jnp.sum(jnp.where(x > 5, 99 + jnp.sqrt(x - 5), (x - TARGET) ** 2)), [0, 0]
    )
    assert found.success
    close(found.x, TARGET)


def test_a_trace_is_dropped_where_it_parts_from_its_function():
    def fun(x):
        try:
            penalty = 100 * max(0, x[0] - 1) ** 2
        except TypeError:
            penalty = 0
        return jnp.sum((x - 5) ** 2) + penalty

    seen = []
    assert is_compiled(fun)
    found = minimize(
        fun, [0, 0], callback=lambda intermediate_result: seen.append(intermediate_result)
    )
    close(found.x, [105 / 101, 5])
    close([step.fun for step in seen], [fun(step.x) for step in seen])
    assert found.success and found.nit == len(seen)


@pytest.mark.portable
@pytest.mark.parametrize("has_jac", [False, True])
def test_a_float32_caller_gets_the_minimum_of_its_own_random_draw(has_jac):
    def draw():
        return jax.random.normal(jax.random.key(0), (10, 2))

    def fun(x):
        return jnp.mean((x - draw()) ** 2)

    with enable_x64(False):
        found = minimize(fun, [0, 0], jac=jax.grad(fun) if has_jac else None)
        close(found.x, draw().mean(0), 1e-4)
    assert found.success and found.x.dtype == np.float64


def test_a_solve_inside_a_solve():
    def outer(x):
        inner = minimize(lambda y: bowl(y) + np.sum((x - y) ** 2), [0, 0])
        return inner.fun, 2 * (x - inner.x)

    close(minimize(outer, [0, 0], jac=True).x, TARGET, 1e-5)


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("place", ["fun", "callback"])
@pytest.mark.parametrize(("act", "error"), [(interrupt, KeyboardInterrupt), ({}.popitem, KeyError)])
def test_after_an_exception_nothing_is_called_and_nothing_runs(place, act, error, request):
    # A shell's background job inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) == (40 if place == "fun" else 2):
            act()
        return bowl(x)

    with pytest.raises(error):
        minimize(**{"fun": bowl, "x0": [0, 0], place: failing})
    assert len(calls) in (2, 40)
    assert not any(thread.name.startswith("jaxht") for thread in threading.enumerate())


def test_stop_iteration_from_the_objective_is_no_request_to_stop():
    values = iter(range(40))
    with pytest.raises(StopIteration):
        minimize(lambda x: bowl(x) + 0 * next(values), [0, 0])


@pytest.mark.parametrize("fun", [lambda x: x, lambda x: [], lambda x: np.ones(1 + (x[0] != 0))])
def test_an_objective_must_return_one_number(fun):
    with pytest.raises(ValueError, match=r"^fun.*number"):
        minimize(fun, [0, 0])


def test_a_start_without_a_value_is_a_status():
    assert minimize(lambda x: math.nan, [0, 0]).status == jaxht.Status.NON_FINITE
