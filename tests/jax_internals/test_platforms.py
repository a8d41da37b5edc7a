"""Lowering for accelerators, which says nothing of results there; and a user's `shard_map`."""

import functools
import os
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close, distance, on_simplex
from jax.sharding import Mesh, PartitionSpec

import jaxht
from jaxht._linalg import qr


def in_box(target, **options):
    return jaxht.minimize(distance, np.zeros(target.size), (target,), (0, 1), **options)


def on_sphere(target, **options):
    rows = {"eq": lambda x, _: x @ x - 1, "ineq": lambda x, _: 5 - x[0]}
    return jaxht.minimize(distance, np.ones(target.size), (target,), (-2, 2), **rows, **options)


def on_chain(target, **options):
    links = {"eq": lambda x, _: jnp.sin(x[1::2]) - x[::2]}
    return jaxht.minimize(distance, np.zeros(target.size), (target,), (-2, 2), **links, **options)


PROBLEMS = {
    "box": (in_box, 3),
    "dense": (on_sphere, 3),
    "sparse": (on_chain, 400),
    "large box": (in_box, 600),
    "narrowed": (on_sphere, 30),
    "matrix-free": (on_sphere, 600),
    **{
        f"{method} {solve.__name__}": (functools.partial(solve, **METHODS[method]), size)
        for method in ("accelerated", "paper")
        for solve, size in ((in_box, 300), (on_sphere, 3), (on_chain, 400))
    },
}


def with_gradient(solve):
    return jax.value_and_grad(lambda target: solve(target).x[0])


def over_devices(function, **specs):
    mesh, split = Mesh(np.array(jax.devices()), ("i",)), PartitionSpec("i")
    specs = {"in_specs": split, "out_specs": split} | specs
    return jax.jit(jax.shard_map(function, mesh=mesh, **specs))


@pytest.mark.parametrize("name", PROBLEMS)
def test_solves_and_their_gradients_lower_for_accelerators(name):
    solve, size = PROBLEMS[name]
    export = jax.export.export(jax.jit(with_gradient(solve)), platforms=["cuda", "tpu"])
    module = export(np.ones(size)).mlir_module()
    assert "stablehlo.while" in module and "lapack_" not in module


@pytest.mark.portable
def test_an_exported_solve_runs_on_a_cpu():
    solve, target = jax.jit(lambda target: on_sphere(target).x), np.array([0.0, 3, 4])
    exported = jax.export.export(solve, platforms=["cpu", "cuda"])(target)
    close(exported.call(target), target / 5)


@pytest.mark.parametrize("shape", [(7, 4), (3, 5)])
def test_the_accelerators_qr_reveals_rank_and_leaves_zero_rows_alone(shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    matrix[-1] = 0
    q, r, pivots = jax.jit(qr.by_reflections, static_argnums=1)(matrix, True)
    close(q @ r, matrix[:, pivots], 1e-13)
    close(q.T @ q, np.eye(shape[0]), 1e-13)
    assert np.sum(np.abs(np.diag(r)) > 1e-12) == 2 and np.abs(q[-1, -1]) == 1
    assert int(pivots[0]) == np.argmax(np.linalg.norm(matrix, axis=0))


@pytest.mark.parametrize("name", PROBLEMS)
def test_solves_and_their_gradients_pass_the_checks_of_shard_map(name):
    solve, size = PROBLEMS[name]
    mapped = over_devices(jax.vmap(with_gradient(solve)))
    assert mapped.lower(np.ones((4, size))).out_info[1].shape == (4, size)


@pytest.mark.portable
@pytest.mark.cpu
def test_each_device_solves_its_own_problem():
    def nearest(target):
        return jaxht.minimize(distance, np.zeros(3), (target,), (0, None), lambda x, _: x.sum() - 1)

    targets = np.array([[1.0, 0.5, -1.0], [0.2, 0.3, 0.4]])
    solve = jax.value_and_grad(lambda target: nearest(target).x[0])
    first, slopes = over_devices(lambda rows: jax.tree.map(lambda v: v[None], solve(rows[0])))(
        targets
    )
    close(first, [on_simplex(target)[0] for target in targets])
    close(slopes, [[1 / 2, -1 / 2, 0], [2 / 3, -1 / 3, -1 / 3]])


def test_an_objective_may_sum_over_the_devices():
    def fit(data):
        return jaxht.minimize(lambda x: jax.lax.psum(distance(x, data), "i"), 0.0, bounds=(0, 9)).x

    close(over_devices(fit, out_specs=PartitionSpec())(np.array([1.0, 2, 3, 6])), 3)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.numpy as jnp, jaxht

def nearest(a):
    return jaxht.minimize(lambda x: -x @ a, jnp.array([0.8, 0.6]), eq=lambda x: x @ x - 1).x

assert jnp.allclose(jax.jit(jax.jacrev(nearest))(jnp.eye(2)[0]), jnp.diag(jnp.arange(2)), atol=1e-3)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it cannot choose its cores")
@pytest.mark.cpu
def test_equalities_alone_compile_on_one_core():
    """With more cores, XLA's threads race past a function that its simplifier fails on."""
    assert subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=False).returncode == 0
