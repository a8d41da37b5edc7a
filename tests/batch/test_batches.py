"""Sweeps and chunked batches, on one device, two devices and two processes."""

import pickle
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import SAVED, close, distance

import jaxht
from benchmarks.platforms import as_on
from jaxht import Status, problems
from jaxht._batch import chunks, placement, queue
from jaxht._linalg.lapack import may_run_beside_itself

NESTEROV = problems.nesterov
WEIGHTS = np.r_[np.geomspace(1, 300, 22), np.nan]


def valley(x, weight):
    return (1 - x[0]) ** 2 + weight * (x[1] - x[0] ** 2) ** 2


def batch(weights=WEIGHTS, **options):
    options |= {"method": "accelerated_tuner", "in_axes": (None, 0, None)}
    return jaxht.minimize_batch(valley, [-1, 1], (weights,), (-2, 0.9), **options)


def test_a_sweep_matches_single_solves_with_one_trace():
    traces = []

    def loss(x):
        traces.append(None)
        return NESTEROV.loss(x)

    gammas, betas, starts, nus = [0.1, 1, 40], [0.3, 0.9], [2, -1, 0.5, 1], [0, 1, 1, -1]
    grid = jaxht.sweep(
        loss, starts, gammas, betas, NESTEROV.bounds, nu0=nus, max_steps=900, chunk_size=5
    )
    assert len(traces) == 1 and grid.x.shape == (3, 2, 4)
    for i, j, k in np.ndindex(2, 2, 4):
        solo = jaxht.minimize(
            loss, starts[k], bounds=NESTEROV.bounds, method="high_order_tuner",
            gamma=gammas[i], beta=betas[j], nu0=nus[k], max_steps=900,
        )  # fmt: skip
        assert grid.steps[i, j, k] == solo.steps
        close(grid.x[i, j, k], solo.x, 1e-12)

    import pandas

    frame = pandas.DataFrame(grid.table())
    solved = (
        frame.groupby(["gamma", "beta"]).agg({"success": "all", "steps": "mean"}).query("success")
    )
    assert len(frame) == 24 and grid.best() == solved.steps.idxmin()


def test_a_sweep_saved_by_the_first_release_opens():
    grid = pickle.loads((SAVED / "sweep.pickle").read_bytes())
    assert grid.best() == (1.0, 1.0) and grid.history.x.shape == (2, 2, 2, 3)
    close(grid.x, 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chunk_size": 4},
        pytest.param({"chunk_size": 6, "devices": "all"}, marks=pytest.mark.cpu),
    ],
)
def test_chunks_and_devices_do_not_change_results(options, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # other tests import it
    if "devices" in options:
        options = options | {"devices": jax.devices()}
        monkeypatch.setattr(placement, "_own", tuple)  # as if they were accelerators
        assert len(jax.devices()) == 2
    found, plain = batch(**options), jax.jit(batch)(WEIGHTS)
    assert found.status.tolist() == [Status.SUCCESS] * 22 + [Status.NON_FINITE]
    assert found.steps.tolist() == plain.steps.tolist()
    close(found.x, plain.x, 1e-12)
    assert capsys.readouterr().err == ""


def test_an_accelerator_takes_as_many_lanes_as_fit(monkeypatch):
    """A CPU's chunks made a batch forty times slower there."""
    widths, chunk = [], chunks.Chunk
    monkeypatch.setattr(chunks, "Chunk", lambda run, n: widths.append(n) or chunk(run, n))
    targets = np.random.default_rng(0).normal(size=(3000, 10))
    for room in (chunks.ACCELERATOR_BYTES, 2**23):
        monkeypatch.setattr(chunks, "ACCELERATOR_BYTES", room)
        with as_on(is_cpu=False):
            found = jaxht.minimize_batch(
                distance, np.zeros(10), (targets,), (0, 1), in_axes=(None, 0, None)
            )
        close(found.x, targets.clip(0, 1))
    assert widths[0] == 3000 and 100 < widths[1] < 2**23 / (8 * 10**2 * chunks.LIVE_ARRAYS)


def factorises_batches(x, target):
    return distance(x, jnp.linalg.solve(jnp.eye(2) * (1 + target**2), jnp.ones(2))[0])


@pytest.mark.parametrize("fun", [distance, factorises_batches])
@pytest.mark.cpu
def test_chunks_use_every_core_unless_the_user_calls_lapack(fun, monkeypatch):
    side_by_side, calls = chunks._side_by_side, []
    monkeypatch.setattr(chunks, "cores", lambda: 3)
    monkeypatch.setattr(chunks, "_side_by_side", lambda *a: calls.append(side_by_side(*a)))
    targets = np.linspace(-2, 2, 23)
    found = jaxht.minimize_batch(
        fun, np.zeros(2), (targets,), (-1, 1), in_axes=(None, 0, None), chunk_size=4,
        devices=jax.devices(),
    )  # fmt: skip
    assert found.success.all() and bool(calls) == (fun is distance)
    close(found.x[:, 0], np.clip(targets, -1, 1) if fun is distance else 1 / (1 + targets**2))


@pytest.mark.portable
def test_slow_problems_are_set_aside_and_finished_later(monkeypatch):
    resume, waiting = queue.Chunk._resume, []
    monkeypatch.setattr(chunks, "cores", lambda: 2)
    monkeypatch.setattr(
        queue.Chunk, "_resume", lambda c, parked: (waiting.append(len(parked)), resume(c, parked))
    )
    normalisers = np.where(np.arange(60) % 7 == 3, 200.0, 4.0)
    found = jaxht.minimize_batch(
        lambda x, n: (x - 1) ** 2, 0.0, (normalisers,), in_axes=(None, 0, None), chunk_size=4,
        method="high_order_tuner", gamma=1, beta=1, normaliser=lambda x, n: n, history=3,
    )  # fmt: skip
    assert max(waiting) > 1 and found.success.all()
    # With γ = β = 1 the first step stays put, and the second is a gradient step.
    close(found.history.x[:, 2], 2 / normalisers)
    assert len(set(found.steps.tolist())) == 2


def test_a_finished_lane_does_not_wait_for_the_test_of_a_slow_one(monkeypatch):
    refill, steps = queue.Chunk.refill, []
    monkeypatch.setattr(chunks, "cores", lambda: 1)
    monkeypatch.setattr(
        queue.Chunk, "refill", lambda c, q: (steps.append(int(c.run.steps.max())), refill(c, q))
    )
    found = jaxht.minimize_batch(
        lambda x, n: (x - 1) ** 2, 0.0, (np.array([200.0, 4, 4]),), in_axes=(None, 0, None),
        method="high_order_tuner", gamma=1, beta=1, normaliser=lambda x, n: n, chunk_size=2,
    )  # fmt: skip
    # After the quick one's end half of the lanes are idle, so patience lasts twice as many steps.
    assert found.success.all() and steps[1] <= found.steps[1] + 2 * chunks.PATIENCE


def test_batched_bounds_constraints_and_a_progress_bar(capsys):
    uppers = np.array([[0.2, 9], [9, 9], [9, 0.1]])
    found = jaxht.minimize_batch(
        distance, [0, 0], (np.zeros(2),), (None, uppers), eq=lambda x, _: x.sum() - 1,
        in_axes=(None, None, 0), chunk_size=2, progress=True,
    )  # fmt: skip
    close(found.x, [[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])
    assert "problems" in capsys.readouterr().err


def test_a_batch_is_differentiable_in_a_closed_over_value():
    def total(shift):
        return jaxht.minimize_batch(
            lambda x, a: (x - a - shift) ** 2, np.zeros(3), (np.arange(3.0),)
        ).x.sum()

    close(jax.grad(total)(1.0), 3)


def test_ctrl_c_keeps_what_has_finished(monkeypatch):
    store, calls = chunks._store, []

    def interrupted(*arguments):
        store(*arguments)
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt

    whole = batch(chunk_size=4)
    monkeypatch.setattr(chunks, "_store", interrupted)
    with pytest.warns(UserWarning, match="Interrupted"):
        partial = batch(chunk_size=4)
    done = np.asarray(partial.status) != Status.INTERRUPTED
    assert 0 < done.sum() < 23 and np.array_equal(partial.success, done)
    close(partial.x[done], whole.x[done], 0)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("gamma", lambda: jaxht.sweep(jnp.cosh, [1], [1, -1], [1])),
        ("beta", lambda: jaxht.sweep(jnp.cosh, [1], [1], [0])),
        ("starts", lambda: jaxht.sweep(jnp.cosh, 1.0, [1], [1])),
        ("nu0", lambda: jaxht.sweep(jnp.cosh, [1], [1], [1], nu0=[1, 2])),
        ("split the batch", lambda: jaxht.sweep(jnp.cosh, *[np.ones(3000)] * 3)),
        ("maxiter", lambda: batch(maxiter=3)),
        ("chunk_size", lambda: batch(chunk_size=0)),
        ("in_axes", lambda: jaxht.minimize_batch(valley, [0, 0], (WEIGHTS,))),
    ],
)
def test_bad_input_is_refused_by_name(name, call):
    with pytest.raises((ValueError, TypeError), match=name):
        call()


HOST = """
import sys, jax, numpy as np, jaxht
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
solve = lambda **options: jaxht.minimize_batch(
    lambda x, a: (x - a) ** 2 + x**4, np.zeros(7), (np.arange(7.0),), (0, 1),
    method="accelerated_tuner", **options)
spread, alone = solve(devices=jax.devices()), solve()
assert jax.device_count() == 2 and spread.success.all()
np.testing.assert_allclose(spread.x, alone.x, atol=1e-6)
"""


@pytest.mark.cpu
def test_two_processes_over_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    hosts = [subprocess.Popen([sys.executable, "-c", HOST, address, rank]) for rank in "01"]
    try:
        assert [host.wait(timeout=120) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.parametrize("is_chunked", [False, True])
def test_uneven_fits_in_groups_match_bounded_least_squares(is_chunked):
    rng = np.random.default_rng(3)
    designs = rng.normal(size=(70, 15, 10)) * rng.uniform(0.02, 1, (70, 1, 10))
    targets = rng.normal(size=(70, 15))
    targets[5] = np.nan

    def loss(x, design, target):
        return jnp.sum((design @ x - target) ** 2)

    if is_chunked:
        result = jaxht.minimize_batch(
            loss, np.zeros(10), (designs, targets), (-1, 2), in_axes=(None, 0, None), chunk_size=66
        )
    else:
        solve = jax.vmap(lambda *data: jaxht.minimize(loss, np.zeros(10), data, (-1, 2)))
        result = jax.jit(solve)(designs, targets)
    assert np.flatnonzero(~result.success).tolist() == [5]
    for lane in np.flatnonzero(result.success):
        fit = scipy.optimize.lsq_linear(designs[lane], targets[lane], (-1, 2), "bvls", tol=1e-14)
        close(result.x[lane], fit.x)


@pytest.mark.cpu
def test_the_gradient_of_a_wide_vmap_has_no_batch_of_factorisations_that_could_hang():
    def total(targets):
        solve = jax.vmap(lambda target: jaxht.minimize(distance, np.zeros(12), (target,), (0, 1)))
        return solve(targets).x.sum()

    module = jax.jit(jax.grad(total)).lower(np.zeros((1024, 12))).as_text()
    assert "lapack_" in module and may_run_beside_itself(module)
