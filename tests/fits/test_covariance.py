"""Covariances, against formulas, `curve_fit` and their coverage."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from helpers import close

import jaxht
from jaxht import least_squares
from jaxht._problem.fit import LOSSES

TIMES = np.linspace(0, 4, 60)
NOISE = 0.05 * np.random.default_rng(0).normal(size=60)
TRUTH = np.array([2.0, 0.7, 0.3])


def curve(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2]


SEEN = curve(TRUTH, np) + NOISE
curve_fit = functools.partial(
    scipy.optimize.curve_fit, method="trf", jac="cs", ftol=1e-15, xtol=1e-15
)


@pytest.mark.portable
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_it_agrees_with_curve_fit_in_any_units(dtype, error):
    units, times, seen = (np.asarray(v, dtype) for v in ([1e5, 1e-4, 1], TIMES, SEEN))

    def residuals(p):
        size, rate, level = p / units
        return size * jnp.exp(-rate * times) + level - seen

    fit = least_squares(residuals, units, covariance=True)
    peer = curve_fit(lambda _, *p: curve(p, np), TIMES, SEEN, TRUTH)[1]
    close(np.asarray(fit.covariance) / (peer * np.outer(units, units)), 1, error)


def test_a_bound_and_a_curved_constraint_leave_a_smaller_model():
    fit = least_squares(
        lambda p: curve(p) - SEEN, [1.0, 1, 0], bounds=(0, np.array([9, 9, 0.1])), covariance=True,
        ineq=lambda p: jnp.stack([1.1 - p[0] * p[1], 2.2 - 2 * p[0] * p[1], 50 - p[0]]),
    )  # fmt: skip
    (size,), peer = curve_fit(lambda _, a: curve([a, 1.1 / a, 0.1], np), TIMES, SEEN, 2)
    tangent = np.array([1, -1.1 / size**2, 0])
    close(fit.covariance / peer, np.outer(tangent, tangent), 1e-4)
    assert fit.standard_errors[2] == 0


@pytest.mark.parametrize(("loss", "share_wild"), [("linear", 0), ("huber", 0.1), ("cauchy", 0.1)])
def test_intervals_cover_the_truth_as_often_as_they_should(loss, share_wild):
    rng, count = np.random.default_rng(1), 1500
    noise = (
        0.05 * rng.normal(size=(count, 60)) * np.where(rng.random((count, 60)) < share_wild, 10, 1)
    )
    found = jaxht.minimize_batch(
        lambda p, seen: curve(p) - seen, TRUTH, curve(TRUTH, np) + noise, in_axes=(None, 0, None),
        eq=lambda p, _: p[0] + p[2] - 2.3, loss=loss, f_scale=0.1, covariance=True,
    )  # fmt: skip
    covered = np.abs(np.asarray(found.x) - TRUTH) < 2.0 * np.asarray(found.standard_errors)
    close(covered.mean(0), 0.95, 0.02)  # t's quantile, and 3.5 deviations of the count


@pytest.mark.parametrize("loss", LOSSES)
def test_intervals_cover_the_truth_whatever_f_scale_is(loss):
    rng, count, powers = np.random.default_rng(2), 1000, np.vander(np.linspace(-1, 1, 30), 3)
    noise = rng.normal(size=(count, 30)) * np.where(rng.random((count, 30)) < 0.1, 4, 1)
    for f_scale in (0.02, 0.4, 1.5):
        found = jaxht.minimize_batch(
            lambda p, seen: powers @ p - seen, noise @ np.linalg.pinv(powers).T, noise,
            loss=loss, f_scale=f_scale, covariance=True,
        )  # fmt: skip
        x, errors = (np.asarray(v)[found.success] for v in (found.x, found.standard_errors))
        assert len(x) > 0.98 * count
        assert np.mean(np.abs(x) < scipy.stats.t.ppf(0.975, 27) * errors) > 0.93, f_scale
        if f_scale > 1 or loss not in ("cauchy", "arctan"):  # and they are of use
            assert np.all(np.median(errors, axis=0) < 1.5 * x.std(axis=0)), f_scale


def test_a_robust_loss_that_no_residual_reaches_changes_no_error():
    plain, huber = (
        least_squares(lambda p: curve(p) - SEEN, TRUTH, loss=loss, covariance=True).covariance
        for loss in ("linear", "huber")
    )
    close(huber / plain, 1, 1e-5)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_residuals_that_are_masked_out_are_no_degrees_of_freedom(loss):
    kept = np.arange(60) % 4 == 0
    masked, dropped = (
        least_squares(residuals, TRUTH, loss=loss, f_scale=0.05, covariance=True).standard_errors
        for residuals in (
            lambda p: (curve(p) - SEEN) * kept.astype(float),
            lambda p: (curve(p) - SEEN)[kept],
        )
    )
    close(masked / dropped, 1, 1e-5)


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_errors_whose_squares_underflow(loss):
    fit = jax.jit(
        lambda y: least_squares(lambda a: a - y, 2 * y[0], loss=loss, covariance=True)
    )  # fmt: skip
    for size in (1e-10, 1e-18):
        y = np.float32(size * (1 + NOISE))
        found = fit(y)
        assert found.success and found.covariance[0, 0] >= float(found.standard_errors) ** 2 * 0.99
        close(float(found.standard_errors) / scipy.stats.sem(np.float64(y)), 1, 0.01)


@pytest.mark.parametrize("limit", ["bounds", "ineq"])
def test_limits_that_are_near_only_beside_the_size_of_x_hold_nothing(limit):
    y = 1e12 + np.array([-3.0, 0, 4]) * 2.0**-11
    lower, upper = 1e12 - 2.0**-9, 1e12 + 2.0**-9
    limits = {"bounds": (lower, upper), "ineq": lambda f: jnp.stack([f - lower, upper - f])}
    fit = least_squares(lambda f: f - y, 1e12, covariance=True, **{limit: limits[limit]})
    assert fit.active_bounds == 0
    close(fit.standard_errors / scipy.stats.sem(y - 1e12), 1, 0.05)


def test_an_error_includes_the_rounding_of_its_estimate():
    y = np.float32(2**24 + 2 * (np.arange(4000) % 2))  # their mean lies between two floats
    fit = least_squares(lambda level: level - y, y[0], covariance=True)
    close(fit.standard_errors, abs(float(fit.x) - (2**24 + 1)), 0.01)


def test_a_complex_residual_counts_as_two_real_ones():
    w = np.logspace(-1, 1, 12)
    seen = 2 / (1 + 0.5j * w) + 0.01 * np.exp(1j * w**2)

    def miss(p):
        return (p[0] + 0 * w).astype(complex) / (1 + 1j * (p[1] * w).astype(complex)) - seen

    def stacked(_, *p):
        return np.r_[miss(np.array(p)).real, miss(np.array(p)).imag]

    x, covariance = scipy.optimize.curve_fit(stacked, None, np.zeros(24), [1, 1], xtol=1e-14)
    fit = least_squares(lambda p: {"z": miss(p)}, [1.0, 1], covariance=True)
    close(fit.covariance / covariance, 1, 1e-4)
    np.testing.assert_allclose(fit.residuals["z"], miss(x), atol=1e-7)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("loose", [{}, {"ineq": lambda p: 99 - p[0]}])
def test_unsettled_parameters_leave_the_others_their_errors(noise, loose):
    seen = curve(TRUTH, np) + noise * NOISE
    fit = least_squares(
        lambda p: curve([p[0] * p[3], p[1], p[2]]) - seen, np.ones(5), covariance=True, **loose
    )
    assert fit.success and np.isinf(fit.standard_errors).tolist() == [1, 0, 0, 1, 1]
    peer = scipy.optimize.curve_fit(lambda _, *p: curve(p, np), TIMES, seen, TRUTH)[1]
    close(fit.covariance[1:3, 1:3], peer[1:, 1:], 1e-8)


def test_an_exact_fit_with_a_redundant_parameter_succeeds_from_any_start():
    """What is left of the residuals is the rounding of x, which a step only seems able to lower."""
    seen, starts = curve(TRUTH, np), np.random.default_rng(0).uniform(0.6, 1.4, (50, 4))
    fits = jax.vmap(
        lambda start: least_squares(lambda p: curve([p[0] * p[3], p[1], p[2]]) - seen, start)
    )(starts)
    assert fits.success.all()
    close(fits.x[:, 0] * fits.x[:, 3], TRUTH[0], 1e-9)


@pytest.mark.parametrize(("offset", "loss"), [(2_460_000, "linear"), (1e7, "linear"), (2e4, None)])
def test_a_direction_that_is_nearly_lost_makes_no_error_too_small(offset, loss):
    days = np.arange(60)
    design = np.float32(np.c_[np.ones(60), offset + days, days / 30 + 4 * NOISE[::-1]])
    seen = np.float32(days / 30 + 2 * NOISE)
    centred = np.c_[np.ones(60), days, design[:, 2]]  # the same model, whose OLS is well posed
    right = np.sqrt(np.linalg.inv(centred.T @ centred)[2, 2])
    start = np.zeros(3, np.float32)
    if loss:
        right *= np.sqrt(np.linalg.lstsq(centred, seen)[1].item() / 57)
        fit = least_squares(lambda p: design @ p - seen, start, covariance=True)
    else:
        fit = jaxht.minimize(lambda p: jnp.sum((design @ p) ** 2) / 2, start, covariance=True)
    assert fit.success and float(fit.standard_errors[2]) > 0.99 * right


def test_intervals_cover_the_centre_of_rounded_data():
    """Huber's centre of the whole distribution is where its mean ψ vanishes."""
    values = np.arange(-8, 9)
    chances = np.diff(scipy.stats.norm.cdf(np.arange(-8.5, 9), loc=0.3))
    centre = scipy.optimize.brentq(lambda c: chances @ np.clip(values - c, -0.1, 0.1), -1, 1)
    seen = np.round(np.random.default_rng(3).normal(0.3, size=(1000, 40)))
    found = jaxht.minimize_batch(
        lambda c, y: c - y, seen.mean(1), seen, loss="huber", f_scale=0.1, covariance=True
    )
    assert np.mean(abs(found.x - centre) < 2.02 * found.standard_errors) > 0.93


def test_without_a_degree_of_freedom_or_a_solution_there_is_no_error():
    assert np.isinf(least_squares(lambda p: p - 1, [0.0, 0], covariance=True).standard_errors).all()
    stopped = least_squares(lambda p: curve(p) - SEEN, np.ones(3), max_steps=1, covariance=True)
    assert np.isnan(stopped.covariance).all()


def test_an_ill_conditioned_fit_keeps_its_digits():
    powers = np.vander(np.linspace(0, 1, 60), 13)
    fit = least_squares(lambda p: powers @ p - SEEN, np.zeros(13), covariance=True)
    q, r = np.linalg.qr(powers)
    spread = np.linalg.norm(SEEN - q @ (q.T @ SEEN)) / np.sqrt(60 - 13)
    close(fit.standard_errors / np.linalg.norm(np.linalg.inv(r), axis=1) / spread, 1, 1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"hessian": "quasi_newton"}, {"method": "accelerated_tuner"}]
)
def test_a_likelihood_on_a_circle_has_the_curvature_of_its_constraint(options):
    pull = np.array([30.0, 40])  # von Mises's, whose angle has a variance of 1/50
    found = jaxht.minimize(
        lambda x: -pull @ x, [1.0, 0], eq=lambda x: x @ x - 1, covariance=True, **options
    )
    close(found.covariance, np.outer([0.8, -0.6], [0.8, -0.6]) / 50)


def test_a_likelihood_that_settles_only_a_product():
    def fun(p):
        return (
            60 * jnp.log(p["spread"])
            + jnp.sum((p["a"] * p["b"] - SEEN) ** 2) / p["spread"] ** 2 / 2
        )

    start = {"a": 3.0, "b": 1.0, "spread": 1.0}
    errors = jaxht.minimize(fun, start, bounds=(0.01, None), covariance=True).standard_errors
    assert errors["a"] == errors["b"] == np.inf
    close(errors["spread"], SEEN.std() / np.sqrt(120))


@pytest.mark.parametrize("loss", ["linear", "soft_l1", None])
def test_the_errors_have_derivatives(loss):
    def errors(scale):
        def residuals(p):
            return curve(p * jnp.array([1, scale, 1])) - SEEN

        given = {"eq": lambda p: p[0] * p[1] - scale, "covariance": True}
        if loss:
            return least_squares(residuals, TRUTH, loss=loss, f_scale=0.1, **given).standard_errors
        return jaxht.minimize(lambda p: jnp.sum(residuals(p) ** 2), TRUTH, **given).standard_errors

    differences = (errors(1.2 + 1e-4) - errors(1.2 - 1e-4)) / 2e-4
    close(jax.jacrev(errors)(1.2) / differences, 1, 1e-4)


def test_a_matrix_too_large_is_refused():
    with pytest.raises(ValueError, match="covariance of 1,000,000 variables"):
        jaxht.minimize(lambda x: x @ x, np.ones(10**6), covariance=True)
