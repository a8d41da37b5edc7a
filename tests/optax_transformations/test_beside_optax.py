"""The tuners among optax's links and wrappers, and in loops that do more than step."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, distance, on_simplex, run_optax

import jaxht

pytestmark = pytest.mark.lenient
both = pytest.mark.parametrize("name", ["high_order", "accelerated"])
SIMPLEX = {"bounds": (0, None), "eq": lambda x: x.sum() - 1}
box_and_rows = pytest.mark.parametrize("rows", [{"bounds": (0, 1)}, SIMPLEX], ids=["box", "rows"])
TARGET = np.array([0.5, 0.4, 0.3])


def make(name, **given):
    if name == "accelerated":
        return jaxht.accelerated_tuner(**given)
    return jaxht.high_order_tuner(0.5, 0.5, **{"normaliser": 3.0} | given)


def loss(x):
    return distance(x, TARGET)


def stepper(opt, loss=loss, **extra):
    """Takes a number of steps from (x, state), and returns those and the path."""

    @jax.jit
    def step(x, state):
        updates, state = opt.update(jax.grad(loss)(x), state, x, **extra)
        return optax.apply_updates(x, updates), state

    def steps(count, x, state):
        path = []
        for _ in range(count):
            x, state = step(x, state)
            path.append(x)
        return x, state, np.array(path)

    return steps


@both
@box_and_rows
def test_weights_loaded_after_init_are_the_start(name, rows):
    opt, old, loaded = make(name, **rows), jnp.array([0.0, 0, 1]), jnp.array([0.6, 0.3, 0.1])
    steps = stepper(opt)
    close(steps(5, loaded, opt.init(old))[2], steps(5, loaded, opt.init(loaded))[2], 0)


def test_a_given_nu0_outlasts_loaded_weights():
    opt, loaded = make("high_order", nu0=1.0), jnp.asarray(TARGET)
    close(stepper(opt)(1, loaded, opt.init(jnp.zeros(3)))[0], (TARGET + 1) / 2, 1e-15)


@box_and_rows
@pytest.mark.parametrize("to", [[0.05, 0.9, 0.05], [0.9, 0.05, 0.05]], ids=["worse", "better"])
def test_the_accelerated_tuner_starts_again_from_replaced_weights(rows, to):
    def wells(x):  # near (0.15, 0.7, 0.15), and lower near (0.7, 0.15, 0.15)
        return -sum(
            depth * jnp.exp(-9 * distance(x, 0.15 + 0.55 * np.eye(3)[place]))
            for place, depth in [(0, 9), (2, 2), (1, 1)]
        )

    opt, start, to = make("accelerated", **rows), jnp.array([0.1, 0.1, 0.8]), jnp.array(to)
    steps = stepper(opt, wells)
    _, state, _ = steps(8, start, opt.init(start))
    close(steps(8, to, state)[2], steps(8, to, opt.init(to))[2], 0)


def test_restarts_do_not_upset_a_loop_that_shortens_the_steps():
    opt = optax.chain(make("accelerated"), optax.scale(0.5))
    close(run_optax(opt, loss, jnp.full(3, 9.0), 100, ("value",))[0][-1], TARGET)


def budgeted(name):
    return make(name, eq=lambda x, total: x.sum() - total, constraint_args=(1.0,))


@both
def test_constraint_args_that_optax_drops_are_refused(name):
    accumulating, x = optax.MultiSteps(optax.chain(optax.clip(9.0), budgeted(name)), 2), jnp.ones(3)
    for opt in optax.chain(accumulating), optax.apply_if_finite(accumulating, 1):
        with pytest.raises(TypeError, match="constraint_args was passed"):
            stepper(opt, constraint_args=(2.0,))(1, x, opt.init(x))
    close(stepper(opt)(2, x, opt.init(x))[0].sum(), 1, 1e-8)
    passing = optax.GradientTransformationExtraArgs(accumulating.init, accumulating.update)
    for opt in accumulating, optax.chain(passing):
        close(stepper(opt, constraint_args=(2.0,))(2, x, opt.init(x))[0].sum(), 2, 1e-8)


@both
def test_a_keyword_that_stands_for_constraint_args_is_refused(name):
    opt, x = budgeted(name), jnp.ones(3)
    for keyword in "constraints_args", "constraint_params", "args", "total":
        with pytest.raises(TypeError, match=f"{keyword}=.*constraint_args"):
            opt.update(x, opt.init(x), x, **{keyword: (2.0,)})
    for extra, total in [
        ({"key": 0, "loss": 1.0, "constraint_weight": 1.0}, 1),
        ({"total": 5.0, "value_fn": lambda x, total: total * x @ x}, 1),
        ({"args": (), "constraint_args": (2.0,)}, 2),
    ]:
        close(np.sum(x + opt.update(x, opt.init(x), x, **extra)[0]), total, 1e-8)


@both
@pytest.mark.parametrize(
    ("dtype", "start", "box"),
    [
        (jnp.float32, 100, (1e-6, 2e-6)),
        (jnp.float32, -7.3, (0.1015625, 0.1015625)),
        (jnp.float16, 100, (1e-3, 2e-3)),
        (jnp.bfloat16, 1e3, (-0.2, -0.1)),
    ],
)
def test_the_first_update_lands_in_a_narrow_box(name, dtype, start, box):
    path, _ = run_optax(make(name, bounds=box), jnp.sum, jnp.full(2, start, dtype), 3, ())
    assert path.dtype == dtype and box[0] <= float(path.min()) and float(path.max()) <= box[1]


@both
@pytest.mark.parametrize("start", [1e12, -1e12])
def test_an_update_that_cannot_land_stops_just_short(name, start):
    path, _ = run_optax(make(name, bounds=(1e-6, 2e-6)), jnp.sum, jnp.float64(start), 2, ())
    assert path[0] == (np.spacing(start) if start > 0 else 0) and 1e-6 <= path[1] <= 2e-6


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("scale", [1e6, 1e-9])
@pytest.mark.parametrize("name", ["high_order", "hessian", "accelerated"])
def test_half_precision_weights_keep_a_float32_gradient(name, dtype, scale):
    def steep(x):
        return scale * distance(x.astype(jnp.float32), TARGET.astype(np.float32))

    if name == "hessian":
        opt = jaxht.high_order_tuner(0.5 * (1 + 1 / scale / 2), 0.5)
    else:
        opt = make(name, **{"normaliser": 2 * scale} if name == "high_order" else {})
    opt, x = optax.apply_if_finite(opt, 1), jnp.ones(3, dtype)

    def step(_, carry):
        x, state = carry
        updates, state = opt.update(jax.grad(steep)(x.astype("float32")), state, x, value_fn=steep)
        return optax.apply_updates(x, updates), state

    close(
        jax.lax.fori_loop(0, 60, step, (x, opt.init(x)))[0], TARGET, 2 * float(jnp.finfo(dtype).eps)
    )


@both
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_weights_report_their_true_violation(name, dtype):
    opt = make(name, eq=lambda x: x.sum() - 1000.1)
    path, state = run_optax(opt, lambda x: x[0], jnp.full(3, 333, dtype), 1, ())
    broken = abs(np.asarray(path[0], float).sum() - 1000.1)
    close(state.violation, broken, 1e-4)


@box_and_rows
@pytest.mark.parametrize("gain", ["gamma", "beta"])
def test_a_schedule_holds_still_while_it_is_zero(rows, gain):
    def schedule(count):
        return jnp.where((count < 2) | ((count >= 5) & (count < 8)), 0, 0.5)

    gains = {"gamma": 0.5, "beta": 0.5, gain: schedule}
    factory = optax.inject_hyperparams(jaxht.high_order_tuner, static_args="eq")
    opt, x = factory(**gains, normaliser=3.0, **rows), jnp.array([2.0, 0, 0])
    state, path = opt.init(x), []
    for _ in range(8):  # without jit, where the factory sees each value
        updates, state = opt.update(jax.grad(loss)(x), state, x)
        path.append(x := x + updates)
    close(path[:2], [[1, 0, 0]] * 2, 1e-8)
    close(path[5:], [path[4]] * 3, 1e-8)
    close(stepper(opt)(100, x, state)[0], on_simplex(TARGET) if "eq" in rows else TARGET)


def test_a_negative_scheduled_gain_is_still_refused():
    with pytest.raises(ValueError, match="gamma"):
        jaxht.high_order_tuner(jnp.float32(-1), 0.5)


@box_and_rows
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@both
def test_a_gradient_that_is_not_finite_is_seen(name, rows, bad):
    opt, x = make(name, **rows), jnp.array([0.2, 0.3, 0.5])
    update, spoilt = jax.jit(opt.update), jnp.array([1.0, bad, 1.0])
    assert np.isnan(update(spoilt, opt.init(x), x)[0]).all()
    x, state, _ = stepper(opt)(3, x, opt.init(x))
    updates, state = update(spoilt, state, x)
    if name == "high_order":
        assert np.isnan(updates).all()
    else:  # the trial is taken back
        assert np.isnan(state.beta)
        x, state, _ = stepper(opt)(60, x + updates, state)
        close(x, on_simplex(TARGET) if "eq" in rows else TARGET)


@both
@pytest.mark.parametrize("rows", [{"bounds": (0, 1)}, {"ineq": lambda x: x - 0.1}])
def test_a_loss_need_not_be_defined_at_an_infeasible_start(name, rows):
    def coupled(x):
        return (x[1] - jnp.sqrt(x[0] + 0.5)) ** 2 + (x[0] - 0.14) ** 2

    opt, x = make(name, **rows), jnp.array([-1.0, 0.5])
    x, state, _ = stepper(opt, coupled)(1, x, opt.init(x))
    assert np.isnan(state.normaliser if name == "high_order" else state.beta)
    close(stepper(opt, coupled)(200, x, state)[0], [0.14, 0.8])


def test_a_second_gradient_that_is_not_finite_waits_for_the_next_call():
    opt, x = make("high_order"), jnp.float64(0.01)
    updates, state = opt.update(jax.grad(jnp.sqrt)(x), opt.init(x), x, value_fn=jnp.sqrt)
    assert x + updates < 0 and state.nu == x
    close(state.pending_rate, 0.5 / 3)


def first_update(name, link, x, target, transform=lambda f: f):
    def loss(x):
        return distance(x, np.array(target))

    opt, x = optax.chain(link, make(name)), jnp.array(x)
    extra = {"value_fn": loss} if name == "high_order" else {"grad": jax.grad(loss)(x)}
    return transform(lambda s: opt.update(jax.grad(loss)(x), s, x, **extra)[0])(opt.init(x))


@both
@pytest.mark.parametrize(
    "link",
    [optax.adam(1e-3), optax.adamw(0.1), optax.rmsprop(0.01), optax.sgd(2.0, 0.9), optax.scale(-1)],
    ids=["adam", "adamw", "rmsprop", "sgd", "scale"],
)
def test_a_reversed_gradient_is_an_error_or_under_jit_nan(name, link):
    for x, target in [([0.0, 0], [1, 1]), ([1.0, 1, 1], [2, 3, 5])]:
        with pytest.raises(ValueError, match="reverses the gradient's sign"):
            first_update(name, link, x, target)
    assert np.isnan(first_update(name, link, x, target, jax.jit)).all()


@both
def test_links_that_may_oppose_the_gradient_raise_no_alarm(name):
    decay = optax.add_decayed_weights(5.0)
    links = [optax.clip(0.1), optax.scale_by_rms(), optax.scale_by_adam(), optax.trace(0.9), decay]
    links += [optax.chain(decay, link) for link in (optax.scale_by_adam(), optax.clip(1.0))]
    links += [optax.add_noise(100.0, 0, seed) for seed in range(12)]
    for link in links:
        for x, target in [([2.0], [3]), ([2.0, 2], [3, 3]), ([2.0, 1], [3, 2.5])]:
            assert np.isfinite(first_update(name, link, x, target)).all()


def test_minibatches_that_disagree_raise_no_alarm():
    rows = np.random.default_rng(0).uniform(size=(2, 8, 40))
    opt, x = optax.MultiSteps(make("high_order"), 2), jnp.zeros(40)
    state = opt.init(x)
    for batch, y in zip(rows, [9, -1], strict=True):

        def error(x, batch=batch, y=y):
            return distance(batch @ x, y)

        updates, state = opt.update(jax.grad(error)(x), state, x, value_fn=error)
    assert np.all(updates > 0)


def test_adam_is_noticed_from_values_alone():
    x, extras = jnp.array([1.0, 1, -1]), ("value",)
    for link in optax.scale_by_adam(), optax.clip(0.1), optax.add_decayed_weights(9.0):
        opt = optax.chain(link, make("accelerated"))
        assert np.isfinite(run_optax(opt, lambda x: distance(x, 3.0), x, 2, extras)[0]).all()
    opt = optax.chain(optax.adam(0.1), make("accelerated"))
    assert np.isnan(run_optax(opt, loss, x, 2, extras)[0][1]).all()


@both
@box_and_rows
def test_states_restore_by_their_tree_structure(name, rows):
    """As the last release made them, with half precision leaves too."""
    opt, x = make(name, **rows), jnp.array([0.25, 0.25, 0.5], jnp.float16)
    state = opt.init(x)
    if name == "accelerated":
        state = state._replace(gradient=jnp.zeros_like(x))
    chex.assert_trees_all_equal_shapes_and_dtypes(opt.update(x, state, x), (x, state))


def test_a_spike_in_the_gradient_is_forgotten():
    opt, target = make("high_order", **SIMPLEX), np.float32([1, 0.5, -1])

    @jax.jit
    def step(x, state, spike):
        updates, state = opt.update(2 * (x - target) * spike, state, x)
        return optax.apply_updates(x, updates), state

    for spike in (1e7, 1e20):
        x = jnp.full(3, 1 / 3, jnp.float32)
        state = opt.init(x)
        for count in range(100):
            x, state = step(x, state, spike if count == 5 else 1.0)
        close(x, on_simplex(target), 1e-4)


def test_a_constraint_that_was_taken_for_a_schedule_gets_a_hint():
    opt = optax.inject_hyperparams(jaxht.high_order_tuner)(1.0, 0.5, normaliser=3.0, **SIMPLEX)
    with pytest.raises(TypeError, match="static_args"):
        opt.init(jnp.ones(3))
