"""`smoothing`: the point of the central path, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, distance

import jaxht

SIZE, ROWS = 5, 7


def program(seed, curved):
    rng = np.random.default_rng(seed)
    return {
        "root": curved * rng.normal(size=(SIZE, SIZE)),
        "cost": rng.normal(size=SIZE),
        "rows": rng.normal(size=(ROWS, SIZE)),
        "room": rng.uniform(0.2, 1, ROWS),
        "upper": rng.uniform(0.5, 1, SIZE),
        "total": np.float64(0),
    }


def objective(x, data):
    return jnp.sum((data["root"] @ x) ** 2) / 2 + data["cost"] @ x


def solved(data, **options):
    return jaxht.minimize(
        objective,
        jnp.full_like(data["cost"], 3),
        (data,),
        (-1, data["upper"]),
        eq=lambda x, data: x.sum() - data["total"],
        ineq=lambda x, data: data["room"] - data["rows"] @ x,
        smoothing=data["smoothing"],
        **options,
    )


def by_newton(data, near):
    """Newton's steps on the barrier function, through which JAX differentiates."""

    def barrier(x):
        gaps = x + 1, data["upper"] - x, data["room"] - data["rows"] @ x
        return objective(x, data) - data["smoothing"] * sum(jnp.log(gap).sum() for gap in gaps)

    def step(x, _):
        border = jnp.ones((1, SIZE))
        matrix = jnp.block([[jax.hessian(barrier)(x), border.T], [border, jnp.zeros((1, 1))]])
        residual = jnp.append(jax.grad(barrier)(x), x.sum() - data["total"])
        return x - jnp.linalg.solve(matrix, residual)[:SIZE], None

    x, smoothing = jax.lax.scan(step, near, length=8)[0], data["smoothing"]
    of_bounds = smoothing / (x + 1) - smoothing / (data["upper"] - x)
    return x, objective(x, data), of_bounds, smoothing / (data["room"] - data["rows"] @ x)


def summed(outputs):
    return sum(jnp.sum(jnp.cos(np.arange(v.size, dtype=v.dtype)) * v.ravel()) for v in outputs)


@pytest.mark.parametrize(
    ("dtype", "smoothings", "atol"),
    [(float, [100, 1, 1e-2, 1e-4, 1e-6], 1e-5), (np.float32, [10, 0.1, 1e-2, 1e-3], 1e-2)],
)
def test_points_and_derivatives_of_programs(on_each_backend, dtype, smoothings, atol):
    cases = [program(seed, seed % 2) | {"smoothing": s} for seed in range(4) for s in smoothings]
    data = jax.tree.map(lambda *leaves: np.array(leaves, dtype), *cases)

    def ours(data):
        result = solved(data)
        outputs = result.x, result.fun, result.multipliers.bounds, result.multipliers.ineq
        return summed(outputs), result

    found, result = jax.jit(jax.vmap(jax.grad(ours, has_aux=True)))(data)
    assert result.success.all() and not result.active_bounds.any()
    data, near = jax.tree.map(lambda leaf: np.asarray(leaf, float), (data, result.x))
    exact = jax.jit(jax.vmap(by_newton))(data, near)
    close(result.x, exact[0], atol / 100)
    np.testing.assert_allclose(result.multipliers.ineq, exact[3], atol)
    expected = jax.jit(jax.vmap(jax.grad(lambda *given: summed(by_newton(*given)))))(data, near)
    for name, slopes in expected.items():
        np.testing.assert_allclose(found[name], slopes, 10 * atol, atol, err_msg=name)


@pytest.mark.parametrize("options", [{}, {"hessian": "quasi_newton"}, {"loss": "linear"}])
def test_a_soft_relu_to_the_second_derivative(options):
    def relu(a):
        if "loss" in options:
            return jaxht.least_squares(lambda x: x - a, 1.0, bounds=(0, None), smoothing=0.01).x
        half_square = lambda x: (x - a) ** 2 / 2  # noqa: E731
        return jaxht.minimize(half_square, 1.0, bounds=(0, None), smoothing=0.01, **options).x

    def exact(a):
        return (a + jnp.sqrt(a**2 + 0.04)) / 2

    def three(f):
        return jax.jit(jax.vmap(lambda a: (f(a), *jax.value_and_grad(jax.grad(f))(a))))

    points = np.array([-30, -0.1, 0, 0.2, 1e4])
    np.testing.assert_allclose(three(relu)(points), three(exact)(points), 1e-5, 1e-12)


def test_a_curved_limit_and_a_smoothing_of_zero():
    """Minimise −x with 1 − x² ≥ 0: on the path, 1 − x² = 2μx."""

    @jax.jit
    @jax.value_and_grad
    def top(radius, smoothing):
        limit = lambda x: radius**2 - x**2  # noqa: E731
        return jaxht.minimize(jnp.negative, 5.0, ineq=limit, smoothing=smoothing).x

    for smoothing in (2.0, 1e-3, 0.0):
        root = np.hypot(1, smoothing)
        close(top(1.0, smoothing), [root - smoothing, 1 / root])
    assert np.isnan(top(1.0, -1.0)[1])


def test_kinks_stay_sharp():
    """Minimise |x − a| − μ·log x, whose kink holds x while μ < a."""

    @jax.jit
    @jax.value_and_grad
    def solution(a):
        return jaxht.minimize(lambda x: jnp.abs(x - a), 2.0, bounds=(0, None), smoothing=0.1).x

    close(solution(0.5), [0.5, 1])
    close(solution(0.05), [0.1, 0])


def test_endings_without_a_central_path():
    @jax.jit
    def status(cost, floor):
        bounds, rows = (0, np.array([1, np.inf])), lambda x: x[0] - floor
        return jaxht.minimize(lambda x: cost @ x, [0.5, 1], (), bounds, ineq=rows, smoothing=0.1)

    assert status(np.array([1.0, 1]), 2.0).status == jaxht.Status.INFEASIBLE
    assert status(np.array([1.0, -1]), 0.0).status == jaxht.Status.UNBOUNDED
    drifting = status(np.array([1.0, 0]), 0.0)  # the barrier pushes x[1] away for ever
    assert drifting.status == jaxht.Status.STALLED and "x[1]" in drifting.message


def test_rows_that_pad_a_batch_and_fixed_variables_change_nothing():
    def solution(a):
        return jaxht.minimize(
            lambda x: distance(x, a) / 2,
            [1, 1],
            bounds=(np.array([0, 2]), np.array([np.inf, 2])),
            ineq=lambda x: np.zeros((2, 2)) @ x + np.array([0, 1.0]),
            smoothing=0.01,
        ).x

    close(jax.jvp(solution, (0.0,), (1.0,)), [[0.1, 2], [0.5, 0]])


def test_a_warm_start_on_the_path_stays_and_a_large_box_is_solved():
    targets = np.linspace(-1, 1, 3000)

    def solve(start):
        return jaxht.minimize(
            lambda x: distance(x, targets) / 2, start, (), (0, None), smoothing=1e-4
        )

    first = solve(np.ones(3000))
    close(first.x, (targets + np.sqrt(targets**2 + 4e-4)) / 2, 1e-8)
    assert first.success and solve(first).steps <= 1


@pytest.mark.parametrize(
    "options",
    [{"smoothing": -1}, {"smoothing": np.inf}, {"smoothing": [1, 2]}, {"covariance": True},
     {"method": "accelerated_tuner"}],
)  # fmt: skip
def test_what_is_refused(options):
    with pytest.raises((ValueError, TypeError), match="smoothing"):
        jaxht.minimize(jnp.square, 1.0, bounds=(0, 2), **{"smoothing": 0.1} | options)
