"""Equalities and inequalities: answers, multipliers, and feasibility at every step."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, close, distance, on_simplex
from hypothesis import strategies

import jaxht
from jaxht import Status, problems

every_method = pytest.mark.parametrize("method", METHODS)
INF = np.inf


@every_method
def test_the_circle_from_h_alone_and_from_its_far_side(method):
    for start in ([0.9, 3.5], [-0.3, 5.2], [0, 4]):
        result = jaxht.minimize(
            problems.circle_objective, start, eq=problems.circle_constraint, **METHODS[method]
        )
        assert result.success
        close(result.x, [-0.047376771558525, 3.001122909704757])
        close(result.fun, 3.047462484298326, 1e-8)


def _fun(x, d):
    return (
        d["scale"] * distance(x, d["target"])
        + d["slope"] * x[0]
        + jnp.where(x[0] > d["nan_above"], jnp.nan, 0)
    )


def _rows(x, d):
    return d["A"] @ x - d["b"]


def linear(method, A, b, bounds=(-INF, INF), x0=(0, 0), max_steps=1000, **given):
    data = {"A": A, "b": b, "target": [2, 0], "scale": 1, "slope": 0, "nan_above": INF} | given
    data = {key: np.asarray(value, float) for key, value in data.items()}
    bounds = tuple(np.broadcast_to(np.asarray(side, float), 2) for side in bounds)
    return jaxht.minimize(_fun, x0, (data,), bounds, _rows, max_steps=max_steps, **METHODS[method])


@every_method
def test_awkward_linear_equalities(method):
    once = [[1, 1], [0, 0]], [1, 0]
    for rows, options, expected in [
        (once, {}, [1.5, -0.5]),
        (([[1, 1], [2, 2]], [1, 2]), {}, [1.5, -0.5]),
        (([[1, 1], [1, -1]], [1, 0]), {}, [0.5, 0.5]),
        (([[0, 0], [0, 0]], [0, 0]), {}, [2, 0]),
        (([[1e-7, 1e-7], [0, 0]], [1e-7, 0]), {}, [1.5, -0.5]),
        (once, {"bounds": (0, INF), "x0": (0, 1)}, [1, 0]),
        (once, {"bounds": ([0.2, -INF], [0.2, INF])}, [0.2, 0.8]),
        (once, {"bounds": (0.5, 0.5)}, [0.5, 0.5]),
        (once, {"bounds": (0.5, INF)}, [0.5, 0.5]),
        (once, {"scale": 1e6}, [1.5, -0.5]),
    ]:
        result = linear(method, *rows, **options)
        assert result.success, (rows, options, result)
        close(result.x, expected)


@every_method
def test_each_failure_has_its_status(method):
    once = [[1, 1], [0, 0]], [1, 0]
    boxed_out = linear(method, *once, bounds=([2, 0], INF))
    assert boxed_out.status == Status.INFEASIBLE and not boxed_out.success
    close(boxed_out.violation, 1)
    contradictory = linear(method, [[1, 1], [1, 1]], [0, 1])
    assert contradictory.status == Status.INFEASIBLE
    close(contradictory.violation, 0.5, 1e-3)
    assert linear(method, *once, scale=-1).status == Status.UNBOUNDED
    for wall in (-9, -8.99, -8.9, -INF):  # a restart may find its way behind the wall
        assert linear(method, *once, nan_above=wall).status == Status.NON_FINITE
    assert linear(method, once[0], [np.nan, 0]).status == Status.NON_FINITE
    part_way = linear(method, *once, nan_above=1)
    assert not part_way.success and np.isfinite(part_way.fun) and part_way.violation <= 1e-8
    small = linear(method, *once, scale=1e-9)
    assert not small.success or np.allclose(small.x, [1.5, -0.5])
    for steps in (0, 1):
        cut = linear(method, *once, x0=(0, 1), max_steps=steps)
        is_solved = np.allclose(cut.x, [1.5, -0.5], 0, 1e-8)  # as by one step of Newton's
        assert cut.status == (Status.SUCCESS if is_solved else Status.MAX_STEPS)
        assert cut.violation <= 1e-8
        close(cut.fun, distance(cut.x, np.array([2.0, 0])), 1e-12)


def test_a_tuner_leaves_the_degenerate_vertex_of_an_assignment():
    costs = np.random.default_rng(3).uniform(size=(4, 4))
    rows = {"bounds": (0, 1), "eq": lambda x: (x.sum(0) - 1, x.sum(1) - 1)}
    result = jaxht.minimize(
        lambda x: jnp.sum(costs * x), np.eye(4), **rows, **METHODS["accelerated"]
    )
    assert result.success
    close(result.x, np.eye(4)[scipy.optimize.linear_sum_assignment(costs)[1]])


SEEN = []


def _recorded(x, target):
    jax.debug.callback(lambda x: SEEN.append(np.array(x)), x)
    return distance(x, target)


def _sphere(x, target):
    return x @ x - 1


def _cuts(x, target):
    return {"plane": 0.9 - x[0] - x[1], "bowl": x[2] + 0.5 - x[3] ** 2}


@every_method
@hypothesis.given(seed=strategies.integers(0, 10**6))
def test_every_iterate_is_feasible_from_the_first_feasible_one(method, seed):
    start, target = np.random.default_rng(seed).normal(size=(2, 4))
    SEEN.clear()
    result = jaxht.minimize(
        _recorded,
        start,
        (target,),
        (-0.7, 0.8),
        _sphere,
        _cuts,
        history=True,
        max_steps=80,
        **METHODS[method],
    )
    xs = np.asarray(result.history.x)
    cuts = np.minimum(*_cuts(xs.T, None).values())
    feasible = (np.abs(np.sum(xs**2, axis=1) - 1) <= 1e-8) & (cuts >= -1e-8)
    assert feasible[-1] and feasible[np.argmax(feasible) :].all()
    jax.effects_barrier()
    assert np.min(SEEN) >= -0.7 and np.max(SEEN) <= 0.8
    assert result.success or method != "default"
    if result.success:
        x, given = result.x, result.multipliers
        pulled = jax.vjp(lambda x: (_sphere(x, None), _cuts(x, None)), x)[1](
            (given.eq, given.ineq)
        )[0]
        close(2 * (x - target), pulled + given.bounds)
        for name, room in _cuts(x, None).items():
            assert given.ineq[name] >= 0 and abs(given.ineq[name] * room) < 1e-6


def _sums_to_one(x, *_):
    return jnp.sum(x) - 1


@pytest.mark.parametrize("size", [40, 10_000])
def test_simplex_and_warm_start(size):
    target = np.random.default_rng(0).normal(size=size) / 10
    options = {"bounds": (0, None), "eq": _sums_to_one}
    cold = jaxht.minimize(distance, np.zeros(size), (target,), **options)
    assert cold.success
    close(cold.x, on_simplex(target))
    if size < 100:
        assert jaxht.minimize(distance, cold, (target,), **options).steps == 1
        warm = jaxht.minimize(distance, cold, (1.01 * target,), **options)
        assert warm.success and warm.steps < cold.steps
        close(warm.x, on_simplex(1.01 * target))


def test_an_equality_written_as_two_inequalities():
    result = jaxht.minimize(
        distance, [3, 3], (np.array([2.0, 0]),), ineq=lambda x, _: [x.sum() - 1, 1 - x.sum()]
    )
    assert result.success and result.violation <= 1e-8
    close(result.x, [1.5, -0.5])


def test_lanes_match_solo_runs_and_share_one_factorisation():
    def solve(total):
        return jaxht.minimize(
            jax.nn.logsumexp, np.arange(3.0), bounds=(0, 5), eq=lambda x: x.sum() - total
        )

    totals = jnp.array([3.0, 14.0, 20.0, jnp.nan])
    mapped = jax.jit(jax.vmap(solve))
    on_cpu = mapped.trace(totals).lower(lowering_platforms=("cpu",))
    factorised = [line for line in on_cpu.as_text().splitlines() if "geqp3" in line]
    assert factorised and not any("tensor<4x" in line for line in factorised)
    batch, solo = mapped(totals), jax.jit(solve)
    assert batch.status.tolist() == [
        Status.SUCCESS,
        Status.SUCCESS,
        Status.INFEASIBLE,
        Status.NON_FINITE,
    ]
    for lane, total in enumerate(totals):
        close(batch.x[lane], solo(total).x, 1e-9)


def test_an_arm_points_at_a_target_that_it_cannot_reach():
    def miss(bends, target):
        angles = jnp.cumsum(bends)
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)]).mean(axis=1) - target

    for length in (0.8, 1.05, 1.5):  # the arm's own is 1
        target = length * np.sqrt([0.5, 0.5])
        result = jaxht.minimize(lambda x, _: x @ x, np.full(4, 0.3), (target,), (-2, 2), eq=miss)
        assert result.status == (Status.SUCCESS if length < 1 else Status.INFEASIBLE)
        close(np.linalg.norm(miss(result.x, target)), max(length - 1, 0), 0.02 * abs(length - 1))
