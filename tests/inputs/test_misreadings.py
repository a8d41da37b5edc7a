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
SECONDS, STARTS = 1_700_000_000 + 10 * np.arange(20), NOW + 1e6 * np.arange(20) + 7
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
        (lambda p, t: p[0] * (t - t.mean()), (SECONDS,)),
        (lambda p, t: p[0] * (t / 190 - NOW / 190), (SECONDS,)),
        (lambda p, start, end: p[0] * (end - start), (STARTS, STARTS + 40)),
        (lambda p, a, b: p[0] * (b - a), (90 * T + 1, 90 * T + 1 + 1e-6 * NOISE[0])),
        (lambda p, t: p[0] * (t - t[np.arange(20) // 10 * 10]), (SECONDS + 3e7 * (T > 0.5),)),
        (lambda p, d: (d - d.mean(0)) @ p, (np.c_[SECONDS, 1e9 * T],)),
        (lambda p, t: p[0] * (t - p[1]), (2_460_000 + T,)),
        (lambda p, n: p[0] * n**2, (np.r_[np.arange(10_000), 2**16],)),
        (lambda p, a, b: p - a @ b, (np.array([50_000, 60_000]), np.array([40_000, 50_000]))),
        (lambda p, n: p - n / n.sum(), (np.array([1_400_000_000, 1_400_000_000]),)),
        (lambda p, ids, one: p[0] - (ids == one), (10**10 + np.array([1, 2, 10**10]), 1e10 + 1)),
    ],
)
def test_differences_that_float32_loses_are_refused(residuals, args):
    read(residuals, *args)
    with enable_x64(False), pytest.raises(ValueError, match=r"from args\[0\].* is lost"):
        read(residuals, *args)


def test_they_are_refused_in_any_problem_of_a_batch_and_under_jit(float32):
    def residuals(p, t):
        return p * (t - t[0])

    times = np.stack([T, T, 47.6 + 1e-5 * T])
    with pytest.raises(ValueError, match="is lost"):
        jaxht.minimize_batch(residuals, 1.0, times, in_axes=(None, 0, None), loss="linear")
    with pytest.raises(ValueError, match="is lost"):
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
        (lambda p, d: p[0] * d[:, 1] - d[:, 2], (np.c_[SECONDS, np.arange(20), T],)),
        (lambda p, y: p - y / 3e8, (1e9 * np.array([0.1 + 0.2, 0.3]),)),
        (lambda p, pressure: p[0] * pressure / 2e5, (2e5 + 0.1 * NOISE[0],)),
        (lambda p, d: (d - d.mean(0)) @ p, (np.c_[np.full(20, 0.1), T],)),
        (lambda p, y: p + y.mean() + p * (y @ (0 * y + 1)), (NOISE[0] - NOISE[0].mean(),)),
        (lambda p, w: p * (w.sum() - 1), (np.full(10, 0.1),)),
        (lambda p, t: p[0] * (t > 0.7) + p[1] * (t % 0.1), (np.arange(20) / 10,)),
        (lambda p, t: p[0] * jnp.sin(np.pi * t), (np.arange(20),)),
        (lambda p, t: jnp.exp(-((t[:, None] - np.array([0, 12])) ** 2)) @ p, (T,)),
        (lambda p, y, groups: p[groups] - jnp.sort(y), (T, np.arange(20) % 2)),
        (lambda p, seed: p - jax.random.normal(jax.random.key(seed), (2,)), (np.int64(3),)),
        (lambda p, y: p[0] - jnp.where(jnp.isnan(y), 0, jnp.log(y)), (np.r_[T, np.nan],)),
    ],
)
def test_data_that_float32_keeps_is_read(residuals, args, float32):
    read(residuals, *args)


def test_the_argument_that_is_lost_is_named(float32):
    def residuals(p, y, data):
        return jax.tree.leaves(p)[0][0] * (data["t"] - NOW) - y

    for x0 in (np.ones(1), [np.ones(1), jnp.tanh]):  # the second holds a leaf fixed
        with pytest.raises(ValueError, match=r"from args\[1\]\['t'\] is lost"):
            jaxht.least_squares(residuals, x0, (T, {"t": SECONDS}))


@pytest.mark.parametrize(
    ("data", "cause"),
    [(SECONDS.astype("datetime64[s]"), "holds datetime"), (np.ma.array(T), "is a masked array")],
)
def test_arrays_that_jax_cannot_take_are_named(data, cause):
    with pytest.raises(TypeError, match=rf"args\[1\] {cause}"):
        read(lambda p, y, t: p[0] * t - y, T, data)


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
        lambda: read(lambda p, t, y: jax.vmap(lambda s: p[None, :1] @ s)(t) - y, COLUMN, T),
        lambda: read(lambda p, t, y: jax.vmap(lambda s: jnp.array([p[0] * s]))(t) - y, T, T),
        lambda: read(lambda p, t, y: p[0] * t.reshape(-1, 1) + p[1] - y, T, T),
        lambda: read(lambda p, t, y: p[0] * t[:, None] + p[1] - y, T, T),
        lambda: read(lambda p, y: jnp.mean((p[0] * T - y[:, None]) ** 2), T, loss=None),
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
        lambda p, y: (p * y)[:, None] - p * y,
        lambda p, y: jnp.exp(-(((p * y)[:, None] - y) ** 2)).mean(),
        lambda p, y: p[0] * (y[:, None] - y),
        lambda p, y: (p * y)[:, None] * y - NOISE,
    ],
)
def test_squares_that_are_meant_are_read(residuals):
    read(residuals, T, x0=T)


@pytest.mark.parametrize("name", ["eq", "ineq", "fun"])
@pytest.mark.parametrize("rows", [lambda x: None, lambda x: [x, None], lambda x: {"a": (None,)}])
def test_a_none_among_the_values_is_refused(name, rows):
    with pytest.raises(TypeError, match="returns None"):
        read(**{"fun": jnp.sin, name: rows})


def test_an_objective_that_returns_none_is_told_so():
    with pytest.raises(TypeError, match="fun returns None"):
        read(lambda x: None, loss=None)
    with pytest.raises(TypeError, match="fun returns None"):
        jaxht.scipy_method(lambda x: None, [0.0])


def test_a_none_that_x_has_too_is_no_mistake():
    found = jaxht.minimize(
        lambda x: x["a"] ** 2, {"a": 2.0, "bias": None}, eq=lambda x: jax.tree.map(jnp.log, x)
    )
    close(found.x["a"], 1)
