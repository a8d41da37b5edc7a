"""Batches of 1,024 box problems, and compile time."""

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
    program = (
        jax.jit(jax.vmap(lambda *row: solve(jnp.asarray(family.x0), *row))).lower(*data).compile()
    )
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


def measure(family: Family) -> dict[str, tuple[float, float]]:
    """Microseconds a problem, and the share solved, for each solver."""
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
    timings = dict(zip(quick, harness.warm(*quick.values()), strict=True))
    timings["jaxopt LBFGSB"] = harness.once(mapped(family, box_peers.jaxopt_lbfgsb(*problem)))
    timings[SLOWEST] = harness.once(
        mapped(first(family, FEW), box_peers.jaxopt_projected_gradient(*problem))
    )
    lbfgsb, rows = (
        box_peers.scipy_lbfgsb(*problem),
        [jax.device_put(r) for r in zip(*family.data, strict=True)],
    )
    lbfgsb(family.x0, *rows[0])
    timings["SciPy L-BFGS-B, loop"] = harness.once(
        lambda: [lbfgsb(family.x0, *row) for row in rows]
    )
    table = {
        name: (seconds / len(xs) * 1e6, solved_share(first(family, len(xs)), xs))
        for name, (xs, seconds) in timings.items()
    }

    result, gradient = batch(), jax.jit(jax.vmap(jax.value_and_grad(family.fun)))
    (bare,) = harness.warm(lambda: gradient(result.x, *data), repeats=21)
    table["jaxht's gradients alone"] = (
        bare.seconds / COUNT * 1e6 * float(result.evaluations.mean()),
        np.nan,
    )
    return table


def run_slsqp_jax(index: int) -> None:
    """On 32 problems, in a process that ends itself after half a minute."""
    signal.alarm(30)
    family = FAMILIES[index](32)
    xs, seconds = harness.once(
        mapped(family, box_peers.slsqp_jax(family.fun, family.lower, family.upper))
    )
    harness.emit(microseconds=seconds / 32 * 1e6, share=solved_share(family, xs))


def compile_times() -> None:
    family = families.robust_fits(1)
    row = [part[0] for part in family.data]

    def compiler(make: Callable[..., box_peers.Solver]) -> Callable[[], Any]:
        def build() -> Any:
            solve = make(
                lambda x, design, target: family.fun(x, design, target), family.lower, family.upper
            )
            return jax.jit(solve).lower(family.x0, *row).compile()

        return build

    mine, theirs = harness.warm(compiler(ours), compiler(box_peers.jaxopt_lbfgsb), repeats=3)
    rows = [
        [f"{mine.seconds:.2f} s", f"{theirs.seconds:.2f} s", f"{mine.seconds / theirs.seconds:.2f}"]
    ]
    harness.report("compile", ["jaxht", "jaxopt LBFGSB", "Ratio"], rows)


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
            "",
        ]
        for name in tables[0]
    ]
    extra = [harness.in_subprocess("box_batches", index) for index in range(len(made))]
    cells = [
        f"{e[0]['microseconds']:,.0f} ({e[0]['share']:.1%})" if e else "did not finish"
        for e in extra
    ]
    rows.insert(-2, ["slsqp-jax, 32 problems", *cells, ""])
    for rival, names in (
        ("the fastest JAX peer under `vmap`", box_peers.JAX_PEERS),
        ("that or Adam in chunks", [*box_peers.JAX_PEERS, CHUNKED_ADAM]),
        ("SciPy", ["SciPy L-BFGS-B, loop"]),
    ):
        leads = [
            min(t[name][0] for name in names) / t["jaxht, `minimize_batch`"][0] for t in tables
        ]
        leads.append(harness.geometric_mean(leads))
        rows.append([f"**`minimize_batch` against {rival}**", *(f"{lead:.1f}×" for lead in leads)])
    harness.report("box-batches", ["µs a problem", *(f.name for f in made), "Geometric mean"], rows)
    compile_times()


if __name__ == "__main__":
    harness.use_float64()
    run_slsqp_jax(int(sys.argv[1])) if sys.argv[1:] else main()
