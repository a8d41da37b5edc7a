"""One suite that both transformations pass."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SAVED, close, distance, run_optax

import jaxht

BOUNDS = (-1.0, {"b": 1.0, "w": 0.5})
SOLUTION = {"b": 0.25, "w": [0.5, -1.0]}
both = pytest.mark.parametrize("name", ["high_order", "accelerated"])


def make(name, bounds=BOUNDS):
    if name == "accelerated":
        return jaxht.accelerated_tuner(bounds)
    return jaxht.high_order_tuner(0.7, 0.9, bounds, normaliser=3.0)


def start():
    return {"b": jnp.zeros((), float), "w": jnp.zeros(2)}


def loss(params):
    return (params["b"] - 0.25) ** 2 + distance(params["w"], np.array([2.0, -3.0]))


def assert_solves(opt, steps=120, extras=("unknown",), params=None):
    path, _ = run_optax(opt, loss, params or start(), steps, extras)
    for key, expected in SOLUTION.items():
        close(path[key][-1], expected)


@both
@pytest.mark.parametrize("extras", [(), ("unknown", "value", "value_fn")])
def test_solves_from_outside_the_box(name, extras):
    assert_solves(
        make(name), extras=extras, params={"b": jnp.float64(9), "w": jnp.array([-4.0, 7])}
    )


@both
@pytest.mark.lenient
def test_wrappers(name):
    assert_solves(optax.chain(optax.clip(100.0), make(name)))
    assert_solves(optax.MultiSteps(make(name), 2), steps=240)
    assert_solves(optax.apply_if_finite(make(name), 3))
    masks = {"b": False, "w": True}, {"b": True, "w": False}
    assert_solves(optax.chain(*(optax.masked(make(name), mask) for mask in masks)))


@pytest.mark.lenient
def test_inject_hyperparams_and_schedules():
    schedule = optax.linear_schedule(0.1, 0.7, 10)
    injected = optax.inject_hyperparams(jaxht.high_order_tuner)(
        schedule, 0.9, BOUNDS, normaliser=3.0
    )
    direct = jaxht.high_order_tuner(schedule, lambda _: 0.9, BOUNDS, normaliser=3.0)
    chex.assert_trees_all_close(
        *(run_optax(opt, loss, start(), 15, ())[0] for opt in (injected, direct))
    )
    assert_solves(optax.inject_hyperparams(jaxht.accelerated_tuner)(bounds=BOUNDS))


@both
@pytest.mark.parametrize("rows", [{}, {"ineq": lambda w: 9 - w @ w}], ids=["box", "rows"])
def test_weight_decay_counts(name, rows):
    tuner = (
        jaxht.accelerated_tuner(**rows)
        if name == "accelerated"
        else jaxht.high_order_tuner(0.5, 0.5, **rows)
    )
    opt = optax.chain(optax.add_decayed_weights(2.0), tuner)
    path, _ = run_optax(
        opt, lambda w: distance(w, 3.0), jnp.full(2, 2.0), 150, ("value", "value_fn")
    )
    close(path[-1], 1.5)


def test_a_frozen_parameter_stays_though_its_gradient_starts_at_zero():
    freeze = optax.masked(optax.set_to_zero(), {"a": True, "b": False})
    opt = optax.chain(freeze, jaxht.high_order_tuner(1.0, 0.5, (-9, 9)))
    params = {"a": jnp.float64(2), "b": jnp.float64(0)}
    path, _ = run_optax(opt, lambda p: (p["a"] * p["b"] - 1) ** 2, params, 100)
    assert np.all(path["a"] == 2)
    close(path["b"][-1], 0.5)


def test_clipping_limits_both_gradients():
    opt = optax.chain(optax.clip(1.0), jaxht.high_order_tuner(0.5, 0.5, normaliser=1.0))
    path, _ = run_optax(opt, lambda w: 1e6 * w, jnp.float64(0), 5)
    # With a gradient of 1, θ' = (θ − 1/4 + ν)/2 and ν falls by 1/2.
    close(path, [-1 / 8, -7 / 16, -27 / 32, -83 / 64, -227 / 128], 1e-14)


def test_errors_name_the_way_out():
    opt, params = jaxht.high_order_tuner(0.1, 0.9), start()
    with pytest.raises(ValueError, match=r"value_fn=loss.*constant normaliser"):
        opt.update(params, opt.init(params), params)
    with pytest.raises(ValueError, match="params"):
        opt.update(params, opt.init(params))
    masked = optax.masked(opt, {"b": False, "w": True})
    with pytest.raises(ValueError, match=r"optax\.masked"):
        masked.update(params, masked.init(params), params, value_fn=loss)
    updates, _ = masked.update(
        params, masked.init(params), params, value_fn=lambda p: loss(p | {"b": 0.0})
    )
    assert updates["w"].shape == (2,)
    for name, arguments in {"gamma": (0, 0.5), "beta": (1, 1.5), "bounds": (1, 1, (1, 0))}.items():
        with pytest.raises(ValueError, match=name):
            jaxht.high_order_tuner(*arguments)


@both
def test_one_trace_with_donated_buffers_and_mixed_dtypes(name):
    opt, traces = make(name, (-1, 1)), []
    params = {"half": jnp.ones(3, jnp.bfloat16), "single": jnp.ones((2, 2), jnp.float32)}
    state = opt.init(params)
    model = jax.eval_shape(lambda: (params, state))

    def step(params, state):
        traces.append(None)
        idle = jax.tree.map(jnp.zeros_like, params), state
        updates, state = jax.lax.cond(True, lambda: opt.update(params, state, params), lambda: idle)
        return optax.apply_updates(params, updates), state

    step = jax.jit(step, donate_argnums=(0, 1))
    for _ in range(3):
        params, state = step(params, state)
    assert len(traces) == 1 and params["single"].max() < 1
    chex.assert_trees_all_equal_shapes_and_dtypes((params, state), model)


@both
def test_map_params_finds_the_state_that_is_like_the_parameters(name):
    opt = make(name)
    state = optax.tree.map_params(opt, lambda _: "like", opt.init(start()))
    assert state.nu == {"b": "like", "w": "like"} and state.count == 0


@both
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_inside_the_box_exactly_after_apply_updates(name, dtype):
    params = jnp.linspace(0.11, 50, 2000).astype(dtype)
    opt = (
        jaxht.high_order_tuner(100.0, 1.0, (0.1, None), normaliser=1.0)
        if name == "high_order"
        else make(name, (0.1, None))
    )
    path = np.asarray(run_optax(opt, jnp.sum, params, 12, ())[0], float)
    assert path.min() >= 0.1 and path[-1].max() < 0.11


@both
def test_an_infinite_gradient_on_a_bound_is_stepped_off(name):
    def entropy(x):
        return jnp.sum(x * jnp.log(x))

    path, _ = run_optax(make(name, (0, 1)), entropy, jnp.array([0.0, 1.0]), 200, ("value",))
    close(path[-1], np.exp(-1))


@both
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.cpu
def test_state_follows_the_sharding_of_the_parameters(name, kind):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    params, opt = jax.device_put(jnp.ones((4, 3)), sharding), make(name, (0, 2))
    first = opt.init(params)
    updates, state = jax.jit(opt.update)(params, first, params)
    assert all(
        leaf.sharding.is_equivalent_to(sharding, 2) for leaf in (first.nu, state.nu, updates)
    )


def test_the_accelerated_tuner_gives_the_solvers_iterates():
    def valley(x):
        return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    x0, bounds = jnp.array([-1.2, 1.0]), (-1.5, 1.1)
    solved = jaxht.minimize(
        valley, x0, bounds=bounds, method="accelerated_tuner", max_steps=40, history=True
    )
    _, state = run_optax(jaxht.accelerated_tuner(bounds), valley, x0, 41, ("value",))
    close(state.theta, solved.x, 1e-10)


@both
@pytest.mark.lenient
def test_flax_and_optimistix(name):
    import optimistix
    from flax import nnx
    from flax.training.train_state import TrainState

    state = TrainState.create(apply_fn=None, params=start(), tx=make(name))
    state = jax.lax.fori_loop(
        0, 120, lambda _, s: s.apply_gradients(grads=jax.grad(loss)(s.params)), state
    )
    close(state.params["w"], SOLUTION["w"])

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, make(name, (-0.5, 0.5)), wrt=nnx.Param)
    train = nnx.jit(
        lambda m, o: o.update(m, nnx.grad(lambda m: jnp.sum((m(jnp.eye(2)) - 9) ** 2))(m))
    )
    for _ in range(60):
        train(model, optimizer)
    close(model.kernel[...], 0.5)

    passes_no_loss = optimistix.__version__ == "0.0.10"  # the last release for JAX 0.7.0
    opt = (
        make(name)
        if name == "accelerated" or passes_no_loss
        else jaxht.high_order_tuner(0.7, 0.9, BOUNDS)
    )
    solver = optimistix.OptaxMinimiser(opt, rtol=1e-10, atol=1e-10)
    close(
        optimistix.minimise(lambda p, _: loss(p), solver, start(), max_steps=500).value["b"], 0.25
    )


@both
@pytest.mark.lenient
def test_a_checkpoint_continues_bit_for_bit(name):
    from flax import serialization

    opt = make(name)

    @jax.jit
    def advance(pair):
        for _ in range(3):
            updates, state = opt.update(jax.grad(loss)(pair[0]), pair[1], pair[0])
            pair = optax.apply_updates(pair[0], updates), state
        return pair

    blank = start(), opt.init(start())
    midway = advance(blank)
    restored = serialization.from_bytes(blank, serialization.to_bytes(midway))
    chex.assert_trees_all_equal(advance(restored), advance(midway))

    # Saved by version 0.1.0. Every later release must open it: never write it again.
    saved = (SAVED / f"{name}.msgpack").read_bytes()
    pair = serialization.from_bytes(blank, saved)
    assert pair[1].count == 3
    for _ in range(40):
        pair = advance(pair)
    close(pair[0]["b"], 0.25)


def test_a_value_fn_that_lacks_its_keyword_is_told_where_it_comes_from():
    tuner, x = jaxht.high_order_tuner(0.1, 0.5), jnp.ones(2)
    with pytest.raises(TypeError, match="value_fn gets the parameters, then each keyword"):
        tuner.update(x, tuner.init(x), x, value_fn=lambda x, batch: x @ batch)
