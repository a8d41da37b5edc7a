"""Costly models beside SciPy with jitted gradients: the first answer, gradients and warm time."""

import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxht
from benchmarks import harness
from benchmarks.problems import catalogue
from benchmarks.problems.costly import MODELS
from benchmarks.problems.cutest import Case
from benchmarks.problems.models import Model

TOL, ACTIVE = 1e-6, 1e-4  # the error that counts as solved; a distance that counts as on a limit
MOST_ITERATIONS = 1000


def checker(case: Case) -> Callable[[np.ndarray], float]:
    """The error in the KKT conditions, with multipliers that are fitted here."""
    ineq = case.ineq or (lambda x: x[:0])
    derivatives = jax.jit(lambda x: (jax.grad(case.fun)(x), ineq(x), jax.jacrev(ineq)(x)))

    def error(x: np.ndarray) -> float:
        gradient, slacks, jacobian = jax.device_get(derivatives(x))
        is_free = (x - case.lower > ACTIVE) & (case.upper - x > ACTIVE)
        active, y = jacobian[slacks < ACTIVE], np.zeros(0)
        if active.size:
            y = scipy.optimize.nnls(active[:, is_free].T, gradient[is_free])[0]
        left = np.clip(gradient - y @ active, x - case.upper, x - case.lower)
        return float(np.max(np.r_[np.abs(left), -slacks, y * slacks[slacks < ACTIVE]]))

    return error


def by_scipy(case: Case) -> Callable[..., Any]:
    def on_numpy(function: Any) -> Any:
        compiled = jax.jit(function)
        return lambda x: jax.tree.map(np.array, compiled(x))

    given: dict[str, Any] = {"bounds": scipy.optimize.Bounds(case.lower, case.upper)}
    if case.ineq:
        rows = {"type": "ineq", "fun": on_numpy(case.ineq), "jac": on_numpy(jax.jacrev(case.ineq))}
        given |= {"method": "SLSQP", "jac": on_numpy(jax.grad(case.fun)), "constraints": rows}
        fun, options = on_numpy(case.fun), {"ftol": 0}
    else:
        given |= {"method": "L-BFGS-B", "jac": True}
        fun, options = on_numpy(jax.value_and_grad(case.fun)), {"ftol": 0, "gtol": 0}
    return lambda steps, callback=None: scipy.optimize.minimize(
        fun, case.x0, **given, callback=callback, options=options | {"maxiter": steps}
    )


def gradients_of(model: Model) -> int:
    """The points at which jaxht differentiates the model."""
    points: list[bytes] = []
    watched = jax.custom_jvp(lambda x: x)

    @watched.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        jax.debug.callback(lambda x: points.append(np.asarray(x).tobytes()), primals[0])
        return primals[0], tangents[0]

    fun, ineq = (f and (lambda x, f=f: f(watched(x))) for f in (model.fun, model.ineq))
    jaxht.minimize(fun, model.x0, (), model.bounds, None, ineq, tol=TOL, hessian="quasi_newton")
    jax.effects_barrier()
    return 1 + sum(a != b for a, b in itertools.pairwise(points))


def run_one(name: str, role: str, steps: str = "") -> None:
    if "diffrax" in name:
        import diffrax  # noqa: F401
    model = MODELS[name]()
    case = catalogue.flattened(name, model)
    jnp.zeros(1).block_until_ready()  # starts the back end
    if role == "count":  # SciPy is stopped at its first accurate iterate, which no setting beats
        error = checker(case)

        def stop(x: np.ndarray) -> None:
            if error(x) <= TOL:
                raise StopIteration

        found = by_scipy(case)(MOST_ITERATIONS, stop)
        harness.emit(
            steps=found.nit, theirs=found.njev, error=error(found.x), ours=gradients_of(model)
        )
        return
    if role == "trivial":
        model = Model(
            lambda x: x @ x, np.ones(4), (), (0.5, 2), None, model.ineq and (lambda x: x[0] - 1)
        )
    peer = by_scipy(case)
    solve = (
        (lambda: peer(int(steps)).x) if role == "scipy" else lambda: jaxht.minimize(*model, tol=TOL)
    )
    (found, first), warm = harness.once(solve), harness.once(solve).seconds
    if warm < 1:
        warm = harness.warm(solve)[0].seconds
    if role == "jaxht":
        assert found.success and "quasi" in found.method
        assert checker(case)(np.asarray(found.x)) <= TOL
    harness.emit(first=first, warm=warm)


def measured(name: str) -> tuple[list[str], list[float]]:
    (count,) = harness.in_subprocess("costly", name, "count")
    ours, theirs, trivial = (
        harness.in_subprocess("costly", name, role, count["steps"])[0]
        for role in ("jaxht", "scipy", "trivial")
    )
    ratios = [
        ours["first"] / (theirs["first"] + trivial["first"]),
        count["ours"] / count["theirs"],
        ours["warm"] / theirs["warm"],
    ]
    row = [
        name + ("" if count["error"] <= TOL else f" (SciPy reaches {count['error']:.0e})"),
        f"{ours['first']:.1f} / {theirs['first']:.1f} + {trivial['first']:.1f}",
        f"{count['ours']} / {count['theirs']}",
        f"{1e3 * ours['warm']:,.0f} / {1e3 * theirs['warm']:,.0f}",
    ]
    print(row, file=sys.stderr, flush=True)
    return row, ratios


if __name__ == "__main__":
    harness.use_float64()
    if sys.argv[1:]:
        run_one(*sys.argv[1:])
    else:
        rows, ratios = zip(*map(measured, MODELS), strict=True)
        means = [f"{harness.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
        header = ["jaxht / SciPy", "First answer, s", "Gradients", "Warm, ms"]
        harness.report("costly", header, [*rows, ["Geometric mean of the ratios", *means]])
