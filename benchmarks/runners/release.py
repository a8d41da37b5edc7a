"""Warm times beside the last release, in all `FAMILIES` or those named.

The two versions take turns in one process, and every answer is checked outside the solver.
"""

import functools
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.peers import box as box_peers
from benchmarks.peers.release import LAST_RELEASE, released
from benchmarks.problems import arm, catalogue, families, vehicle
from benchmarks.problems.checks import Answer
from benchmarks.problems.models import MODELS
from benchmarks.runners import box_batches

SECONDS = 2.0  # of timing for each problem, in at least three turns


class Work(NamedTuple):
    prepare: Callable[[ModuleType], Callable[[], Any]]
    is_right: Callable[[Any], bool]


def jitted(function: Callable[..., Any], *data: Any) -> Callable[[], Any]:
    return functools.partial(jax.jit(function), *jax.device_put(data))


def one_solve(name: str) -> Work:
    model = catalogue.model_of(name)
    return Work(
        lambda package: jitted(lambda x0: package.minimize(model.fun, x0, *model[2:]), model.x0),
        lambda result: Answer.of(result).is_optimal(catalogue.flattened(name, model)),
    )


def batch(name: str) -> Work:
    """`NAME` is by `minimize_batch`, and `NAME:vmap` under one `vmap`."""
    name, _, is_mapped = name.partition(":")
    if name == "arm":
        return Work(lambda package: arm.reaching(package, 4000), lambda found: found.success.all())
    if name == "DC3":
        data = families.DC3()
        x0, args, given = data.starts, (data.X,), {"eq": data.eq, "ineq": data.ineq}
        fun = data.nonconvex

        def is_right(found: Any) -> bool:  # with the mean objective that SLSQP reaches
            error = data.mean_objective(fun, np.asarray(found.x)) + 11.592252
            return data.violation(np.asarray(found.x)) <= 1e-8 and abs(error) <= 1e-6
    else:
        family = getattr(families, name)(box_batches.COUNT)
        fun, x0, args = family.fun, np.tile(family.x0, (box_batches.COUNT, 1)), family.data
        given = {"bounds": (family.lower, family.upper), "tol": box_peers.TOL}

        def is_right(found: Any) -> bool:
            return box_batches.solved_share(family, np.asarray(found.x)) == 1

    def prepare(package: ModuleType) -> Callable[[], Any]:
        if is_mapped:
            return jitted(jax.vmap(lambda *own: package.minimize(fun, *own, **given)), x0, args)
        data = jax.device_put((x0, args))
        return functools.partial(package.minimize_batch, fun, *data, **given, progress=False)

    return Work(prepare, is_right)


def control(name: str) -> Work:
    starts = vehicle.starts(256)

    def cold(package: ModuleType) -> Callable[[], Any]:
        model, x0 = vehicle.problem(starts[0]), jax.vmap(lambda s: vehicle.problem(s).x0)(starts)
        return lambda: (starts, package.minimize_batch(
            model.fun, x0, (starts,), model.bounds, eq=model.eq, ineq=model.ineq, progress=False
        ))  # fmt: skip

    def warm(package: ModuleType) -> Callable[[], Any]:
        first = package.minimize(*vehicle.problem(np.zeros(4)))
        return jitted(functools.partial(vehicle.closed_loop, package.minimize), first)

    def is_right(found: Any) -> bool:
        states, results = found
        return results.success.all() and vehicle.violations(results.x, states).max() <= 1e-6

    return Work(cold if name == "cold" else warm, is_right)


def gradient(name: str) -> Work:
    """A solve with its backward pass. The check is a central difference of the solution."""
    if name == "fits":
        fits = families.robust_fits(256)
        data, box = fits.data[1], (fits.lower, fits.upper)

        def solve(minimize: Any, data: Any) -> Any:
            return jax.vmap(lambda *own: minimize(fits.fun, fits.x0, own, box))(fits.data[0], data)
    elif name == "DC3":
        dc3 = families.DC3()
        data, given = dc3.X[:256], {"eq": dc3.eq, "ineq": dc3.ineq}

        def solve(minimize: Any, data: Any) -> Any:
            layer = functools.partial(minimize, dc3.nonconvex, **given)
            return jax.vmap(layer)(dc3.starts[:256], (data,))
    else:
        data = vehicle.starts(1)[0]

        def solve(minimize: Any, data: Any) -> Any:
            return minimize(*vehicle.problem(data))

    def loss(minimize: Any, data: Any) -> Any:
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(solve(minimize, data).x))

    @functools.cache
    def difference() -> tuple[np.ndarray, float]:
        move = 1e-4 * np.random.default_rng(0).normal(size=data.shape)
        value = jax.jit(functools.partial(loss, jaxht.minimize))
        return move, (value(data + move) - value(data - move)) / 2

    return Work(
        lambda package: jitted(jax.grad(functools.partial(loss, package.minimize)), data),
        lambda found: np.isclose(np.vdot(found, difference()[0]), difference()[1], rtol=2e-2),
    )


_BATCHES = ["robust_fits", "likelihoods", "pendulum_control", "DC3"]
FAMILIES: dict[str, tuple[Callable[[str], Work], list[str]]] = {
    "dense": (one_solve, ["HS77", "HS100", "HS119", "DUAL2", "PALMER4E", "BQPGASIM"]),
    "small": (one_solve, [f"{name}:200" for name in MODELS]),
    "large": (one_solve, [f"{name}:5000" for name in MODELS if name != "hanging_chain"]),
    "grids": (one_solve, ["case118_ieee", "case588_sdet", "case1354_pegase"]),
    "batches": (batch, [*_BATCHES, *(f"{name}:vmap" for name in _BATCHES), "arm"]),
    "control": (control, ["warm", "cold"]),
    "gradients": (gradient, ["fits", "DC3", "vehicle"]),
}


def run_one(family: str, name: str) -> None:
    harness.use_float64()
    jax.config.update("jax_compilation_cache_dir", str(harness.CACHE / "timed"))
    with tempfile.TemporaryDirectory() as scratch:
        with harness.machine(alone=False):
            work = FAMILIES[family][0](name)
            runs = [work.prepare(package) for package in (released(scratch), jaxht)]
            outputs = [jax.block_until_ready(run()) for run in runs]
            are_right = [bool(work.is_right(output)) for output in outputs]
        with harness.machine(alone=True):
            turn = sum(harness.once(run).seconds for run in runs)
            timings = harness.warm(*runs, repeats=max(3, int(SECONDS / turn)))
    steps = [float(np.mean(getattr(output, "steps", np.nan))) for output in outputs]
    harness.emit(ms=[timing.seconds * 1e3 for timing in timings], steps=steps, right=are_right)


def row(family: str) -> list[str]:
    names, ratios = FAMILIES[family][1], {}
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(functools.partial(harness.in_subprocess, "release", "one", family), names)
        for name, (record,) in zip(names, found, strict=True):
            print(family, name, record, file=sys.stderr, flush=True)
            assert record["right"][1]
            ratios[name] = record["ms"][1] / record["ms"][0]
    ends = [f"{end(ratios.values()):.2f} ({end(ratios, key=ratios.get)})" for end in (min, max)]
    return [family, str(len(names)), f"{harness.geometric_mean(ratios.values()):.2f}", *ends]


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        run_one(*sys.argv[2:])
    else:
        print(f"Time over {LAST_RELEASE}'s: problems, geometric mean, least and most")
        for family in sys.argv[1:] or FAMILIES:
            print(*row(family), sep=" | ", flush=True)
