"""Whole solves on the sparse back end, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import close

import jaxht
from benchmarks.problems import models, vehicle
from jaxht._inputs.arguments import read_arguments
from jaxht._linalg import elimination
from jaxht._sparsity.patterns import Pattern
from jaxht._tracing import check_sparsity, find_sparsity
from jaxht._tracing.programs import trace

PAIRS = 2500  # so many that dense matrices are refused
TARGETS = np.random.default_rng(0).uniform(-2, 2, (PAIRS, 2))


def onto_arcs(targets, **options):
    """The nearest point to each target on the upper half of the unit circle, rows given twice."""
    return jaxht.minimize(
        lambda x, a: jnp.sum((x - a) ** 2),
        jnp.full_like(targets, 0.5),
        (targets,),
        (-2, 2),
        eq=lambda x, a: [jnp.sum(x**2, 1) - 1, 2 * jnp.sum(x**2, 1) - 2],
        ineq=lambda x, a: x[:, 1] - x[:, 0] / 2,
        **options,
    )


def on_arcs(targets):
    angles = np.clip(np.arctan2(targets[:, 1], targets[:, 0]), np.arctan(0.5), np.pi)
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def sparsity_of(*arguments, **options):
    request, inputs, _ = read_arguments(*arguments, **options)
    recipe, inputs = trace(request, inputs, inputs)
    return find_sparsity.with_sparsity(recipe, inputs, inputs).sparsity


ABOVE = np.stack([TARGETS[:, 0], 0.2 + np.abs(TARGETS[:, 1])], 1)


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    """Without x64, the factorisation must turn it on for itself."""
    jax.config.update("jax_enable_x64", request.param == np.float64)
    yield request.param
    jax.config.update("jax_enable_x64", True)


def test_curved_redundant_rows_are_solved_and_stay_feasible(dtype):
    result = onto_arcs(ABOVE.astype(dtype), history=60)
    assert result.success
    close(result.x, on_arcs(ABOVE), 1e-5 if dtype == np.float64 else 1e-2)
    violations = np.asarray(result.history.violation)
    is_feasible = violations <= (1e-8 if dtype == np.float64 else 1e-4)
    assert (
        np.all(is_feasible[np.argmax(is_feasible) :])
        and np.argmax(is_feasible) < int(result.steps) / 2
    )


KNOTS, STEP = 40, 0.1
A, B = np.array([[1, STEP], [0, 1]]), np.array([[0], [STEP]])
COST_TO_GO = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))
GAIN = np.linalg.solve(1 + B.T @ COST_TO_GO @ B, B.T @ COST_TO_GO @ A)[0]
REGULATOR = {
    "fun": lambda z, now: (
        jnp.sum(z["x"][:-1] ** 2) + z["u"] @ z["u"] + z["x"][-1] @ COST_TO_GO @ z["x"][-1]
    ),
    "x0": {"x": np.zeros((KNOTS, 2)), "u": np.zeros(KNOTS)},
    "bounds": (-50, 50),
    "eq": lambda z, now: jax.lax.scan(
        lambda before, row: (row[0], row[0] - A @ before - B[:, 0] * row[1]), now, (z["x"], z["u"])
    )[1],
}


def test_a_batch_and_its_derivatives_follow_the_riccati_gain():
    states = np.random.default_rng(1).normal(size=(6, 2))
    assert sparsity_of(**REGULATOR, args=(states[0],))

    def control(now):
        return jaxht.minimize(**REGULATOR, args=(now,)).x["u"][0]

    controls, gains = jax.jit(jax.vmap(jax.value_and_grad(control)))(states)
    close(controls, -states @ GAIN)
    close(gains, np.tile(-GAIN, (6, 1)))


@pytest.mark.lenient
def test_a_nearly_feasible_plan_becomes_feasible_though_its_steps_are_short():
    violations = np.asarray(jaxht.minimize(*models.robot_arm(200), history=50).history.violation)
    nearly, feasible = (np.flatnonzero(violations <= limit)[0] for limit in (1e-3, 1e-8))
    assert feasible <= nearly + 3  # Newton's method squares a violation


@pytest.mark.lenient
def test_noise_in_a_guess_does_not_trap_a_car_in_an_obstacle():
    model, rng = models.car(2000), np.random.default_rng(1)
    noisy = jax.tree.map(lambda x: x + 0.01 * rng.normal(size=np.shape(x)[1:]), model.x0)
    result = jaxht.minimize(*model._replace(x0=noisy), max_steps=100)
    assert result.success and result.fun < 8.78415  # IPOPT ends at 8.78414


@pytest.mark.lenient
def test_a_long_trajectory_has_derivatives():
    model = models.cart_pole(10_000)

    def spread(weight, x0):
        result = jaxht.minimize(
            lambda z: model.fun(z) + weight * jnp.mean(z["state"] ** 2), x0, *model[2:]
        )
        return jnp.mean(result.x["state"] ** 2), result.x

    both = jax.jit(jax.value_and_grad(spread, has_aux=True))
    (_, solution), slope = both(0.0, jax.device_put(model.x0))
    # From the solution, since the swing-up has several local minima.
    ahead, behind = (both(weight, solution)[0][0] for weight in (1e-3, -1e-3))
    close(slope, (ahead - behind) / 2e-3, 1e-5)


def test_warm_starts_in_a_closed_loop_save_steps():
    limited = REGULATOR | {"bounds": ({"x": None, "u": -0.5}, {"x": None, "u": 0.5})}
    start = np.array([2.0, 0.0])

    def step(carry, _):
        now, last = carry
        result = jaxht.minimize(**limited | {"x0": last}, args=(now,))
        return (result.x["x"][0], result), (now, result.x["u"][0], result.success, result.steps)

    cold = jaxht.minimize(**limited, args=(start,))
    states, controls, success, steps = jax.lax.scan(step, (start, cold), length=90)[1]
    assert success.all() and np.mean(np.asarray(steps)) < 0.5 * int(cold.steps)
    close(controls[0], -0.5)
    close(controls[-10:], -states[-10:] @ GAIN)


def test_the_convex_fit_of_concave_data_is_a_line():
    """Every row is active, and their multipliers grow as the square of their number."""
    times = np.linspace(0, 1, 2000)
    result = jaxht.minimize(
        lambda x: jnp.sum((x - np.sqrt(times)) ** 2), 0 * times, ineq=lambda x: jnp.diff(x, 2)
    )
    assert result.success
    close(result.x, np.polyval(np.polyfit(times, np.sqrt(times), 1), times), 1e-6)


def test_a_far_start_at_which_the_objective_is_flat():
    """A tank drains as fast as it can. The guess is that it is empty from the second knot."""
    knots, step = 1500, 0.01
    lower, upper = np.full(knots + 1, -np.inf), np.full(knots + 1, np.inf)
    lower[0] = upper[0] = 10
    result = jaxht.minimize(
        lambda z: step * jnp.sum(z["level"] ** 2),
        {"level": np.zeros(knots + 1), "flow": np.zeros(knots)},
        bounds=({"level": lower, "flow": -0.2}, {"level": upper, "flow": 0.2}),
        eq=lambda z: jnp.diff(z["level"]) - step * z["flow"],
        max_steps=60,
    )
    assert result.success
    close(result.x["level"], 10 - 0.2 * step * np.arange(knots + 1), 1e-6)


def test_equalities_may_hold_variables_on_their_bounds():
    """A mass with drag starts at rest at 0, may not go back, and should get as far as it can."""
    knots, step = 200, 0.01

    def eq(z):
        place, speed = z["place"], z["speed"]
        pushed = jnp.diff(speed) - step * (z["push"] - speed[:-1] ** 2)
        return [place[0], speed[0], jnp.diff(place) - step * speed[1:], pushed]

    start = {"place": np.zeros(knots + 1), "speed": np.zeros(knots + 1), "push": np.zeros(knots)}
    bounds = 0, {"place": None, "speed": None, "push": 1}
    result = jaxht.minimize(lambda z: -z["place"][-1], start, (), bounds, eq, max_steps=40)
    speeds = list(
        itertools.accumulate(range(knots), lambda v, _: v + step * (1 - v * v), initial=0)
    )
    assert result.success
    close(result.x["speed"], speeds, 1e-6)


def test_a_tuner_is_judged_by_its_own_residual():
    cut, whole = (
        onto_arcs(ABOVE[:200], method="accelerated_tuner", max_steps=n) for n in (10, 2000)
    )
    assert not cut.success and whole.success
    close(whole.x, on_arcs(ABOVE[:200]))


@pytest.fixture
def drop_an_entry(monkeypatch):
    """From the patterns that have this many rows."""
    true_pattern = find_sparsity.jacobian_pattern

    def install(rows):
        def without_an_entry(function, *rest):
            pattern, sources = true_pattern(function, *rest)
            if pattern.shape[0] == rows:
                pattern = Pattern(
                    np.delete(pattern.rows, 1), np.delete(pattern.columns, 1), pattern.shape
                )
            return pattern, sources

        monkeypatch.setattr(find_sparsity, "jacobian_pattern", without_an_entry)
        find_sparsity._findings.cache_clear()

    yield install
    find_sparsity._findings.cache_clear()


@pytest.mark.parametrize("rows", [1, 76, 77])
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_wrong_pattern_is_caught_by_a_product(rows, is_traced, drop_an_entry):
    def find(weight):
        found.append(
            sparsity_of(
                lambda x: weight * jnp.sum(x**3),
                np.zeros(77),
                eq=lambda x: jnp.sum(x) - 1,
                ineq=lambda x: x[1:] * x[:-1],
            )
        )

    found = []
    for _ in range(2):
        jax.eval_shape(lambda weight: find(weight), 1.0) if is_traced else find(1.0)
        drop_an_entry(rows)
    assert found[0] is not None and found[1] is None


def test_the_check_stays_in_the_box_and_shows_callbacks_no_made_up_data():
    seen = []

    def fun(x, weight):
        jax.debug.callback(lambda x, weight: seen.append((x.min(), x.max(), weight)), x, weight)
        return weight * x @ x

    def find(weight):
        find_sparsity._findings.cache_clear()
        assert sparsity_of(fun, np.full(70, 5.0), (weight,), (2, 2.01), lambda x, _: jnp.diff(x))

    find(3.0)
    jax.eval_shape(find, 3.0)
    jax.effects_barrier()
    assert seen and all(low >= 2 and high <= 2.01 and weight == 3 for low, high, weight in seen)


def test_a_wrong_pattern_that_is_not_caught_gives_no_false_success(drop_an_entry, monkeypatch):
    drop_an_entry(1)
    monkeypatch.setattr(check_sparsity, "agrees", lambda *_: True)
    result = jaxht.minimize(lambda x: x @ x, np.ones(77), eq=lambda x: jnp.sum(x) - 1, max_steps=60)
    assert not result.success or np.allclose(result.x, 1 / 77, rtol=1e-7, atol=0)


@pytest.mark.parametrize("size", [300, 8000])
def test_dense_data_do_not_spoil_later_sparse_ones(size):
    def find(groups):
        return sparsity_of(
            lambda x, groups: jnp.sum(jax.ops.segment_sum(x, groups, size) ** 2),
            np.zeros(size),
            (groups,),
            eq=lambda x, _: x[::2] - x[1::2],
        )

    assert find(np.zeros(size, int)) is None
    assert find(np.arange(size) // 2).hessian.rows.size == 2 * size


def test_rows_that_fill_in_are_given_up_without_superlu(monkeypatch):
    """Its ordering would take minutes."""
    monkeypatch.delattr(elimination, "spilu")
    places = np.random.default_rng(0).integers(0, 12_000, (8000, 12))
    assert sparsity_of(lambda x: x @ x, np.ones(12_000), eq=lambda x: x[places].sum(1)).eq is None


def test_a_fault_in_the_analysis_is_not_hidden(monkeypatch):
    monkeypatch.setattr(find_sparsity, "jacobian_pattern", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sparsity_of(lambda x: x @ x, np.ones(63), eq=jnp.diff)


@pytest.mark.portable
@pytest.mark.parametrize("is_summed", [False, True])
def test_patterns_are_found_for_data_that_vary_over_devices(is_summed):
    def find(now):
        def fun(z, now):
            return jax.lax.psum(now @ z["x"][0], "i") if is_summed else REGULATOR["fun"](z, now)

        rows = (
            (lambda z, _: jnp.diff(z["u"]))
            if is_summed
            else lambda z, now: jnp.diff(z["u"]) - now[0]
        )
        assert sparsity_of(**REGULATOR | {"fun": fun, "eq": rows}, args=(now,))
        return now

    mesh, split = (
        jax.sharding.Mesh(np.array(jax.devices()), ("i",)),
        jax.sharding.PartitionSpec("i"),
    )
    jax.eval_shape(jax.shard_map(find, mesh=mesh, in_specs=split, out_specs=split), np.ones(4))


def test_concrete_indices_and_zeros_are_structure_and_other_data_are_not():
    size, rng = 200, np.random.default_rng(2)

    def find(places, matrix, weight):
        return sparsity_of(
            lambda x, *_: weight * x @ x,
            np.zeros(size),
            (places, matrix),
            eq=lambda x, places, matrix: x[places] + matrix @ x - 1,
        )

    places, band = rng.permutation(size)[:50], np.eye(50, size)
    first = find(places, band, 1.0)
    assert np.array_equal(first.eq.matrix.toarray(), (np.eye(size)[places] + band) != 0)
    assert find(places, 3 * band, 0.0) == first
    assert find(places[::-1], band, 1.0) != first != find(places, band[::-1], 1.0)
    assert find(places, band + 1, 1.0).eq.rows.size == 50 * size


def test_a_factor_that_cannot_fit_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"9,999 constraints on 10,000 variables.*by an equality"):
        jaxht.minimize(lambda x: jnp.sum(x) ** 4, np.zeros(10_000), eq=jnp.diff)


def test_a_solve_exports_without_callbacks_for_other_platforms():
    solve = jax.jit(lambda now: jaxht.minimize(**REGULATOR, args=(now,)).x)
    exported = jax.export.export(solve, platforms=["cpu", "cuda"])(np.ones(2))
    assert "custom_call" not in exported.mlir_module().replace("custom_call @Sharding", "")


def test_rows_that_fill_their_factor_go_to_the_dense_back_end():
    rows = np.random.default_rng(0).normal(size=(100, 200))
    assert sparsity_of(lambda x: x @ x, np.ones(200), eq=lambda x: rows @ x - 1).eq is None
    assert sparsity_of(lambda x: x @ x, np.ones(200), eq=lambda x: rows[:2] @ x - 1).eq is not None


def test_paths_slide_round_obstacles_without_catching_on_them():
    starts = vehicle.starts(128)
    found = jax.lax.map(lambda now: jaxht.minimize(*vehicle.problem(now)), starts)
    assert found.success.all() and vehicle.violations(found.x, starts).max() <= 1e-8
    assert found.steps.mean() <= 26
