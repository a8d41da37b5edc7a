"""The paper's algorithms against reference values and an independent transcription."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, run_optax

import jaxht
from jaxht import Status, problems

NESTEROV = problems.nesterov
A, C = np.array([[2, 0.5], [0.5, 1]]), np.array([3, 0.2])


def paper(fun, x0, gamma, beta, **options):
    return jaxht.minimize(fun, x0, method="high_order_tuner", gamma=gamma, beta=beta, **options)


@pytest.mark.parametrize(
    ("gamma", "beta", "bounded", "first", "lowest"),
    [
        (0.1, 0.9, False, [1.991897042693, 1.910118997192, 1.821722422477], 1.9998e-4),
        (0.1, 0.9, True, [1.991897042693, 1.910118997192, 1.821722422477], 1.9998e-4),
        (5, 0.05, False, [1.786171959943, 1.373221075733, 0.814894005394], -1.045),
        (5, 0.05, True, [1.786171959943, 1.443938560884, 1.144717355539], -0.105),
    ],
)
def test_nesterov_reference_values(gamma, beta, bounded, first, lowest):
    path = NESTEROV._replace(gamma=gamma, beta=beta).iterates(bounded=bounded, steps=1500)
    close(path[1:4], first, 1e-11)
    close(path.min(), lowest, 5e-4)
    close(path[-1], 1.999800046654e-4, 1e-12)


def test_figure_1_algorithm_1_leaves_the_domain_and_2_converges():
    assert abs(problems.circle.iterates(bounded=False, steps=300)[-1]) > 1
    close(problems.circle.iterates(bounded=True, steps=300)[-1], -0.047376771558525, 1e-10)


def transcription(gradient, hessian, theta, nu, gamma, beta, lower, upper, scalar, steps):
    def limited(point, move):
        with np.errstate(all="ignore"):
            gain = np.minimum(1, np.where(move < 0, lower - point, upper - point) / move)
        gain = np.where(move == 0, 1, gain)
        return point + (gain.min() if scalar else gain) * move

    for k in range(steps):
        n = 1 + max(np.linalg.eigvalsh(hessian(theta, k))[-1], 0)
        bar = limited(theta, -gamma * beta * gradient(theta, k) / n)
        theta = bar - beta * (bar - nu)
        nu = limited(nu, -gamma * gradient(theta, k) / n)
        yield theta, nu


@pytest.mark.parametrize(
    ("size", "gain", "limit"),
    [(1, "scalar", 1), (3, "scalar", 1), (7, "coordinate", 1), (4, "coordinate", np.inf)],
)
def test_solver_and_both_optax_forms_match_numpy(size, gain, limit):
    rng = np.random.default_rng(size)
    design, target = rng.normal(size=(9, size)), 3 * rng.normal(size=9)
    theta0, nu0 = rng.uniform(-1, 1, (2, size))

    def loss(x):
        return jnp.sum(jnp.log(jnp.cosh(design @ x - target)))

    def normaliser(x):
        return 1 + jnp.linalg.eigvalsh(jax.hessian(loss)(x))[-1]

    steps = transcription(
        lambda x, _: design.T @ np.tanh(design @ x - target),
        lambda x, _: design.T / np.cosh(design @ x - target) ** 2 @ design,
        theta0, nu0, 0.8, 0.4, -limit, limit, gain == "scalar", 12,
    )  # fmt: skip
    thetas, nus = map(np.array, zip(*steps, strict=True))
    options = {"bounds": (-1, 1) if limit == 1 else None, "gain": gain, "nu0": nu0}
    history = paper(loss, theta0, 0.8, 0.4, tol=0, max_steps=12, history=True, **options).history
    close(history.x[1:], thetas, 1e-12)
    close(history.nu[1:], nus, 1e-12)
    close(history.normaliser[1], normaliser(theta0), 1e-12)
    close(
        run_optax(jaxht.high_order_tuner(0.8, 0.4, **options), loss, theta0, 12)[0], thetas, 1e-12
    )
    one_gradient = jaxht.high_order_tuner(0.8, 0.4, normaliser=normaliser, **options)
    close(run_optax(one_gradient, loss, theta0, 12, extras=())[0], thetas, 1e-12)


@pytest.mark.parametrize("normaliser", ["regressor", "hessian", "lanczos"])
def test_a_changing_loss_gets_both_gradients_from_one_step(normaliser):
    phis, truth = np.random.default_rng(0).normal(size=(10, 3)), np.array([2, -0.5, 0.3])
    expected = transcription(
        lambda x, k: phis[k] * (phis[k] @ (x - truth)), lambda x, k: np.outer(phis[k], phis[k]),
        np.zeros(3), np.zeros(3), 0.9, 0.5, -1, 1, False, 10,
    )  # fmt: skip

    def loss(x, regressor):
        return (regressor @ (x - truth)) ** 2 / 2

    opt, x = jaxht.high_order_tuner(0.9, 0.5, (-1, 1), normaliser=normaliser), jnp.zeros(3)
    update = jax.jit(
        lambda x, s, phi: opt.update(jax.grad(loss)(x, phi), s, x, value_fn=loss, regressor=phi)
    )
    state = opt.init(x)
    for phi, (theta, _) in zip(phis, expected, strict=True):
        updates, state = update(x, state, phi)
        x = optax.apply_updates(x, updates)
        close(x, theta, 1e-10)


def test_one_scalar_gain_jams_and_says_so():
    def quadratic(x):
        return (x - C) @ A @ (x - C) / 2

    options = {"x0": [0, -0.9], "bounds": ([-1, -1], [1, 2]), "gamma": 0.1, "beta": 0.9}
    jammed = paper(quadratic, gain="scalar", **options)
    assert not jammed.success and jammed.status == Status.STALLED
    assert jammed.x[1] < 0
    close(paper(quadratic, **options).x, [1, 1.2])


def test_certified_gains_are_slow_and_acceleration_is_not():
    def quadratic(x):
        return x @ (np.array([1, 1000.0]) * x) / 2

    beta = 2 / (1 + 1000**0.5)
    assert not jaxht.is_certified(1 / beta, beta)
    assert paper(quadratic, [1, 1], 0.11, 1.0, tol=1e-6, max_steps=10**6).steps > 100_000
    assert paper(quadratic, [1, 1], 1 / beta, beta, tol=1e-6).steps < 600
    assert jaxht.is_certified([0.11, 0.112], 1.0).tolist() == [True, False]
    assert not jaxht.is_certified(0.1, 1.0, bounded=False)


def test_the_local_hessian_is_no_smoothness_bound():
    def sharp(x):
        return jnp.logaddexp(30 * x, -30 * x)

    swinging = paper(sharp, 1.0, 0.11, 0.9, max_steps=5000, history=True)
    assert not swinging.success and abs(swinging.history.x[-100:]).max() > 1
    assert paper(sharp, 1.0, 0.11, 0.9, normaliser=901.0).success
    close(jaxht.minimize(sharp, 1.0).x, 0)


@pytest.mark.parametrize("normaliser", ["hessian", "lanczos"])
def test_the_normaliser_is_the_largest_eigenvalue_floored_at_zero(normaliser):
    opt, x = jaxht.high_order_tuner(0.1, 0.9, normaliser=normaliser), jnp.ones(2)
    diagonals = jnp.array([[1.0, -5], [-1, -5], [0, 0]])
    found = jax.vmap(lambda d: run_optax(opt, lambda x: x @ (d * x) / 2, x, 1)[1].normaliser)(
        diagonals
    )
    close(found, [2, 1, 1], 1e-10)


def test_a_million_variables_get_lanczos_by_default():
    diagonal = jnp.ones(10**6).at[5].set(7.0)
    _, state = run_optax(
        jaxht.high_order_tuner(0.1, 0.9), lambda x: x @ (diagonal * x) / 2, diagonal, 1
    )
    close(state.normaliser, 8)
    with pytest.raises(ValueError, match="lanczos"):
        paper(jnp.sum, diagonal, 0.1, 0.9, normaliser="hessian")


def test_the_circle_is_solved_from_the_edge_of_its_domain():
    result = paper(problems.circle.loss, 1.0, 0.5, 0.9, bounds=(-1, 1))
    assert result.success
    close(result.x, -0.047376771558525)


def test_a_fixed_number_of_steps_is_differentiable_in_the_gains():
    @jax.jit
    def final(gains):
        opt = jaxht.high_order_tuner(gains[0], gains[1], NESTEROV.bounds)
        return run_optax(opt, NESTEROV.loss, jnp.float64(2), 8)[0][-1]

    gains = np.array([0.7, 0.4])
    differences = [(final(gains + step) - final(gains - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    close(jax.grad(final)(gains), differences)
