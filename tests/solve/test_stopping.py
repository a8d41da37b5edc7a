"""Watching a solve, and stopping it."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close, compilations, distance

import jaxht
from jaxht import Status
from jaxht._solve import slices

KINDS = {
    "box": {},
    "interior": {"eq": lambda x: x["a"].sum() - 2},
    "quasi-Newton": {"hessian": "quasi_newton"},
    "tuner": METHODS["accelerated"],
}
START = {"a": np.array([-1.0, 1.0, 2.0])}


def valley(x):
    return jnp.sum(10 * (x["a"][1:] - x["a"][:-1] ** 2) ** 2 + (1 - x["a"][:-1]) ** 2)


def endless(**options):
    """With a gain so small that it would take hours."""
    given = {"method": "high_order_tuner", "gamma": 1e-12, "beta": 0.5, "max_steps": 2**31}
    return jaxht.minimize(distance, np.zeros(2), (1.0,), **given, **options)


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_a_callback_sees_each_step_changes_nothing_and_can_stop(options):
    seen, options = [], options | {"bounds": (-2, 2), "history": 2000}
    whole = jaxht.minimize(valley, START, **options)

    def stop(result):
        if result.steps == 3:
            raise StopIteration

    with compilations() as compiled:
        watched = jaxht.minimize(valley, START, **options, callback=seen.append)
    assert not compiled
    jax.tree.map(np.testing.assert_array_equal, watched, whole)
    assert [int(result.steps) for result in seen] == list(range(1, int(whole.steps) + 1))
    close([result.x["a"] for result in seen], whole.history.x["a"][1 : len(seen) + 1], 0)
    stopped = jaxht.minimize(valley, START, **options, callback=stop)
    assert stopped.status == Status.INTERRUPTED and not stopped.success and stopped.steps == 3
    close(stopped.x["a"], whole.history.x["a"][3], 0)
    assert jaxht.minimize(valley, stopped, **options).success


@pytest.mark.portable
def test_under_a_transformation_a_callback_only_watches():
    seen = []

    def watch(result):
        seen.append((int(result.steps), np.asarray(result.x["a"])))
        raise StopIteration

    results = jax.jit(jax.vmap(lambda a: jaxht.minimize(valley, {"a": a}, callback=watch)))(
        np.stack([START["a"], np.full(3, 0.9)])
    )
    jax.effects_barrier()
    assert results.success.all() and len(seen) == results.steps.sum()
    close(max(seen, key=lambda entry: entry[0])[1], 1)


def test_a_time_limit_returns_the_last_iterate():
    result = endless(max_seconds=0.2)
    assert result.status == Status.INTERRUPTED and result.steps > 0 and result.fun < 2
    assert endless(max_seconds=0).steps == 0
    assert jaxht.minimize(valley, START, max_seconds=600).success


def test_a_time_limit_ends_a_batch():
    given = {"method": "high_order_tuner", "gamma": 1e-12, "beta": 0.5, "max_steps": 2**31}
    results = jaxht.minimize_batch(distance, np.zeros(4), (np.arange(4.0),), max_seconds=0, **given)
    assert results.status.tolist() == [Status.SUCCESS, *[Status.INTERRUPTED] * 3]


@pytest.mark.portable
def test_ctrl_c_raises_with_the_last_iterate(request):
    # A shell's background job inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    endless(max_seconds=0)  # so that it is compiled
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt, match=r"\.result") as caught:
        endless()
    assert caught.value.result.status == Status.INTERRUPTED and caught.value.result.fun < 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_before_the_first_step_has_no_result():
    def pressed(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxht.minimize(pressed, 0.0)
    assert caught.value.result is None


def test_slices_follow_the_pace_of_the_steps():
    pace = slices.Pace()
    assert [pace.after(pace.steps, 1e-3 * pace.steps, np.inf) for _ in range(5)] == [
        4,
        16,
        64,
        250,
        250,
    ]
    assert pace.after(250, 250.0, np.inf) == 1 and pace.after(1, 1e-3, 2e-3) == 2


def test_verbose_says_when_it_compiles_and_what_runs(capsys):
    for expected in (["compiling"], []):
        result = jaxht.minimize(lambda x: jnp.cosh(x - 7.0), 5.0, verbose=True)
        jax.effects_barrier()
        lines = capsys.readouterr().out.splitlines()
        assert lines[: len(expected) + 1] == [*expected, f"method: {result.method}"]
        assert "exact" in result.method and lines[-2].endswith(" s")


def test_bad_options_are_refused_by_name():
    with pytest.raises(ValueError, match="max_seconds cannot be used under jit"):
        jax.jit(lambda: jaxht.minimize(valley, START, max_seconds=1))()
    with pytest.raises(ValueError, match="max_seconds must be zero or more"):
        jaxht.minimize(valley, START, max_seconds=-1)
    with pytest.raises(TypeError, match="callback must be a function"):
        jaxht.minimize(valley, START, callback=3)
    with pytest.raises(TypeError, match="callback is for one problem"):
        jaxht.minimize_batch(distance, np.zeros(2), (np.zeros(2),), callback=print)
    with pytest.raises(ZeroDivisionError):
        jaxht.minimize(valley, START, callback=lambda _: 1 / 0)
