"""Loops that Python has unrolled are vectorised, and so is a `scan` whose passes are apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close

import jaxht
from benchmarks.problems import heavy, models
from jaxht._jax import jaxprs
from jaxht._jax.costs import cost_of_equations
from jaxht._tracing import python_loops
from jaxht._tracing.templates import Lifter

pytestmark = pytest.mark.lenient
RNG = np.random.default_rng(0)
ROWS, SEEN = RNG.normal(size=(120, 4)), RNG.normal(size=120)


def branching(x, data):
    total = 0
    for row, seen in zip(ROWS, SEEN, strict=True):
        total += jax.nn.softplus(row @ x) if seen > 0 else -jnp.tanh(x[0] * seen) + x[1] ** 2
    return total


def indexed(x, data):
    return jnp.stack([jnp.sin(data[i] * x[i % 4]) - x[(i + 1) % 4] / 3 for i in range(120)])


def iterated(x, data):
    a, b, *_ = x
    return jnp.array([jax.nn.relu(a + b * seen) ** 3 for seen in data]), sum(s * a for s in data)


def nested(x, data):
    return [sum(jnp.cos(x[j % 4] * row[j % 3] + j) for j in range(10)) for row in ROWS[:12]]


def guarded(x, data):
    """Some roots are of zero, and are only compared, or never used."""
    zeros = [jnp.sqrt(0.0 * x[0] ** 2 + 0.0) for _ in range(20)]
    roots = [jnp.sqrt(2.0 * x[0] ** 2 + abs(seen)) for seen in SEEN]
    return sum(jnp.where(zeros[i % 10] > 1, 0, root) for i, root in enumerate(roots))


def in_jit(x, data):
    return jax.jit(branching)(x, data) * data[0]


@pytest.mark.portable
@pytest.mark.parametrize("function", [branching, indexed, iterated, nested, guarded, in_jit])
def test_values_and_derivatives_are_kept_by_far_fewer_operations(function):
    x, data = jnp.array([0.3, -0.5, 0.8, 0.1]), jnp.asarray(SEEN)
    long = jaxprs.trace_each([function], x, data)
    ((short, _),) = python_loops.with_loops_vectorised(long, ["fun"], 1)
    assert cost_of_equations(short.eqns).operations < 120

    def flat(outputs):
        return jnp.hstack(jax.tree.leaves(outputs))

    expected, pull = jax.vjp(lambda *given: flat(function(*given)), x, data)
    found, pull_found = jax.vjp(lambda *given: flat(jaxprs.replayed(short, given)), x, data)
    close(found, expected, 1e-11)
    close(flat(pull_found(jnp.cos(expected))), flat(pull(jnp.cos(expected))), 1e-11)


def test_terms_that_cancel_in_the_loop_still_do():
    paid = np.float32(RNG.integers(900_000, 1_100_000, 365))

    def balance(x):
        total = x[0] + 3
        for amount in paid:
            total += x[1] * amount
            total -= x[1] * amount
        return total

    long = jaxprs.trace_each([balance], x := np.float32([0, 1]))
    ((short, _),) = python_loops.with_loops_vectorised(long, ["eq"], 1)
    assert jax.jit(lambda x: jaxprs.replayed(short, [x])[0])(x) == 3


def test_mapped_random_keys_draw_what_they_draw_alone():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 20)
    result = jaxht.minimize(
        lambda x: jax.lax.map(lambda key: (x - jax.random.normal(key)) ** 2, keys).sum(), 0.0
    )
    close(result.x, np.mean([jax.random.normal(key) for key in keys]))


def test_an_infinite_slope_in_other_data_spoils_no_derivative():
    def mean(shift):
        def fun(x, weights, squares):
            return sum(jnp.sqrt(weights[i]) * (x - jnp.sqrt(squares[i])) ** 2 for i in range(60))

        return jaxht.minimize(fun, 0.0, (np.arange(60.0), jnp.full(60, shift))).x

    close(jax.jacfwd(mean)(4.0), 0.25)


def test_a_looped_likelihood_gets_newtons_steps():
    model = heavy.looped_likelihood()
    result = jaxht.minimize(*model)
    assert result.success and "exact Hessian" in result.method
    close(jax.grad(model.fun)(result.x), 0, 1e-6)


def test_looped_kinks_are_lifted():
    result = jaxht.minimize(lambda x: sum(jnp.abs(x - seen) for seen in SEEN[:119]), 5.0)
    assert result.success
    close(result.x, np.median(SEEN[:119]))


def test_looped_constraints_stay_sparse_and_linear():
    def rises(x):
        return [x[i + 1] - x[i] for i in range(119)]

    result = jaxht.minimize(lambda x: jnp.sum((x - SEEN) ** 2), np.zeros(120), ineq=rises)
    close(result.x, scipy.optimize.isotonic_regression(SEEN).x)
    assert result.success and result.hessian_products == 1


def test_a_long_recurrence_gets_quasi_newton_steps_and_a_longer_one_is_refused(monkeypatch):
    def logistic_map(x):
        value = 0.2
        for _ in range(340):
            value = x * value * (1 - value)
        return (value - 0.5) ** 2

    result = jaxht.minimize(logistic_map, 1.5, bounds=(1.2, 2.8))
    assert result.success and "quasi-Newton" in result.method
    close(result.x, 2)
    monkeypatch.setattr(python_loops, "LONGEST", 1000)
    with pytest.raises(ValueError, match=r"fun has 1,0.*jax\.vmap.*scan"):
        jaxht.minimize(logistic_map, 1.5)


@pytest.mark.portable
def test_only_a_scan_whose_passes_are_apart_is_mapped():
    def smoothed(z):
        return jax.lax.scan(lambda last, new: (last / 2 + new,) * 2, jnp.zeros(6), z["state"])[1]

    model = models.quadrotor(80)
    z = jax.tree.map(lambda leaf: jnp.asarray(RNG.normal(size=leaf.shape)), model.x0)
    for function, is_mapped in ((model.eq, True), (smoothed, False)):
        lifter = Lifter()
        template = lifter.template(jax.make_jaxpr(function)(z))
        given = lifter.constants(), jax.tree.leaves(z)
        close(template(*given)[0], function(z), 1e-12)
        assert (
            "scan" in jaxprs.primitive_names(jax.make_jaxpr(template.__call__)(*given))
        ) != is_mapped
