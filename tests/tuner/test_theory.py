import hypothesis
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close
from hypothesis import strategies

import jaxht
from jaxht import problems, theory


def test_the_circles_lower_half_is_convex_and_its_upper_half_is_not():
    f, h = problems.circle_objective, problems.circle_constraint
    lower, upper = (theory.check_convexity(f, h, [0, z], (-0.95, 0.95)) for z in (3, 5))
    assert (
        lower.condition == "ii"
        and lower.holds["-inv(dh/dz) >= 0"]
        and lower.smallest_eigenvalue > 0
    )
    assert upper.condition is None and upper.holds["p concave"] and upper.smallest_eigenvalue < 0
    assert upper.witnesses["l convex"][1] > 4 and "cannot prove" in repr(upper)
    close(h(upper.witnesses["p convex"]), 0)


def test_negative_partials_do_not_make_p_convex():
    def h(x):
        return jnp.array([x[0] ** 2 - x[1] - 2 * x[2], x[0] ** 2 / 10 - 2 * x[1] - x[2]])

    report = theory.check_convexity(lambda x: x[1], h, [0, 0, 0], (-1, 1), independent=[0])
    assert report.holds["h convex"] and report.condition is None
    assert not any(report.holds[claim] for claim in ("p convex", "-inv(dh/dz) >= 0", "l convex"))
    close(report.smallest_eigenvalue, -1.6 / 3)  # z₁ = −0.8θ²/3


def test_linear_in_z_is_not_linear():
    curved = theory.check_convexity(lambda x: x[1], lambda x: x[0] ** 2 + x[1], [0, 0], (-1, 1))
    assert curved.condition is None and curved.holds["p concave"]
    close(curved.smallest_eigenvalue, -2)
    assert theory.check_convexity(lambda x: x @ x, jnp.sum, [0, 0], (-1, 1)).condition == "i"


def _bowl(x, scale):
    return scale * x @ x


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_whether_the_box_holds_the_minimiser(scale):
    for left, expected in ((1.0, False), (0.0, True), (-1.0, True)):
        assert (
            theory.contains_minimiser(_bowl, [1, 1], ([left, -1], [2, 1]), args=(scale,))[0]
            is expected
        )


def test_each_direction_is_judged_by_its_own_scale():
    def fun(x, far):
        return 1e6 * x[0] ** 2 + 1e-9 * (x[1] - far) ** 2

    for far, expected in ((3.0, False), (0.5, True)):
        assert theory.contains_minimiser(fun, [0.5, 0], (-1, 1), args=(far,))[0] is expected
    report = theory.check_convexity(
        lambda x: 1e12 * x[0] ** 2 - 1e-3 * x[1] ** 2, lambda x: x[2], [0, 0, 0], (-1, 1)
    )
    assert not report.holds["l convex"] and not report.holds["L convex"]


def test_curvature_that_cancels_exactly_is_not_refuted_by_rounding():
    report = theory.check_convexity(
        lambda x: 0.1 * x[0] ** 2 - 0.3 * x[1], lambda x: x[0] ** 2 / 3 - x[1], [0, 0], (-1, 1)
    )
    assert report.holds["l convex"]


def _robust(x, design, optimum):
    return jnp.sum(jnp.sqrt(1 + (design @ (x - optimum)) ** 2))


gains = {"beta": strategies.floats(0.01, 0.99), "share": strategies.floats(0.01, 0.99)}


@pytest.mark.parametrize("bounds", [None, (-1, 1)])
@hypothesis.given(seed=strategies.integers(0, 10**6), **gains)
def test_v_never_rises_with_certified_gains_and_an_interior_optimum(bounds, seed, beta, share):
    rng = np.random.default_rng(seed)
    design, (optimum, start, nu0) = rng.normal(size=(5, 3)), rng.uniform(-1, 1, (3, 3))
    gamma = share * beta * (2 - beta) / (8 + beta)
    result = jaxht.minimize(
        _robust,
        np.sign(start),
        (design, optimum),
        bounds,
        method="high_order_tuner",
        gamma=gamma,
        beta=beta,
        nu0=nu0,
        normaliser=1 + np.linalg.norm(design, 2) ** 2,
        max_steps=200,
        history=True,
    )
    values = theory.lyapunov(result.history, optimum, gamma)
    close(values[0] * gamma, np.sum((nu0 - optimum) ** 2 + (nu0 - np.sign(start)) ** 2))
    assert np.diff(values).max() <= 1e-12 * values[0]


def test_v_rises_when_a_scalar_gain_stops_nu_but_not_theta():
    matrix = np.array([[1, -0.9], [-0.9, 1]])
    result = jaxht.minimize(
        lambda x: x @ matrix @ x / 2,
        [0.9995, 2],
        bounds=([-1, -3], [1, 3]),
        method="high_order_tuner",
        gamma=0.02,
        beta=0.1,
        gain="scalar",
        nu0=[1, 2],
        max_steps=1,
        history=True,
    )
    before, after = theory.lyapunov(result.history, np.zeros(2), 0.02)
    assert jaxht.is_certified(0.02, 0.1) and after > before


def test_v_rises_if_it_is_centred_on_an_optimum_outside_the_box():
    matrix, centre = np.array([[2, 0.5], [0.5, 1]]), np.array([3, 0.2])
    result = jaxht.minimize(
        lambda x: (x - centre) @ matrix @ (x - centre) / 2, [1, 0.2], bounds=([-1, -1], [1, 2]),
        method="high_order_tuner", gamma=0.1, beta=0.9, max_steps=50, history=True,
    )  # fmt: skip
    assert np.diff(theory.lyapunov(result.history, centre, 0.1)).min() > 0


def test_v_rises_under_a_changing_loss_only_if_the_optimum_moves():
    opt = jaxht.high_order_tuner(0.1, 0.9, (-1, 1), normaliser="regressor")

    def values(truths):
        theta = jnp.zeros(2)
        state = opt.init(theta)
        for phi, truth in zip(
            np.random.default_rng(0).normal(size=(10, 2)) * 9, truths, strict=True
        ):

            def loss(x, phi=phi, truth=truth):
                return (phi @ (x - truth)) ** 2 / 2

            updates, state = opt.update(
                phi * (phi @ (theta - truth)), state, theta, value_fn=loss, regressor=phi
            )
            theta = optax.apply_updates(theta, updates)
            yield np.sum((state.nu - truth) ** 2 + (state.nu - theta) ** 2)

    assert np.diff(list(values(np.full((10, 2), 0.5)))).max() <= 0
    assert np.diff(list(values(np.repeat([[0.5, 0.5], [-0.5, -0.5]], 5, axis=0)))).max() > 0
