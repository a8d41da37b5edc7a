"""Input that JAX would misread in silence gives the right result, or an error that says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxht
from jaxht._inputs.arguments import read_arguments
from jaxht._jax.primitives import enable_x64
from jaxht._tracing.programs import trace

pytestmark = pytest.mark.lenient

T = np.linspace(0, 1, 20)
NOW = 1.7e9
NOISE = np.random.default_rng(0).normal(size=(20, 20))


def read(fun, *args, x0=(1.0, 1.0), **options):
    """As far as a solve goes before it compiles."""
    request, inputs, _ = read_arguments(fun, np.array(x0), args, **{"loss": "linear"} | options)
    trace(request, inputs, inputs)


@pytest.fixture
def float32():
    with enable_x64(False):
        yield


@pytest.mark.parametrize(
    "total",
    [np.array([5_000_000_000]), np.uint64(5_000_000_000), pd.Series([5_000_000_000])],
    ids=["array", "scalar", "series"],
)
def test_integers_past_32_bits_keep_their_size(total, float32):
    found = jaxht.minimize(lambda x, _: x @ x, [0, 0], (total,), eq=lambda x, a: x.sum() - a)
    close(found.x / 2.5e9, 1, 1e-5)


def test_such_integers_as_a_start_or_a_constraints_own(float32):
    total = np.array([5_000_000_000])
    limit = {"type": "eq", "fun": lambda x, total: x - total, "args": (total,)}
    close(jaxht.minimize(jnp.sum, total, constraints=limit, max_steps=0).violation, 0)
    with pytest.raises(OverflowError, match="args"):
        read(lambda x, total: x - total, 5_000_000_000)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, t: p[0] * (t - t[0]), (NOW + np.arange(100.0),)),
        (lambda p, t: p[0] * t + p[1], (NOW + np.arange(100.0),)),
        (lambda p, t: p[0] * (t - t.mean()) / 1e3, (1_700_000_000_000 + 1000 * np.arange(100),)),
        (lambda p, t: p[0] * jnp.diff(t), (NOW + 30 * np.arange(3000.0),)),
        (lambda p, t: p[0] * jnp.sin(t / 10), (NOW + 30 * np.arange(3000.0),)),
        (jax.jit(lambda p, d: p[0] * (d[:, 0] - 47.6) - d[:, 1]), (np.c_[47.6 + 1e-5 * T, T],)),
        (lambda p, now, then: p - (now - then), (NOW + 0.7, NOW + 0.5)),
    ],
)
def test_differences_that_float32_loses_are_refused(residuals, args):
    read(residuals, *args)
    with enable_x64(False), pytest.raises(ValueError, match=r"args holds .* float32 loses"):
        read(residuals, *args)


def test_they_are_refused_in_any_problem_of_a_batch_and_under_jit(float32):
    def residuals(p, t):
        return p * (t - t[0])

    times = np.stack([T, T, 47.6 + 1e-5 * T])
    with pytest.raises(ValueError, match="args holds"):
        jaxht.minimize_batch(residuals, 1.0, times, in_axes=(None, 0, None), loss="linear")
    with pytest.raises(ValueError, match="args holds"):
        jax.jit(lambda p: jaxht.least_squares(residuals, p, times[2]))(1.0)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, y: p[0] - y, (1e9 * NOISE,)),
        (lambda p, y: p[0] - y, (1e6 + NOISE[0],)),
        (lambda p, y: p[0] * (y - y.mean()), (293.15 + 0.01 * NOISE[0],)),
        (lambda p, t: p[0] * (t - t[0]), (NOW + 86400.1 * np.arange(100),)),
        (lambda p, t: p[0] * (t - t[0]), (1_700_000_000 + np.arange(100),)),
        (lambda p, gains: p[0] * gains + 1 - gains / 2, (1 + 1e-9 * NOISE[0],)),
        (lambda p, y, unused: p[0] - y, (T, NOW + T)),
        (lambda p, t: p[0] * (t - t[0]), (pd.Series(NOW + T),)),
        (lambda p, y, total: p[0] * y / total, (np.full(3, NOW + 1), NOW + 0.1)),
        (lambda p, y: p[0] - y, (1e6 + 1e5 * np.random.default_rng(0).random((100_000, 2)),)),
    ],
)
def test_data_that_float32_keeps_is_read(residuals, args, float32):
    read(residuals, *args)


COLUMN = (2 * T + 1)[:, None]


@pytest.mark.parametrize(
    "call",
    [
        lambda: read(lambda p, t, y: p[0] * t + p[1] - y, T, COLUMN),
        lambda: read(lambda p: (p[0] * T + p[1] - COLUMN) / (1 + T)),
        lambda: read(lambda p, t: np.c_[T, T] @ p[:, None] - t, T),
        lambda: read(lambda p, w: jnp.append(((p[0] * T - 1) * w).ravel(), p), COLUMN),
        lambda: read(lambda p, y: p[0] * T - y, pd.DataFrame(COLUMN)),
        lambda: read(jax.jit(lambda p: jnp.mean((p[0] * T - COLUMN) ** 2) + p @ p), loss=None),
        lambda: read(lambda p: jnp.linalg.norm(p[0] * T - COLUMN), loss=None),
        lambda: read(jnp.sum, loss=None, ineq=lambda p: COLUMN - np.c_[T, T] @ p),
    ],
)
def test_a_column_against_a_flat_array_is_refused(call):
    with pytest.raises(ValueError, match=r"shapes \(20,\) and \(20, 1\)"):
        call()


@pytest.mark.parametrize(
    "residuals",
    [
        lambda p, y: p[:, None] - p - NOISE,
        lambda p, y: jnp.abs(p[:, None] - p) - 1,
        lambda p, y: p * COLUMN - NOISE,
        lambda p, y: p - y[:, None],
        lambda p, y: p[None, :] - COLUMN,
        lambda p, y: jnp.exp(-((COLUMN - p) ** 2)) @ p - y,
        lambda p, y: jnp.min(jnp.abs(COLUMN - p), axis=1),
        lambda p, y: p[:5] - COLUMN,
    ],
)
def test_squares_that_are_meant_are_read(residuals):
    read(residuals, T, x0=T)


@pytest.mark.parametrize("name", ["eq", "ineq", "fun"])
@pytest.mark.parametrize("rows", [lambda x: None, lambda x: [x, None], lambda x: {"a": (None,)}])
def test_a_none_among_the_values_is_refused(name, rows):
    with pytest.raises(TypeError, match="returns None"):
        read(**{"fun": jnp.sin, name: rows})


def test_a_none_that_x_has_too_is_no_mistake():
    found = jaxht.minimize(
        lambda x: x["a"] ** 2, {"a": 2.0, "bias": None}, eq=lambda x: jax.tree.map(jnp.log, x)
    )
    close(found.x["a"], 1)
