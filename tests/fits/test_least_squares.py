"""Fits: what they find, with which derivatives, and how they end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from helpers import close

import jaxht
from benchmarks.problems import costly, fits
from jaxht import Status, least_squares
from jaxht._problem.fit import LOSSES

LOOSE = {"box": {}, "constrained": {"ineq": lambda x, *_: 1e7 - x[0]}}
each_family = pytest.mark.parametrize("loose", LOOSE.values(), ids=LOOSE)
TIMES = np.linspace(0, 4, 30)
SEEN = 2 * np.exp(-0.7 * TIMES) + 0.3 + 0.02 * np.random.default_rng(0).normal(size=30)
START = np.array([1.0, 2, 1])
by_scipy = functools.partial(scipy.optimize.least_squares, xtol=1e-15, ftol=1e-15, gtol=1e-15)


def decay(p, seen=SEEN, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - seen


def residuals_of(family):
    return lambda p, seen, xp=jnp: family.curve(xp, p, family.times.astype(seen.dtype)) - seen


BEST = by_scipy(decay, START, "cs", args=(SEEN, np)).x


@pytest.mark.portable
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_agrees_with_scipy_on_a_box(loss):
    seen, bounds = SEEN + 2 * (np.arange(30) % 9 == 4), (np.zeros(3), np.array([5, 5, 0.15]))
    fit = least_squares(decay, [2.0, 1, 0.1], seen, bounds, loss=loss, f_scale=0.1)
    peer = by_scipy(decay, [2.0, 1, 0.1], "cs", bounds, loss=loss, f_scale=0.1, args=(seen, np))
    assert fit.success and "Gauss" in fit.method and fit.x[2] == 0.15
    close(fit.x, peer.x)
    close(fit.fun, peer.cost, 1e-9)
    close(fit.residuals, decay(fit.x, seen), 1e-12)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_constraints_hold_at_every_step_on_each_back_end(on_each_backend, loss):
    eq, ineq = lambda p: p[0] * p[1] - 1.2, lambda p: 0.25 - p[2]
    fit = least_squares(decay, [2.0, 0.6, 0.1], (), (0, 5), eq, ineq, loss=loss, history=60)
    peer = by_scipy(lambda a: decay([a[0], 1.2 / a[0], a[1]], xp=np), [2, 0.1], loss=loss,
                    bounds=(0, [5, 0.25]))  # fmt: skip
    assert fit.success and "Gauss" in fit.method and fit.history.violation.max() <= 1e-8
    close(fit.x[::2], peer.x)


@each_family
@pytest.mark.parametrize("name", ["two decays", "viscosity", "Gompertz"])
def test_far_starts_do_as_well_as_scipys_better_method(name, loose):
    family = fits.FAMILIES[name]
    drawn = fits.draw(family, 12, seed=5)

    def residuals(p, seen, xp=jnp):
        return family.curve(xp, p, family.times) - seen

    def costs(starts, method):
        with np.errstate(all="ignore"):
            given = zip(starts, drawn.data, strict=True)
            return np.array(
                [by_scipy(residuals, x, "cs", method=method, args=(y, np)).cost for x, y in given]
            )

    least = costs(drawn.truths, "lm") * (1 + 1e-6)
    given = zip(drawn.starts, drawn.data, strict=True)
    found = [least_squares(residuals, x, y, **loose) for x, y in given]
    right = sum(
        bool(fit.success and fit.fun <= limit) for fit, limit in zip(found, least, strict=True)
    )
    assert right >= max(np.sum(costs(drawn.starts, m) <= least) for m in ("lm", "trf"))


@each_family
@pytest.mark.parametrize("name", ["rational", "viscosity"])
def test_a_float32_success_is_well_within_a_standard_error(name, loose):
    family, successes = fits.FAMILIES[name], 0
    residuals = residuals_of(family)
    for truth, x0, seen in zip(*fits.draw(family, 40, seed=7), strict=True):
        best = by_scipy(residuals, truth, "cs", method="lm", args=(seen, np))
        start = np.sqrt(x0 / truth) * truth
        fit = least_squares(residuals, start.astype("float32"), seen.astype("float32"), **loose)
        cost = np.sum(residuals(np.asarray(fit.x, float), seen, np) ** 2) / 2
        assert not fit.success or cost <= 1.01 * best.cost
        successes += bool(fit.success)
    assert successes >= 32


@each_family
def test_a_float32_fit_is_more_precise_than_its_own_cost(loose):
    family = fits.FAMILIES["power law"]  # whose cost has 2% of rounding where the noise is least
    _, starts, data = fits.draw(family, 300, seed=7)
    residuals = residuals_of(family)
    solve = jax.vmap(lambda x0, seen: least_squares(residuals, x0, seen, **loose))
    found = solve(starts.astype("float32"), data.astype("float32"))
    ratios = [
        np.sum(residuals(x, seen, np) ** 2) / 2 / by_scipy(residuals, x, "cs", args=(seen, np)).cost
        for x, seen in zip(np.asarray(found.x, float), data, strict=True)
    ]
    assert found.success.mean() > 0.9 and np.max(ratios, where=found.success, initial=1) <= 1.01


@each_family
@pytest.mark.parametrize(
    ("dtype", "degree", "error"), [(np.float64, 13, 1e-5), (np.float32, 6, 1e-2)]
)
def test_the_condition_number_is_not_squared(loose, dtype, degree, error):
    powers = np.vander(np.linspace(0, 1, 50), degree + 1).astype(dtype)
    assert np.linalg.cond(powers) ** 2 > 10 / np.finfo(dtype).eps
    seen = (powers.sum(1) + 1e-9 * np.sin(np.arange(50))).astype(dtype)
    fit = least_squares(lambda p: powers @ p - seen, np.zeros(degree + 1, dtype), **loose)
    assert fit.success
    close(fit.x, np.linalg.lstsq(powers.astype(float), seen.astype(float), rcond=None)[0], error)


@each_family
def test_large_residuals_converge_where_gauss_newton_alone_would_not(loose):
    fit = least_squares(lambda x: (x + 1, -20 * x**2 + x - 1), [1.0], **loose)
    assert fit.success and fit.steps < 40
    close(fit.x, 0, 1e-8)
    fit = least_squares(lambda x: (x[0] - 3) ** 2 + 1, [1.0], **loose)  # its Jacobian ends at zero
    assert fit.success
    close(fit.x, 3)


@each_family
@pytest.mark.parametrize("far", [1, 10, 100])
def test_large_residuals_do_not_pass_for_noise(loose, far):
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(brown_dennis, far * np.array([25.0, 5, -5, -1]), **loose)
    assert fit.success
    close(fit.fun, by_scipy(brown_dennis, [-11, 13, 0, 0], "cs").cost, 1e-9)


@each_family
def test_a_maximum_and_a_saddle_are_left(loose):
    fit = least_squares(lambda a: (jnp.cos(a) + 2, jnp.sin(a)), [0.0], **loose)
    assert fit.success
    close(fit.fun, 0.5)
    seen = np.exp(-TIMES) + np.exp(-3 * TIMES)  # from equal rates, every step keeps them equal
    fit = least_squares(lambda k: jnp.exp(-jnp.outer(TIMES, k)).sum(1) - seen, [2.0, 2], **loose)
    assert fit.success
    close(np.sort(fit.x), [1, 3])


@each_family
def test_a_wild_start_does_not_make_a_poor_point_look_converged(loose):
    fit = least_squares(lambda a: a * np.exp(20 * TIMES) - 1, [1.0], **loose)
    assert fit.success
    close(fit.x * np.sum(np.exp(40 * TIMES)) / np.sum(np.exp(20 * TIMES)), 1)


@each_family
def test_a_solution_at_zero_is_reached(loose):
    def singular(x):
        return x[0] + 10 * x[1], (x[0] - x[1]) ** 2

    fit = least_squares(singular, [3.0, 1], **loose)
    assert fit.success and fit.fun < 1e-16 and fit.steps < 150


def on_the_host(p):
    return jax.pure_callback(lambda p: decay(np.asarray(p), xp=np), jnp.zeros(30), p)


def pulled_on_the_host(p, seed):
    def pull(p, seed):
        fading = np.exp(-np.asarray(p)[1] * TIMES)
        return np.stack([fading, -np.asarray(p)[0] * TIMES * fading, np.ones(30)]) @ np.asarray(
            seed
        )

    return (jax.pure_callback(pull, p, p, seed),)


reverse_only = jax.custom_vjp(on_the_host)
reverse_only.defvjp(lambda p: (on_the_host(p), p), pulled_on_the_host)


def forward_only(p):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, decay(p)), (0, jnp.zeros(30)))[1]


@each_family
@pytest.mark.parametrize("residuals", [reverse_only, forward_only])
def test_first_derivatives_in_either_mode_are_enough(residuals, loose):
    fit = least_squares(residuals, START, covariance=True, **loose)
    assert fit.success and "Gauss" in fit.method
    close(fit.x, BEST)
    errors = scipy.optimize.curve_fit(lambda _, *p: decay(p, 0, np), TIMES, SEEN, BEST)[1]
    close(fit.covariance / errors, 1, 1e-4)


def test_reverse_mode_is_transposed_for_many_residuals():
    times, fading = np.linspace(0, 4, 200_000), jax.custom_vjp(jnp.exp)
    fading.defvjp(lambda z: (jnp.exp(z),) * 2, lambda value, seed: (value * seed,))
    fit = least_squares(lambda k: fading(-k * times) - np.exp(-times), 3.0)
    assert fit.success
    close(fit.x, 1)


@pytest.mark.lenient
def test_an_adaptive_simulation_that_a_constraint_shares():
    truth = np.array([0.8, 0.3, 0.15, 0.02])
    seen = costly.by_odeint(truth)
    fit = least_squares(
        lambda rates: costly.by_odeint(rates) - seen,
        [0.4, 0.5, 0.3, 0.05],
        bounds=(1e-3, 3),
        ineq=lambda rates: 0.5 - costly.by_odeint(rates)[4:20:4, 2],
    )
    assert fit.success and "Gauss" in fit.method
    close(fit.x, truth, 1e-5)


@pytest.mark.parametrize("kind", ["free", "bounded", "constrained"])
def test_banded_residuals_are_too_many_to_be_dense(kind):
    size = 20_000
    seen = np.sin(np.arange(size) / 300) + 0.1 * np.random.default_rng(0).normal(size=size)

    def residuals(x):
        return {"data": x - seen, "bend": 30 * jnp.diff(x, 2)}

    limits = {
        "bounded": {"bounds": (-0.8, 0.8)},
        "constrained": {"eq": lambda x: x[::100] - seen[::100]},
    }
    fit = least_squares(residuals, np.zeros(size), **limits.get(kind, {}))
    assert fit.success and "Gauss" in fit.method and fit.steps < 50
    assert fit.residuals["bend"].shape == (size - 2,)
    bends = 30 * scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], (size - 2, size))
    gradient = fit.x - seen + bends.T @ (bends @ np.asarray(fit.x))
    if kind == "bounded":
        gradient = np.clip(gradient, fit.x - 0.8, fit.x + 0.8)
    close(np.delete(gradient, slice(None, None, 100)) if kind == "constrained" else gradient, 0)


@each_family
def test_derivatives_of_the_solution_are_exact_under_jit_and_vmap(loose):
    def outcome(seen):
        fit = least_squares(decay, START, seen, loss="soft_l1", f_scale=0.05, **loose)
        return fit.x[1] + fit.residuals[3] + fit.fun

    def peer(seen):
        fit = by_scipy(decay, START, "cs", loss="soft_l1", f_scale=0.05, args=(seen, np))
        return fit.x[1] + fit.fun[3] + fit.cost

    data, move = np.stack([SEEN, SEEN * 1.5]), 1e-4 * np.cos(np.arange(30))
    found = jax.jit(jax.vmap(jax.grad(outcome)))(data) @ move
    close(found / np.array([peer(y + move) - peer(y - move) for y in data]) * 2, 1, 1e-4)


def test_a_batch_takes_a_loss():
    data = SEEN[None] * np.linspace(1, 3, 40)[:, None]
    found = jaxht.minimize_batch(
        decay, START, data, (0, 9), in_axes=(None, 0, None), loss="linear", covariance=True,
        chunk_size=16,
    )  # fmt: skip
    assert found.success.all() and found.residuals.shape == (40, 30)
    close(found.x[-1], BEST * [3, 1, 3])
    close(found.standard_errors[-1] / found.standard_errors[0], [3, 1, 3])


@each_family
def test_stopping_and_starting_again(loose):
    def stop(fit):
        if fit.steps == 2:
            raise StopIteration

    early = least_squares(decay, START, callback=stop, **loose)
    assert early.status == Status.INTERRUPTED and early.steps == 2
    close(early.residuals, decay(early.x), 1e-12)
    assert least_squares(decay, START, max_steps=2, **loose).status == Status.MAX_STEPS
    done = least_squares(decay, early, **loose)
    again = least_squares(decay, done, **loose)
    assert done.success and again.success and again.steps <= 3
    close(again.x, BEST)


def test_labelled_parameters_are_printed_with_their_errors():
    import pandas as pd  # which the portable tests lack

    start = pd.Series(START, ["size", "rate", "level"])
    upper = pd.Series({"level": 0.25, "rate": 9, "size": 9})
    fit = least_squares(decay, start, bounds=(0, upper), covariance=True)
    assert f"x['rate']  =  {fit.x[1]:.8g} ± {fit.standard_errors[1]:.3g}" in repr(fit)
    assert "x['level'] =  0.25 ± 0\n" in repr(fit)


@pytest.mark.parametrize("options", [{"hessian": "exact"}, {"method": "accelerated_tuner"}])
def test_other_methods_minimise_the_same_sum(options):
    fit = least_squares(decay, START, **options)
    assert fit.success and "Gauss" not in fit.method
    close(fit.x, BEST)


@each_family
def test_nan_in_the_data_is_named(loose):
    seen = np.where(np.arange(30) == 7, np.nan, SEEN)
    fit = least_squares(lambda p: {"prior": p, "flux": decay(p, seen)}, START, **loose)
    assert fit.status == Status.NON_FINITE and "residuals['flux'][7]." in fit.message


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"loss": "l2"}, "loss"),
        ({"loss": None}, "loss"),
        ({"f_scale": 0}, "f_scale"),
        ({"covariance": "yes"}, "covariance"),
        ({"jac": decay}, "jac"),
        ({"residuals": lambda p: p[:0]}, "residuals"),
        ({"residuals": np.sin}, "residuals"),
    ],
)
@pytest.mark.lenient
def test_bad_arguments_are_named(options, name):
    with pytest.raises((TypeError, ValueError), match=name):
        least_squares(**{"residuals": decay, "x0": START} | options)


def test_a_traced_scale_that_is_not_positive_is_invalid():
    solve = jax.jit(lambda scale: least_squares(decay, START, loss="huber", f_scale=scale).status)
    assert solve(-1.0) == Status.INVALID_INPUT
