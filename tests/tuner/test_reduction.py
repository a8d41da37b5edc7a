import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, run_optax

import jaxht
from jaxht import problems


def lower_half(theta):
    return 4 - jnp.sqrt(1 - theta**2)


@pytest.mark.parametrize("p", [None, lower_half])
def test_the_reduced_circle_in_an_optax_loop(p):
    loss = jaxht.Reduction(problems.circle_constraint, [0, 3], p=p).wrap(problems.circle_objective)
    for derivative in (jax.grad, jax.hessian):
        close(jax.jit(derivative(loss))(0.8), derivative(problems.circle.loss)(0.8), 1e-9)
    path, _ = run_optax(jaxht.high_order_tuner(0.7, 0.9, (-1, 1)), loss, jnp.array([0.9]), 100)
    close(path[-1], -0.047376771558525, 1e-9)


def test_a_guess_selects_the_branch_and_no_solution_is_nan():
    circle = jaxht.Reduction(problems.circle_constraint, [0, 3])
    complete = jax.jit(lambda theta, guess: circle.complete(theta, guess=guess))
    close(complete(0.6, jnp.array([0.0, 5.0])), [0.6, 4.8], 1e-10)
    assert np.isnan(complete(1.5, jnp.array([0.0, 5.0]))).all()


def test_linear_rows_are_factorised_once_and_may_be_redundant():
    matrix = np.array([[1.0, 2, 0, 1], [0, 1, 1, 0], [1, 3, 1, 1]])
    reduction = jaxht.Reduction(lambda x, b: matrix @ x - b, np.zeros(4), (np.zeros(3),))
    thetas, sides = np.array([[1.0, 2], [3, -4]]), np.array([[1.0, 2, 3], [0, 5, 5]])
    xs = jax.vmap(reduction.complete)(thetas, sides)
    close(xs @ matrix.T, sides, 1e-12)
    close(jax.vmap(reduction.reduce)(xs), thetas, 0)
    assert "while" not in str(jax.make_jaxpr(reduction.complete)(thetas[0], sides[0]))


def test_a_matrix_in_args_is_not_frozen():
    reduction = jaxht.Reduction(lambda x, row: row @ x - 1, [0, 0], (np.ones(2),), independent=[0])
    close(reduction.complete(1.0, np.array([3.0, 4.0])), [1, -0.5], 1e-12)


def test_the_penalty_prices_an_inexact_p():
    reduction = jaxht.Reduction(lambda x: x[1] - x[0], [0, 0], p=lambda t: t + 0.5, penalty=8.0)
    close(reduction.wrap(jnp.sum)(1.0), 2.5 + 8 * 0.25)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("independent", {"independent": [1]}),
        ("independent", {"independent": [5]}),
        ("penalty", {"penalty": -1}),
    ],
)
def test_bad_input_is_refused_by_name(name, options):
    with pytest.raises(ValueError, match=name):
        jaxht.Reduction(problems.circle_constraint, [0, 3], **options)


def test_a_rejected_step_is_shortened_though_the_loss_is_linear():
    weights = np.array([4, 2.25, 1, 0.25])
    result = jaxht.minimize(
        jnp.sum, 0.99e5 * np.arange(4, 0, -1), bounds=(1e-3, 4e5),
        ineq=lambda x: 0.04 - weights @ (1 / x), method="accelerated_tuner", max_steps=2000,
    )  # fmt: skip
    assert result.success
    close(result.x, np.sqrt(weights) * np.sqrt(weights).sum() / 0.04, 1e-4)


def test_a_flow_that_starts_and_ends_at_zero_is_no_trace_amount():
    ring_with_a_dead_end = np.array([[1, 0, -1, 0], [-1, 1, 0, 0], [0, -1, 1, 1], [0, 0, 0, -1.0]])
    supplies = np.array([100.3, -30.1, -70.2, 0])
    result = jaxht.minimize(
        lambda x: jnp.sum((x * x + 1e-14) ** 1.425), [60.0, 85, 30, 0], bounds=(-200, 200),
        eq=lambda x: ring_with_a_dead_end @ x - supplies, method="accelerated_tuner",
    )  # fmt: skip
    ring = np.asarray(result.x[:3])
    assert result.success
    close(np.sum(np.sign(ring) * np.abs(ring) ** 1.85) / 50**1.85, 0)  # no circulation helps
