"""Replicas, sharded parameters, and the precision of products on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, distance, run_optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxht

ROWS = np.random.default_rng(0).normal(size=(2, 5, 3)) * np.array([1.0, 3])[:, None, None]
SPHERE = {"eq": lambda x: x @ x - 1}
START = np.array([0.6, 0, 0.8])
CASES = {
    "hessian": lambda **rows: jaxht.high_order_tuner(1.0, 0.5, (-2, 2), **rows),
    "lanczos": lambda **rows: jaxht.high_order_tuner(1.0, 0.5, normaliser="lanczos", **rows),
    "regressor": lambda **rows: jaxht.high_order_tuner(1.0, 0.5, normaliser="regressor", **rows),
    "accelerated": jaxht.accelerated_tuner,
}


def error(x, regressor):
    return distance(regressor @ x, 1.0) / 2


local = jax.grad(error)


def train(opt, x, rows, gradient=local):
    def step(carry, _):
        x, state = carry
        extra = {"value": error(x, rows), "value_fn": error, "regressor": rows}
        updates, state = opt.update(gradient(x, rows), state, x, **extra)
        return (optax.apply_updates(x, updates), state), x

    (_, state), path = jax.lax.scan(step, (x, opt.init(x)), length=25)
    return path, state.normaliser


def averaged(x, rows):
    return jax.lax.pmean(local(x, rows), "data")


@pytest.mark.portable
@pytest.mark.parametrize(
    ("case", "rows"),
    [(case, {}) for case in CASES] + [("hessian", SPHERE), ("accelerated", SPHERE)],
)
@pytest.mark.cpu
def test_replicas_under_pmap_stay_identical(case, rows):
    opt = CASES[case](**rows)
    path, n = jax.pmap(lambda rows: train(opt, jnp.asarray(START), rows, averaged), "data")(ROWS)
    path, n, whole = np.asarray(path), np.asarray(n), ROWS.reshape(-1, 3)
    assert np.array_equal(*path) and n[0] == n[1]
    assert error(path[0, -1], whole) < error(START, whole)
    if case == "accelerated":
        alone = run_optax(opt, lambda x: error(x, whole) / 2, jnp.asarray(START), 24, ("value",))
        close(path[0, 1:], alone[0], 1e-7)
    elif not rows:
        largest = np.linalg.norm(ROWS, 2, (1, 2)) ** 2
        close(n[0], 1 + (np.sum(ROWS**2) if case == "regressor" else largest.mean()))
        constant = jaxht.high_order_tuner(1.0, 0.5, normaliser=float(n[0]))
        alone = run_optax(constant, lambda x: error(x, whole) / 2, jnp.asarray(START), 24)
        close(path[0, 1:], alone[0], 1e-10)


@pytest.mark.parametrize("case", ["hessian", "accelerated"])
@pytest.mark.cpu
def test_independent_problems_under_pmap_share_nothing(case):
    def alone(rows):
        return train(CASES[case](), jnp.asarray(START), rows)[0]

    close(jax.pmap(alone, "data")(ROWS), jax.vmap(alone)(ROWS), 1e-7)


@pytest.mark.portable
@pytest.mark.parametrize(
    ("case", "rows"),
    [(case, {}) for case in CASES] + [("hessian", SPHERE), ("accelerated", SPHERE)],
)
@pytest.mark.cpu
def test_replicas_under_shard_map_take_the_steps_of_one_device(case, rows):
    opt, whole, x = CASES[case](**rows), ROWS.reshape(-1, 3), jnp.asarray(START)
    mesh = jax.make_mesh((2,), ("data",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(
        lambda x, rows: train(opt, x, rows, averaged)[0],
        mesh=mesh,
        in_specs=(P(), P("data")),
        out_specs=P(),
    )
    close(jax.jit(mapped)(x, whole), train(opt, x, whole)[0], 1e-5)


@pytest.mark.portable
@pytest.mark.parametrize("case", ["hessian", "lanczos", "accelerated"])
@pytest.mark.parametrize("has_rows", [False, True], ids=["box", "rows"])
@pytest.mark.cpu
def test_explicitly_sharded_parameters(case, has_rows):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))
    sharding = NamedSharding(mesh, P("rows"))
    target = np.random.default_rng(0).normal(size=(4, 3))
    rows = {"eq": lambda p: jnp.sum(p["w"] ** 2, 1) - 1, "ineq": lambda p: 9 - p["w"].sum(0)}
    opt = CASES[case](**rows if has_rows else {})

    def loss(p):
        return distance(p["w"], target) + distance(p["b"], 1.0)

    params = jax.device_put({"w": jnp.ones((4, 3)), "b": jnp.zeros(2)}, sharding)

    def step(params, state):
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grads, state, params, value=value, value_fn=loss)
        return optax.apply_updates(params, updates), state

    pair, step = (params, opt.init(params)), jax.jit(step)
    for _ in range(80):
        pair = jax.block_until_ready(step(*pair))
    assert pair[0]["w"].sharding.is_equivalent_to(sharding, 2)
    assert pair[1].nu["w"].sharding.is_equivalent_to(sharding, 2)
    unit = target / np.linalg.norm(target, axis=1, keepdims=True)
    close(
        pair[0]["w"],
        unit if has_rows else np.clip(target, *(-2, 2) if case == "hessian" else (-9, 9)),
    )
    close(pair[0]["b"], 1)


def rough_products(opt, size, loss):
    def first_update(x):
        return opt.update(x, opt.init(x), x, value_fn=loss)

    text = jax.export.export(jax.jit(first_update), platforms=["cuda"])(jnp.ones(size, "float32"))
    products = [line for line in text.mlir_module().splitlines() if "dot_general" in line]
    assert products
    return [line for line in products if "xf32>" in line and "HIGHEST" not in line]


MATRIX = ROWS[0].astype(np.float32)
LINEAR, CURVED = {"eq": lambda x: MATRIX[:2] @ x}, {"ineq": lambda x: 1 - (MATRIX @ x) ** 2}


@pytest.mark.parametrize(
    ("case", "rows"),
    [("hessian", {}), ("lanczos", {}), ("hessian", CURVED), ("lanczos", LINEAR),
     ("accelerated", LINEAR), ("accelerated", CURVED)],
)  # fmt: skip
def test_every_product_is_exact(case, rows):
    assert not rough_products(CASES[case](**rows), 3, lambda x: error(x, MATRIX))


def test_a_precision_that_the_user_sets_is_kept_for_their_products_alone():
    with jax.default_matmul_precision("bfloat16"):
        assert not rough_products(jaxht.accelerated_tuner(eq=lambda x: jnp.sum(x**2) - 1), 3, None)
        assert rough_products(jaxht.accelerated_tuner(**SPHERE), 3, None)
    opt = jaxht.accelerated_tuner(eq=lambda x: jnp.dot(x, x, precision="default") - 1)
    assert rough_products(opt, 3, None)
