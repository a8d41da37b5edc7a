"""One suite for every KKT back end, against a dense solve of the whole system in NumPy."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import close
from hypothesis import strategies

from benchmarks.platforms import as_on
from jaxht._kkt import refinement
from jaxht._kkt.augmented import Graph
from jaxht._kkt.dense import Dense
from jaxht._kkt.interface import Damping, System
from jaxht._kkt.matrix_free import MatrixFree
from jaxht._kkt.sparse import Sparse
from jaxht._linalg import ldl, tiles
from jaxht._linalg.elimination import Elimination
from jaxht._problem.staged import Staged
from jaxht._sparsity.patterns import Pattern, Sparsity

every_backend = pytest.mark.parametrize("backend", ["dense", "matrix-free", "sparse"])
seeds = hypothesis.given(seed=strategies.integers(0, 10**6))
SIZE, HARD, SOFT = 30, 4, 3


def draw(seed, hard=HARD, soft=SOFT):
    """A system with held variables, a redundant and an absent row, and H indefinite in normals."""
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(hard, SIZE))
    if hard and seed % 2:
        rows[-1], rows[1] = rows[0] - 2 * rows[2], 0
    return {
        "H": root @ root.T / SIZE - 5 * rows.T @ rows,
        "D": 10 ** rng.uniform(-2, 4, SIZE),
        "E": rows,
        "C": rng.normal(size=(soft, SIZE)),
        "W": 10 ** rng.uniform(-2, 6, soft) * (rng.random(soft) < 0.8),
        "free": rng.random(SIZE) < 0.8,
        "g": rng.normal(size=SIZE),
    }


def full(matrix):
    return Pattern.of(np.ones(matrix.shape))


def backend_for(name, d):
    if name == "sparse":
        return Sparse(Graph(Sparsity(full(d["E"]), full(d["C"]), full(np.eye(SIZE))), 10**6))
    return Dense() if name == "dense" else MatrixFree()


def system_of(backend, d):
    def jacobian(matrix):
        return backend.jacobian(Staged.of(lambda x: matrix @ x, d["g"], full(matrix)), d["g"])

    space = backend.tangent_space(jacobian(d["E"]), d["free"], jnp.ones(SIZE))
    return System(space, lambda v: d["H"] @ v, d["D"], jacobian(d["C"]), d["W"])


def matrix_of(d):
    return d["H"] + np.diag(d["D"]) + d["C"].T * d["W"] @ d["C"]


def tangents_of(d):
    return scipy.linalg.null_space(np.r_[d["E"], np.eye(SIZE)[~d["free"]]])


def reference(d, gradient, residual):
    normal = -np.linalg.pinv(d["E"] * d["free"]) @ residual if len(d["E"]) else np.zeros(SIZE)
    z, matrix = tangents_of(d), matrix_of(d)
    return normal - z @ np.linalg.solve(z.T @ matrix @ z, z.T @ (gradient + matrix @ normal))


@functools.partial(jax.jit, static_argnums=0)
def whole_solve(name, d, residual):
    backend = backend_for(name, d)
    system = system_of(backend, d)
    factors = backend.factorise(system)
    answer, has_converged = refinement.refined(system, factors, d["g"], residual)
    answer = refinement.spoilt_unless(has_converged, answer)
    meets = refinement.meets_rows(system, answer.step, residual)
    return answer, refinement.is_definite(system, factors), meets


@functools.partial(jax.jit, static_argnums=0)
def step(name, d):
    backend, due = backend_for(name, d), jnp.bool_(True)
    system, damping = (
        system_of(backend, d),
        Damping(jnp.float64(0), jnp.float64(1e-6), jnp.ones(SIZE)),
    )

    return backend.factorise(system, damping, due).solve(d["g"])


@every_backend
@pytest.mark.parametrize(("hard", "soft"), [(HARD, SOFT), (0, SOFT), (0, 2 * SIZE)])
@seeds
def test_the_whole_system(backend, hard, soft, seed):
    d = draw(seed, hard, soft)
    residual = d["E"] @ (d["free"] * np.cos(np.arange(SIZE)))
    (move, multipliers), is_definite, meets = whole_solve(backend, d, residual)
    assert is_definite and meets
    close(move, reference(d, d["g"], residual), 1e-8)
    left = d["g"] + matrix_of(d) @ move - multipliers @ d["E"]
    close(left[d["free"]], 0, 1e-6)


@pytest.mark.parametrize("backend", ["dense", "matrix-free"])
@seeds
def test_normal_moves_and_multipliers_are_least_squares(backend, seed):
    d = draw(seed)
    space, rows = system_of(backend_for(backend, d), d).space, d["E"] * d["free"]
    residual = rows @ d["g"]
    close(space.normal_step(residual), -np.linalg.pinv(rows) @ residual, 1e-12)
    close(space.least_squares(d["g"]) @ rows, np.linalg.pinv(rows) @ residual, 1e-12)
    assert np.sum(space.is_independent) == np.linalg.matrix_rank(rows)


@every_backend
@seeds
def test_a_step_is_newtons_if_convex_and_descends_if_not(backend, seed):
    d = draw(seed)
    exact = reference(d, d["g"], np.zeros(HARD))
    close(step(backend, d), exact, 1e-2 * np.abs(exact).max())
    move = step(backend, d | {"H": d["H"] - 50 * np.eye(SIZE)})
    assert move @ d["g"] < 0 and not np.any(move[~d["free"]])
    close(d["E"] @ move, 0, 1e-9 * np.abs(move).max())


@every_backend
@pytest.mark.parametrize("least", [1e-7, 0, -1e-7])
@seeds
@hypothesis.example(seed=1)  # rounding drives its residual off the tangent space
def test_definiteness_on_the_tangent_space(backend, least, seed):
    if backend == "sparse" and least > 0:
        least = 1e-4  # it resolves about 1e-6 of ‖H‖, as docs/method.md says, and refuses less
    d = draw(seed) | {"D": np.zeros(SIZE), "W": np.zeros(SOFT)}
    z = tangents_of(d)
    values, vectors = np.linalg.eigh(z.T @ d["H"] @ z)
    weakest = z @ vectors[:, 0]
    d["H"] += (least - values[0]) * np.outer(weakest, weakest)
    assert whole_solve(backend, d, np.zeros(HARD))[1] == (least > 0)


@every_backend
def test_a_vertex_is_definite_whatever_the_curvature(backend):
    d = draw(0) | {"H": -np.eye(SIZE), "D": np.zeros(SIZE), "free": np.arange(SIZE) % 8 == 0}
    (move, _), is_definite, _ = whole_solve(backend, d, np.ones(HARD))
    assert is_definite
    close(move[::8], -np.linalg.solve(d["E"][:, ::8], np.ones(HARD)), 1e-10)


@every_backend
def test_residuals_that_contradict_redundant_rows_are_reported(backend):
    assert not whole_solve(backend, draw(1), np.array([1.0, 0, 0, 0]))[2]


@every_backend
@pytest.mark.parametrize("decades", [6, 12, 18])
def test_an_ill_conditioned_solve_is_accurate_or_nan(backend, decades):
    """The factors of H are integers and powers of two, so that its inverse is known exactly."""
    shear = np.eye(SIZE) - np.eye(SIZE, k=1)
    scales = 2.0 ** -np.round(np.linspace(0, decades * np.log2(10), SIZE))
    d = draw(0, 0, 0) | {"H": shear * scales @ shear.T, "D": np.zeros(SIZE)}
    d["free"][:] = True
    (move, _), is_definite, _ = whole_solve(backend, d, np.zeros(0))
    exact = -np.cumsum(np.cumsum(d["g"][::-1])[::-1] / scales)
    if decades == 6 or (is_definite and np.isfinite(move).all()):
        close(move, exact, 1e-5 * np.abs(exact).max())


@every_backend
def test_heavy_damping_leaves_the_rows_met(backend):
    d = draw(0)
    chosen, damping = backend_for(backend, d), Damping(1e12, 1.0, jnp.ones(SIZE))

    @jax.jit
    def move(residual):
        return chosen.factorise(system_of(chosen, d), damping).respond(d["g"], residual).step

    close(d["E"] @ move(np.ones(HARD)), -1, 1e-8)


@pytest.mark.parametrize("way", ["listed", "row by row", "in fronts"])
@pytest.mark.parametrize("density", [0, 0.05, 0.4])
def test_each_way_to_run_the_sparse_factors(way, density, monkeypatch):
    monkeypatch.setattr(ldl, "LISTED_PER_ENTRY", -1 if way == "row by row" else SIZE)
    rng = np.random.default_rng(0)
    half = np.tril(rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < density), -1)
    diagonal, rhs, ends = rng.choice([-9.0, 9.0], SIZE), rng.normal(size=SIZE), half.nonzero()
    graph = scipy.sparse.csr_array(half + half.T != 0)
    solver = ldl.LDL(Elimination.of(graph, np.zeros(SIZE, bool), np.full(SIZE, -1), 10**6), *ends)
    matrix = half + half.T + np.diag(diagonal)
    with as_on(is_cpu=way != "in fronts"):
        factor = solver.factorise(half[ends], diagonal)
        close(solver.solve(factor, jnp.asarray(rhs)), np.linalg.solve(matrix, rhs), 1e-12)
    assert np.sum(solver.pivots(factor) > 0) == np.sum(np.linalg.eigvalsh(matrix) > 0)


@pytest.mark.parametrize("is_cpu", [pytest.param(True, marks=pytest.mark.cpu), False])
@pytest.mark.parametrize(
    ("dtype", "listed", "tol"), [(np.float64, 99, 1e-12), (np.float32, 0, 1e-5)]
)
def test_long_columns_are_factorised_in_tiles_or_fronts(dtype, listed, tol, is_cpu, monkeypatch):
    """Three dense blocks, joined by a border, with short columns that hang from them."""
    monkeypatch.setattr(ldl, "LISTED_PER_ENTRY", listed)
    monkeypatch.setattr(tiles, "LEAST_SAVING", -np.inf)
    rng, size = np.random.default_rng(0), 250
    pattern = scipy.linalg.block_diag(*[np.ones((45, 45))] * 3, np.eye(115)) > 0
    pattern |= (rng.random((size, size)) < 0.002) | (np.arange(size) >= size - 5)[:, None]
    ends = np.tril(pattern, -1).nonzero()
    graph = scipy.sparse.csr_array((ends[0] >= 0, ends), shape=pattern.shape)
    plan = Elimination.of(graph + graph.T, np.zeros(size, bool), np.full(size, -1), 10**6)
    assert 100 < tiles.Tiles.if_they_pay(plan).has_column.sum() < size
    solver, rhs = ldl.LDL(plan, *ends), rng.normal(size=size).astype(dtype)
    entries = rng.normal(size=(5, ends[0].size)).astype(dtype)
    diagonal = rng.choice([-40, 40], size).astype(dtype)
    solve = jax.jit(jax.vmap(lambda own: solver.solve(solver.factorise(own, diagonal), rhs)))
    with as_on(is_cpu):
        solutions = solve(entries)
    for own, found in zip(entries, solutions, strict=True):
        half = scipy.sparse.csr_array((np.float64(own), ends), shape=pattern.shape).toarray()
        close(found, np.linalg.solve(half + half.T + np.diag(diagonal), rhs), tol)
