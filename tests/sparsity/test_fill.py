"""Orders and factors for grids and chains, and a sparse Hessian on a box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxht
from benchmarks.platforms import as_on
from benchmarks.problems import models
from jaxht._kkt import choice
from jaxht._linalg import elimination, fronts, ldl, tiles
from jaxht._sparsity.patterns import Pattern


def grid(*sides):
    matrix = sparse.csr_array((1, 1))
    for side in sides:
        path = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
        matrix = sparse.kronsum(matrix, path)
    return sparse.csr_array(matrix)


def plan_of(matrix):
    size = matrix.shape[0]
    return elimination.Elimination.of(abs(matrix), np.zeros(size, bool), np.full(size, -1), 10**8)


@pytest.mark.cpu
def test_a_cube_is_dissected_and_factorised_in_large_tiles(monkeypatch):
    matrix = grid(22, 22, 22)
    plan, (rows, columns) = plan_of(matrix), sparse.tril(matrix, -1).nonzero()
    assert tiles.Tiles.if_they_pay(plan).side == 64
    solver, rhs = ldl.LDL(plan, rows, columns), np.cos(np.arange(plan.size))
    found = jax.jit(lambda *given: solver.solve(solver.factorise(*given), rhs))
    close(matrix @ np.asarray(found(-np.ones(rows.size), matrix.diagonal())), rhs, 1e-11)
    monkeypatch.setattr(elimination, "WORTH_DISSECTING", np.inf)
    assert plan.updates < 0.7 * plan_of(matrix).updates


@pytest.mark.parametrize(("sides", "most"), [((100_000,), 12), ((150, 150), 20), ((16,) * 3, 14)])
def test_an_accelerator_factorises_a_grid_in_few_rounds(sides, most):
    matrix = grid(*sides) + sparse.eye_array(np.prod(sides))
    rows, columns = sparse.tril(matrix, -1).nonzero()
    with as_on(is_cpu=False):
        plan = plan_of(matrix)
        solver, rhs = ldl.LDL(plan, rows, columns), np.cos(np.arange(plan.size))
        solve = jax.jit(lambda *given: solver.solve(solver.factorise(*given), rhs))
        close(matrix @ np.asarray(solve(-np.ones(rows.size), matrix.diagonal())), rhs, 1e-11)
    assert fronts.Fronts(plan).rounds <= most


@pytest.mark.parametrize("size", [1, 2, 300])
def test_an_accelerator_orders_a_graph_without_edges(size):
    graph, leaders = sparse.csr_array((size, size)), np.full(size, -1)
    with as_on(is_cpu=False):
        plan = elimination.Elimination.of(graph, np.zeros(size, bool), leaders, 10**8)
    assert sorted(plan.place) == list(range(size)) and plan.height == 1


def test_orders_follow_the_default_device_that_the_user_sets(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chain = Pattern.of(grid(1000))
    on_gpu = choice.sparse_faces(chain).elimination.height
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert choice.sparse_faces(chain).elimination.height >= 500 > 10 * on_gpu


@pytest.mark.lenient
def test_a_trajectory_takes_the_same_steps_in_an_accelerators_order():
    with jax.default_device("cpu"):
        expected = jaxht.minimize(*models.rocket(400))
    with as_on(is_cpu=False):
        found = jaxht.minimize(*models.rocket(400))
    assert found.success and abs(int(found.steps) - int(expected.steps)) <= 2
    close(found.fun, expected.fun, 1e-5)


def test_a_stiff_beam_on_a_floor():
    """Under a load q, a beam on two supports lifts off a floor at depth d over (24d/q)^¼."""
    size, load, depth = 2000, 1000, 0.01
    h = 1 / (size + 1)

    def energy(w):
        return h * (jnp.sum((jnp.diff(jnp.pad(w, 1), 2) / h**2) ** 2) / 2 + load * jnp.sum(w))

    result = jaxht.minimize(energy, np.zeros(size), bounds=(-depth, None))
    assert result.success and result.steps < 500
    length, places = (24 * depth / load) ** 0.25, h * np.arange(1, size + 1)
    left = np.maximum(1 - np.minimum(places, 1 - places) / length, 0)
    close(result.x, depth * (2 * left**3 - left**4 - 1), 1e-6)


def test_a_sparse_saddle_is_left_and_the_solution_has_derivatives():
    matrix = grid(300) + sparse.eye_array(300)

    def solve(pull):
        def fun(x):
            chain, well = x[:-1], x[-1]
            bends = jnp.sum(jnp.diff(jnp.pad(chain, 1)) ** 2) + chain @ chain
            return bends / 2 - pull * chain.sum() + (well**2 - 1) ** 2

        return jaxht.minimize(fun, np.zeros(301), bounds=(-5, 5)).x

    x, slopes = jax.jvp(solve, (2.0,), (1.0,))
    close(np.abs(x[-1]), 1)
    close(slopes[:-1], spsolve(matrix.tocsc(), np.ones(300)))
