"""Which kinks are lifted. Nothing here compiles a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxht._inputs.arguments import read_arguments
from jaxht._tracing.recipes import recipe_for

pytestmark = pytest.mark.lenient
A, norm = np.arange(12.0).reshape(4, 3) - 5, jnp.linalg.norm


def new_variables(fun=jnp.sum, size=3, **options):
    request, inputs, _ = read_arguments(fun, np.zeros(size), **options)
    recipe, _ = recipe_for(request, inputs, inputs)
    return recipe.lifted.start.output.size // 3 if recipe.lifted else 0


@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (lambda x: abs(x).sum(), 3),
        (lambda x: -jnp.minimum(x, 1).mean(), 3),
        (lambda x: norm(A @ x, jnp.inf), 1),
        (lambda x: norm(jnp.outer(x, np.ones(2)), 1), 7),
        (lambda x: abs(A[0]) @ jax.nn.relu(x), 3),
        (lambda x: jnp.log1p(abs(x)).sum() + jnp.exp(x.max()), 4),
        (lambda x: abs(x).sum() ** 2, 3),
        (lambda x: (x @ x) ** 0.5, 1),
        (lambda x: jnp.hypot(x[0], x[1]) * jnp.exp(x[2]), 1),
        (lambda x: jnp.where(A[1] > 0, abs(x), 0).sum(), 3),
        (lambda x: optax.huber_loss(A @ x).sum() + abs(x).sum(), 3),
    ],
)
def test_a_kink_that_only_harms_by_rising_is_lifted(fun, count):
    assert new_variables(fun) == count


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -abs(x).sum(),
        lambda x: x.min(),
        lambda x: -((x**2).min() ** 2),
        lambda x: A[1] @ abs(x),
        lambda x: x[0] * abs(x[1]),
        lambda x: jnp.sin(abs(x)).sum(),
        lambda x: (norm(x) - 1) ** 2,
        lambda x: jax.lax.stop_gradient(abs(x)).sum(),
        lambda x: jnp.clip(x, 0, 1).sum(),
        lambda x: jnp.where(abs(x) > 1, abs(x), 0).sum(),
        lambda x: abs(x[0] * jax.nn.relu(A @ x) - 1).sum(),
        # These are smooth as they stand.
        lambda x: norm(x) ** 2 + jnp.sum(jax.nn.relu(x) ** 2) + jnp.sum(abs(x) ** 1.5),
        lambda x: jnp.sqrt(1 + x @ x) + jnp.hypot(1, x).sum(),
        lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum(),
        lambda x: jnp.sqrt(x @ A.T @ A @ x),
        lambda x: x @ jnp.abs(A[0]),
    ],
)
def test_any_other_is_left(fun):
    assert new_variables(fun) == 0


def test_an_inequality_harms_by_falling_and_an_equality_either_way():
    assert new_variables(ineq=lambda x: [1 - norm(x), x.min(), norm(x - 1) - 1]) == 2
    assert new_variables(eq=lambda x: 1 - norm(x)) == 0


def test_a_weight_that_is_known_decides_at_once():
    counts = [new_variables(lambda x, w: w * abs(x).sum(), args=(w,)) for w in (2.0, 0.0, -2.0)]
    assert counts == [3, 0, 0]


@pytest.mark.parametrize(
    "options", [{"method": "accelerated_tuner"}, {"covariance": True}], ids=str
)
def test_a_tuner_and_a_covariance_take_the_function_as_it_is(options):
    assert new_variables(lambda x: abs(x).sum(), **options) == 0


def test_a_penalty_on_a_network_is_left():
    data = np.random.default_rng(0).normal(size=(2000, 20))

    def loss(p):
        hidden = jax.nn.relu(data @ p[:200].reshape(20, 10))
        return jnp.sum((hidden @ p[200:] - 1) ** 2) + abs(p).sum()

    assert new_variables(loss, 210) == 0


def test_a_lifted_problem_too_large_for_dense_matrices_is_left():
    def fun(x):
        return abs(jnp.fft.irfft(jnp.fft.rfft(x)) - 1).sum()

    assert new_variables(fun, 5000) == 0
