"""One N for each parameter is the tuner with N = 1 in the variables √N·θ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, run_optax

import jaxht

CURVATURES = {
    "free": np.array([3.0, 400]),
    "gain": np.array([1.0, 30, 1e4]),
    "bias": np.array(50.0),
}
ROOTS = jax.tree.map(np.sqrt, CURVATURES)
START = {"free": np.zeros(2), "gain": np.array([0.2, 0.3, 0.5]), "bias": np.array(0.0)}
ROWS = {
    "box": {},
    "plane": {"eq": lambda p: p["gain"].sum() + p["bias"] - 1},
    "ball": {"ineq": lambda p: 0.4 - p["gain"] @ p["gain"] - p["bias"] ** 2},
}


def loss(params):
    terms = jax.tree.map(lambda x, h: jnp.sum(h * (x - 0.45) ** 2) / 2, params, CURVATURES)
    return sum(terms.values()) + params["free"][0] * params["gain"][0] / 4


def back(scaled):
    return jax.tree.map(jnp.divide, scaled, ROOTS)


@pytest.mark.parametrize("extras", [(), ("value_fn",)])
@pytest.mark.parametrize("name", ROWS)
def test_it_is_a_change_of_variables(name, extras):
    opt = jaxht.high_order_tuner(0.5, 0.5, (0, 1), normaliser=CURVATURES, **ROWS[name])
    path, state = run_optax(opt, loss, START, 30, extras)
    rows = {key: lambda p, row=row: row(back(p)) for key, row in ROWS[name].items()}
    plain = jaxht.high_order_tuner(0.5, 0.5, (0, ROOTS), normaliser=1.0, **rows)
    start = jax.tree.map(np.multiply, START, ROOTS)
    expected, _ = run_optax(plain, lambda p: loss(back(p)), start, 30, extras)
    for key, root in ROOTS.items():
        close(path[key], np.asarray(expected[key]) / root, 1e-4 if name == "ball" else 1e-8)
    assert state.normaliser == 1 and getattr(state, "violation", 0) <= 1e-8


@pytest.mark.parametrize("name", ["box", "plane"])
def test_minimize_takes_the_same_steps(name):
    given = {"gamma": 0.5, "beta": 0.5, "bounds": (0, 1), "normaliser": CURVATURES} | ROWS[name]
    result = jaxht.minimize(loss, START, method="high_order_tuner", history=11, **given)
    path, _ = run_optax(jaxht.high_order_tuner(**given), loss, START, 10)
    assert result.success
    close(result.history.x["gain"][-1], path["gain"][-1], 1e-8)


def test_a_loop_on_a_plane_converges_to_rounding():
    """The errors of its first, long steps would otherwise stay in the sum for ever."""
    truth, curvatures = np.array([0.1, 0.2, 0.7]), CURVATURES["gain"]
    opt = jaxht.high_order_tuner(1.0, 0.5, normaliser=1 + curvatures, eq=lambda x: x.sum() - 1)
    start = jnp.array([5.0, -8, 4])
    path, _ = run_optax(opt, lambda x: curvatures @ (x - truth) ** 2 / 2, start, 400)
    close(path[-1], truth, 3e-15)


def test_a_function_a_prefix_and_the_state():
    params = {"layer": {"kernel": jnp.ones((2, 2), jnp.float32), "bias": jnp.ones(2, jnp.float32)}}
    params |= {"out": jnp.ones(2, jnp.float32)}
    opt = jaxht.high_order_tuner(1, 1, normaliser=lambda p, n: {"layer": n, "out": [4, 8]})
    state = opt.init(params)
    for _ in range(2):
        updates, new = jax.jit(opt.update)(params, state, params, n=2.0)
        assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, state)
        state = new
    close(updates["layer"]["kernel"], np.full((2, 2), -1 / 2))
    close(updates["out"], [-1 / 4, -1 / 8])
    updates, state = jax.jit(opt.update)(params, opt.init(params), params, n=-2.0)
    assert np.isnan(updates["out"]).all() and np.isnan(state.normaliser)


@pytest.mark.parametrize(
    ("normaliser", "text"),
    [
        ({"gain": 1.0, "bias": 1.0}, r"normaliser\['free'\] is missing"),
        (CURVATURES | {"gain": np.ones(2)}, r"normaliser\['gain'\] has shape"),
        (CURVATURES | {"gian": 1.0}, "'gian' of normaliser"),
        (CURVATURES | {"free": np.array([1.0, 0])}, r"normaliser\['free'\] must be positive"),
    ],
)
def test_what_is_refused(normaliser, text):
    with pytest.raises(ValueError, match=text):
        run_optax(jaxht.high_order_tuner(1, 1, normaliser=normaliser), loss, START, 1)
