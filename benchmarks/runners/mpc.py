"""Model-predictive control, in a batch and in a closed loop."""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxht
from benchmarks import harness
from benchmarks.peers import constrained, symbolic
from benchmarks.problems import vehicle
from benchmarks.problems.vehicle import KNOTS, LOOP_STEPS

COUNT = 1024
STAGE = 6  # a state and a control


def plan_of(x: Any) -> dict[str, Any]:
    """From the peers' variables: the present state, then each control and the state it leads to."""
    stages = x[4:].reshape(KNOTS, STAGE)
    return {"control": stages[:, :2], "state": stages[:, 2:]}


def stagewise_rows(x: Array) -> Array:
    """In the order that FATROP needs: a state's dynamics, then its own rows."""
    dynamics, clearance = (f(plan_of(x), x[:4]) for f in (vehicle.dynamics, vehicle.clearance))
    later = jnp.concatenate([dynamics[1:], clearance[:-1]], axis=1)
    return jnp.concatenate([dynamics[0], x[:4], later.ravel(), clearance[-1]])


def peer(name: str, **options: Any) -> Callable[..., tuple[Any, int]]:
    """`solve(now, **start)`, which gives casadi's answer and the steps."""
    x = casadi.SX.sym("x", 4 + KNOTS * STAGE)
    cost = symbolic.expression(lambda x: vehicle.cost(plan_of(x), x[:4]), x)
    is_eq = np.r_[[True] * 8, np.tile([True] * 4 + [False] * 3, KNOTS - 1), [False] * 3]
    settings = constrained.IPOPT_OPTIONS | {"ipopt": constrained.IPOPT_OPTIONS["ipopt"] | options}
    if name == "fatrop":
        settings = constrained.FATROP_OPTIONS | {"equality": is_eq.tolist()}
    rows = symbolic.expression(stagewise_rows, x)
    solver = casadi.nlpsol("mpc", name, {"x": x, "f": cost, "g": rows}, settings)
    limits = np.r_[vehicle.LIMITS["control"], vehicle.LIMITS["state"]]
    most = casadi.DM(np.r_[[np.inf] * 4, np.tile(limits, KNOTS)])

    def solve(now: np.ndarray, **start: Any) -> tuple[Any, int]:
        least = np.r_[np.zeros(4), now, np.zeros(is_eq.size - 8)]
        start.setdefault("x0", np.r_[now, np.tile(np.r_[0, 0, now], KNOTS)])
        found = solver(lbx=-most, ubx=most, lbg=least, ubg=np.where(is_eq, least, np.inf), **start)
        return {k: v.full().ravel() for k, v in found.items()}, solver.stats()["iter_count"]

    return solve


def quality(plans: Any, starts: np.ndarray) -> list[str]:
    costs, worst = jax.vmap(vehicle.cost)(plans, starts), vehicle.violations(plans, starts)
    return [str(np.sum(worst <= 1e-6)), f"{costs.mean():.3f}"]


def batch() -> None:
    starts = vehicle.starts(COUNT)
    model, guesses = vehicle.problem(starts[0]), jax.vmap(lambda s: vehicle.problem(s).x0)(starts)

    def ours() -> Any:
        return jaxht.minimize_batch(
            model.fun, guesses, (starts,), model.bounds, eq=model.eq, ineq=model.ineq,
            in_axes=(0, 0, None), progress=False,
        ).x  # fmt: skip

    timings = {"jaxht, `minimize_batch`": harness.first_and_warm(ours, repeats=1)[0]}
    for label, solve in (
        ("IPOPT, monotone", peer("ipopt")),
        ("IPOPT, adaptive", peer("ipopt", mu_strategy="adaptive")),
        ("FATROP", peer("fatrop")),
    ):
        xs, seconds = harness.once(lambda solve=solve: [solve(now)[0]["x"] for now in starts])
        timings[label] = harness.Wait(jax.vmap(plan_of)(np.array(xs)), seconds, seconds)
    rows = [
        [label, *quality(plans, starts), f"{first:.1f}", f"{seconds / COUNT * 1e3:.1f}"]
        for label, (plans, first, seconds) in timings.items()
    ]
    harness.report(
        "mpc-batch", ["1,024 cold plans", "Feasible", "Mean cost", *harness.BATCH_TIMES], rows
    )


def ipopt_loop(states: np.ndarray, plan: Any) -> Callable[[], list[int]]:
    """From our first plan, since the states pass each obstacle on that plan's side."""
    cold, warm = peer("ipopt"), peer("ipopt", **constrained.WARM_IPOPT)
    stages = np.c_[plan["control"], plan["state"]]
    first = cold(np.zeros(4), x0=np.r_[np.zeros(4), stages.ravel()])[0]

    def shifted(values: np.ndarray, skipped: int, stage: int) -> np.ndarray:
        return np.r_[values[:skipped], values[skipped + stage :], values[-stage:]]

    def run() -> list[int]:
        last, counts = first, []
        for now in states:
            x, prices = (shifted(last[key], 4, STAGE) for key in ("x", "lam_x"))
            start = {"lam_x0": prices, "lam_g0": shifted(last["lam_g"], 8, 7)}
            last, steps = warm(now, x0=np.r_[now, x[4:]], **start)
            counts.append(steps)
        return counts

    return run


def closed_loop() -> None:
    @jax.jit
    def cold(now: Array) -> jaxht.Result:
        return jaxht.minimize(*vehicle.problem(now))

    loop = jax.jit(lambda first: vehicle.closed_loop(jaxht.minimize, first))
    first, for_cold = harness.once(lambda: cold(np.zeros(4)))
    (states, _), for_warm = jax.device_get(harness.once(lambda: loop(first)))
    warm, afresh, ipopt = harness.warm(
        lambda: loop(first), lambda: list(map(cold, states)), ipopt_loop(states, first.x), repeats=3
    )
    assert warm.output[1].success.all() and all(result.success for result in afresh.output)
    cold_steps = [int(result.steps) for result in afresh.output]
    rows = [
        [label, f"{np.mean(n):.1f}", int(np.max(n)), f"{wait:.1f}", f"{t / LOOP_STEPS * 1e3:.1f}"]
        for label, wait, t, n in (
            ("jaxht, warm, in one `lax.scan`", for_warm, warm.seconds, warm.output[1].steps),
            ("jaxht, cold", for_cold + afresh.seconds, afresh.seconds, cold_steps),
            ("IPOPT, warm", ipopt.seconds, ipopt.seconds, ipopt.output),
        )
    ]
    header = ["40 plans in a row", "Mean steps", "Most steps", "First run, s", "Then, ms each"]
    harness.report("mpc-loop", header, rows)


if __name__ == "__main__":
    harness.use_float64()
    batch()
    closed_loop()
