"""Batches of 1,024 box problems."""

import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxht
from benchmarks import harness
from benchmarks.peers import box as box_peers
from benchmarks.problems import families
from benchmarks.problems.families import Family

COUNT, FEW, PEER_CHUNK = 1024, 64, 128
ADAM, CHUNKED_ADAM = "optax Adam, projected", "The same, in chunks on both cores"
SLOWEST = "jaxopt ProjectedGradient"
FAMILIES = (families.robust_fits, families.likelihoods, families.pendulum_control)


def first(family: Family, count: int) -> Family:
    return family._replace(data=tuple(part[:count] for part in family.data))


def solved_share(family: Family, xs: Any) -> float:
    xs = np.asarray(xs)
    gradients = np.asarray(jax.vmap(jax.grad(family.fun))(xs, *family.data))
    errors = np.abs(np.clip(gradients, xs - family.upper, xs - family.lower)).max(axis=1)
    return float(np.mean(errors <= box_peers.TOL))


def ours(
    fun: Callable[..., Any], lower: Any, upper: Any, method: str | None = None
) -> box_peers.Solver:
    return lambda x0, *args: (
        jaxht.minimize(fun, x0, args, (lower, upper), method=method, tol=box_peers.TOL).x
    )


def mapped(family: Family, solve: box_peers.Solver) -> Callable[[], Any]:
    data = jax.device_put(family.data)
    program = jax.jit(jax.vmap(lambda *row: solve(jnp.asarray(family.x0), *row)))
    return lambda: program(*data)


def chunked(family: Family, solve: box_peers.Solver) -> Callable[[], Any]:
    """What `minimize_batch` does for jaxht, as a user could write it for a peer."""
    program = jax.jit(jax.vmap(lambda *row: solve(jnp.asarray(family.x0), *row)))
    starts = range(0, COUNT, PEER_CHUNK)
    chunks = [jax.device_put([part[i : i + PEER_CHUNK] for part in family.data]) for i in starts]

    def run() -> np.ndarray:
        with ThreadPoolExecutor(2) as pool:
            return np.concatenate(list(pool.map(lambda own: np.asarray(program(*own)), chunks)))

    return run


def measure(family: Family) -> dict[str, tuple[float, float, float]]:
    """Microseconds a problem, the share solved, and the first batch's seconds, for each solver."""
    problem, data = (family.fun, family.lower, family.upper), jax.device_put(family.data)

    def batch() -> jaxht.Result:
        return jaxht.minimize_batch(
            family.fun,
            family.x0,
            data,
            problem[1:],
            in_axes=(None, 0, None),
            tol=box_peers.TOL,
            progress=False,
        )

    quick = {
        "jaxht, `minimize_batch`": lambda: batch().x,
        "jaxht, `vmap`": mapped(family, ours(*problem)),
        "jaxht, `vmap`, tuner alone": mapped(family, ours(*problem, "accelerated_tuner")),
        ADAM: mapped(family, box_peers.projected_adam(*problem)),
        CHUNKED_ADAM: chunked(family, box_peers.projected_adam(*problem)),
    }
    timings = dict(zip(quick, harness.first_and_warm(*quick.values()), strict=True))
    slow = {
        "jaxopt LBFGSB": mapped(family, box_peers.jaxopt_lbfgsb(*problem)),
        SLOWEST: mapped(first(family, FEW), box_peers.jaxopt_projected_gradient(*problem)),
    }
    timings.update(zip(slow, harness.first_and_warm(*slow.values(), repeats=1), strict=True))
    lbfgsb, rows = (
        box_peers.scipy_lbfgsb(*problem),
        [jax.device_put(r) for r in zip(*family.data, strict=True)],
    )
    lbfgsb(family.x0, *rows[0])
    timings["SciPy L-BFGS-B, loop"] = harness.Wait.of_loop(
        lambda: [lbfgsb(family.x0, *row) for row in rows]
    )
    return {
        name: (seconds / len(xs) * 1e6, solved_share(first(family, len(xs)), xs), at_first)
        for name, (xs, at_first, seconds) in timings.items()
    }


def run_slsqp_jax(index: int) -> None:
    """On 32 problems, in a process that ends itself after half a minute."""
    signal.alarm(30)
    family = FAMILIES[index](32)
    xs, seconds = harness.once(
        mapped(family, box_peers.slsqp_jax(family.fun, family.lower, family.upper))
    )
    harness.emit(microseconds=seconds / 32 * 1e6, share=solved_share(family, xs))


def main() -> None:
    made = [make(COUNT) for make in FAMILIES]
    tables = [measure(family) for family in made]
    rows = [
        [
            name,
            *(
                f"{t[name][0]:,.0f}" + (f" ({t[name][1]:.1%})" if t[name][1] < 1 else "")
                for t in tables
            ),
            f"{harness.geometric_mean(t[name][2] for t in tables):.1f}",
        ]
        for name in tables[0]
    ]
    extra = [harness.in_subprocess("box_batches", index) for index in range(len(made))]
    cells = [
        f"{e[0]['microseconds']:,.0f} ({e[0]['share']:.1%})" if e else "did not finish"
        for e in extra
    ]
    rows.insert(-1, ["slsqp-jax, 32 problems", *cells, ""])
    header = ["Warm, µs a problem", *(family.name for family in made), "First batch, s"]
    harness.report("box-batches", header, rows)


if __name__ == "__main__":
    harness.use_float64()
    run_slsqp_jax(int(sys.argv[1])) if sys.argv[1:] else main()
