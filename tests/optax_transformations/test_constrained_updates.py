"""`eq`, `ineq` and `constraint_args` in an optax loop."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import SAVED, close, compilations, distance, on_simplex, run_optax

import jaxht
from jaxht import problems

both = pytest.mark.parametrize("name", ["high_order", "accelerated"])


def make(name, bounds=None, normaliser=3.0, **rows):
    if name == "accelerated":
        return jaxht.accelerated_tuner(bounds, **rows)
    return jaxht.high_order_tuner(1.0, 0.7, bounds, normaliser=normaliser, **rows)


def follow(opt, loss, params, args):
    """The parameters and the reported violation after each of these `constraint_args`."""

    def step(carry, arg):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grads, state, params, value=value, constraint_args=(arg,))
        params = optax.apply_updates(params, updates)
        return (params, state), (params, state.violation)

    return jax.lax.scan(step, (params, opt.init(params)), args)[1]


@both
def test_rows_that_move_cannot_be_met_and_come_back(name):
    """The sphere of each radius meets the box only up to √3."""
    target = np.array([3.0, 1.0, -2.0])
    radii = np.r_[np.linspace(1, 1.5, 20), [2.0] * 40, np.nan, np.linspace(0.3, 1, 20), [1.0] * 80]
    rows = {"eq": lambda x, r: x @ x - r**2, "ineq": lambda x, r: x[1] - r / 2}
    opt = make(name, (-1, 1), 6.0, **rows, constraint_args=(1.0,))
    path, reported = follow(opt, lambda x: distance(x, target), jnp.zeros(3), radii)
    assert np.all(np.abs(path) <= 1)
    broken = np.maximum(np.abs(np.sum(path**2, 1) - radii**2), radii / 2 - path[:, 1])
    close(reported, np.nan_to_num(broken, nan=np.inf), 1e-14)
    assert np.all(broken[radii < 1.7] <= 1e-8)
    close(broken[radii == 2], 1, 1e-3)
    close(path[-1], [3 * (0.75 / 13) ** 0.5, 0.5, -2 * (0.75 / 13) ** 0.5])


@both
def test_a_degenerate_vertex_with_redundant_rows_is_left(name):
    costs = np.random.default_rng(0).uniform(size=(5, 5))
    opt = make(name, (0, 1), 0.5, eq=lambda x: (x.sum(0) - 1, x.sum(1) - 1))
    path, state = run_optax(opt, lambda x: jnp.sum(costs * x), jnp.eye(5), 300, ("value",))
    assert path.min() >= 0 and state.violation <= 1e-8
    close([path.sum(1), path.sum(2)], 1, 1e-8)
    close(path[-1], np.eye(5)[scipy.optimize.linear_sum_assignment(costs)[1]])


@pytest.mark.parametrize("gap", [0, 1e-4], ids=["at the tip", "near it"])
def test_a_start_with_more_active_rows_than_variables(gap):
    """Convex regression: 380 rows on 60 variables, whose optimum is degenerate too."""
    rng = np.random.default_rng(0)
    t = rng.normal(size=(20, 2))
    y = np.sum(t**2, 1) + 0.3 * rng.normal(size=20)
    weights, goal = np.tile([1, 0.1, 0.1], (20, 1)), np.c_[y, np.zeros((20, 2))]

    def above_tangents(p):
        tangents = p[:, None, 0] + jnp.einsum("id,ijd->ij", p[:, 1:], t[None] - t[:, None])
        return (p[None, :, 0] - tangents)[~np.eye(20, dtype=bool)] + gap

    def loss(p):
        return jnp.sum((weights * (p - goal)) ** 2)

    # With z = weights·p this is a projection, whose dual is non-negative least squares.
    start = jnp.zeros((20, 3))
    rows = np.asarray(jax.jacobian(above_tangents)(start) / weights[None]).reshape(380, 60)
    matrix = np.vstack([rows.T, -np.asarray(above_tangents(goal))])
    residual = matrix @ scipy.optimize.nnls(matrix, np.eye(61)[-1])[0] - np.eye(61)[-1]
    least = np.sum((residual[:-1] / residual[-1]) ** 2)
    path, state = run_optax(make("accelerated", ineq=above_tangents), loss, start, 150, ())
    assert state.violation <= 1e-8
    close(loss(path[-1]), least, 1e-6)


@both
@pytest.mark.parametrize("shape", [(5, 3), (80, 26)], ids=["dense", "matrix-free"])
def test_an_orthonormal_layer_in_float32_beside_a_free_leaf(name, shape):
    rng = np.random.default_rng(0)
    target = (rng.normal(size=shape) / shape[0] ** 0.5).astype(np.float32)
    params = {"w": jnp.asarray(rng.normal(size=shape), jnp.float32), "b": jnp.float32(0)}
    opt = make(name, eq=lambda p: p["w"].T @ p["w"] - jnp.eye(shape[1], dtype=jnp.float32))
    path, _ = run_optax(
        opt, lambda p: distance(p["w"], target) + (p["b"] - 2) ** 2, params, 150, ()
    )
    layers = np.asarray(path["w"], float)
    close(np.swapaxes(layers, 1, 2) @ layers - np.eye(shape[1]), 0, 1e-5)
    u, _, vt = np.linalg.svd(target, full_matrices=False)
    close(path["w"][-1], u @ vt, 1e-3)
    close(path["b"][-1], 2, 1e-3)


@pytest.mark.portable
def test_a_full_turn_round_a_circle():
    opt = jaxht.high_order_tuner(1.0, 0.9, eq=lambda x: x @ x - 1)

    def step(carry, goal):
        x, state = carry
        updates, state = opt.update(-goal, state, x, value_fn=lambda x: -goal @ x)
        return (x + updates, state), x + updates

    angles = np.linspace(0, 4 * np.pi, 400)
    goals, start = np.stack([np.cos(angles), np.sin(angles)], 1), jnp.array([1.0, 0])
    (_, state), path = jax.lax.scan(step, (start, opt.init(start)), goals)
    close(np.sum(path**2, 1), 1, 1e-8)
    close(np.unwrap(np.arctan2(path[:, 1], path[:, 0])), angles, 0.1)
    close(state.normaliser, 2, 0.01)  # along the circle, the Lagrangian's curvature is |goal|


def test_on_a_simplex_the_clips_are_projections():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(6, 6)), rng.normal(size=6)
    hessian, along = matrix.T @ matrix, np.eye(6) - 1 / 6
    rate, beta = 1.5 / (1 + np.linalg.eigvalsh(along @ hessian @ along)[-1]), 0.4
    thetas, nu = [np.full(6, 1 / 6)], np.full(6, 1 / 6)
    for _ in range(12):
        bar = on_simplex(thetas[-1] - rate * beta * hessian @ (thetas[-1] - target))
        thetas.append(bar - beta * (bar - nu))
        nu = on_simplex(nu - rate * hessian @ (thetas[-1] - target))

    def loss(x):
        return (x - target) @ hessian @ (x - target) / 2

    given = {"gamma": 1.5, "beta": beta, "bounds": (0, None), "eq": lambda x: x.sum() - 1}
    path, state = run_optax(jaxht.high_order_tuner(**given), loss, jnp.asarray(thetas[0]), 12)
    close(path, thetas[1:], 1e-10)
    close(state.nu, nu, 1e-10)
    solved = jaxht.minimize(loss, thetas[0], method="high_order_tuner", history=13, **given)
    close(solved.history.x, thetas, 1e-10)
    close(solved.history.nu[-1], nu, 1e-10)


@both
def test_a_row_that_never_binds_changes_nothing(name):
    def loss(x):
        return jnp.sum(np.array([1.0, 0.1]) * (x - 0.7) ** 2)

    paths = [
        run_optax(make(name, (-1, 0.5), **rows), loss, jnp.full(2, -0.9), 15, ("value",))[0]
        for rows in ({}, {"ineq": lambda x: 90 - x @ x})
    ]
    close(*paths, 1e-10)


def test_sparse_rows_need_first_derivatives_only():
    @jax.custom_vjp
    def square(x):
        return x * x

    def pull_back(x, bar):
        return (jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="expand_dims") * bar,)

    square.defvjp(lambda x: (x * x, x), pull_back)
    target = np.random.default_rng(0).normal(size=(600, 2))
    opt, start = make("accelerated", ineq=lambda x: 1 - square(x).sum(1)), jnp.ones((600, 2))
    path, _ = run_optax(opt, lambda x: distance(x, target), start, 100, ("value",))
    assert np.sum(path**2, 2).max() <= 1 + 1e-8
    close(path[-1], target / np.maximum(np.linalg.norm(target, axis=1, keepdims=True), 1))


def test_linear_rows_are_factorised_once_and_leave_other_leaves_alone():
    matrix = np.random.default_rng(0).normal(size=(3, 8))
    opt = make("high_order", eq=lambda p, b: matrix @ p["x"] - b, constraint_args=(np.zeros(3),))
    params = {"x": jnp.zeros(8), "other": jnp.zeros(1001)}

    def update(grads, state, b):
        return opt.update(grads, state, params, constraint_args=(b,))

    given = params | {"x": jnp.arange(8.0)}, opt.init(params), np.ones(3)
    lowered = jax.jit(update).lower(*given)
    assert "1009" not in lowered.as_text()
    entry = lowered.compile().as_text().split("ENTRY")[1]
    assert "potrf" not in entry
    close(matrix @ lowered.compile()(*given)[0]["x"], 1, 1e-10)


def test_a_loop_without_jit_compiles_once_and_sees_changed_data():
    total, x = [1.0], jnp.zeros(3)
    opt = jaxht.high_order_tuner(1.0, 0.7, (0, 1), normaliser=3.0, eq=lambda x: x.sum() - total[0])
    updates, state = opt.update(x, opt.init(x), x)
    total[0], x = 2.0, x + updates
    with compilations() as compiled:
        updates, state = opt.update(x, state, x)
    assert not compiled
    close(np.sum(x + updates), 2, 1e-8)


def test_errors_name_the_argument():
    x = jnp.zeros(2)
    with pytest.raises(TypeError, match="ineq must be a function"):
        jaxht.accelerated_tuner(ineq=x)
    with pytest.raises(ValueError, match="constraint_args needs"):
        jaxht.accelerated_tuner(constraint_args=(1.0,))
    with pytest.raises(TypeError, match="constraint_args"):
        jaxht.accelerated_tuner(eq=lambda x, b: x - b).init(x)
    opt = jaxht.accelerated_tuner(eq=lambda x, b: x.sum() - b, constraint_args=(1.0,))
    with pytest.raises(ValueError, match="constraint_args"):
        opt.update(x, opt.init(x), x, constraint_args=(x,))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda g: opt.update(g, opt.init(x), x)[0][0])(x)


@both
@pytest.mark.lenient
def test_a_saved_state_continues(name):
    from flax import serialization

    opt, start = make(name, (-1, 5), eq=problems.circle_constraint), jnp.array([0.9, 3.0])

    @jax.jit
    def step(x, state):
        updates, state = opt.update(jax.grad(problems.circle_objective)(x), state, x)
        return x + updates, state

    # Every later release must open it: never write it again.
    saved = (SAVED / f"constrained_{name}.msgpack").read_bytes()
    pair = serialization.from_bytes((start, opt.init(start)), saved)
    assert pair[1].count == 3 and pair[1].violation <= 1e-8
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(pair)), pair)
    for _ in range(150):
        pair = step(*pair)
    close(pair[0], [-0.047376771558525, 3.001122909704757])
