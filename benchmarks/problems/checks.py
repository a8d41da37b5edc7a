"""Checks of an answer that use nothing of the solver."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.problems.cutest import LISTED, Case

FLOAT32_TOL = 1e-3


class Answer(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray  # of the equalities, then the inequalities
    steps: int
    success: bool

    @classmethod
    def of(cls, result: Any) -> "Answer":
        x, y = (
            ravel_pytree(p)[0] for p in (result.x, (result.multipliers.eq, result.multipliers.ineq))
        )
        return cls(np.asarray(x), np.asarray(y, x.dtype), int(result.steps), bool(result.success))

    def is_optimal(self, case: Case) -> bool:
        """The KKT conditions to 1e-6, relative to x, the gradient or the value where above 1."""
        x, y = self.x, self.multipliers

        @jax.jit
        def derivatives(x: Array) -> Any:
            rows, pull_back = jax.vjp(
                lambda x: [r(x) if r else x[:0] for r in (case.eq, case.ineq)], x
            )
            forces = pull_back(np.split(y, [rows[0].size]))[0]
            return jax.value_and_grad(case.fun)(x), rows, forces

        (value, gradient), (eq, ineq), forces = jax.device_get(derivatives(x))
        left, prices, cost = gradient - forces, y[eq.size :], max(1, abs(value))
        room = np.where(left > 0, x - case.lower, case.upper - x)
        errors = [
            np.r_[np.abs(eq), -ineq, case.lower - x, x - case.upper] / max(1, np.abs(x).max()),
            np.abs(left) * np.minimum(1 / max(1, np.abs(gradient).max()), room / cost),
            np.r_[-prices, prices * ineq] / cost,
        ]
        return bool(np.concatenate(errors).max() <= 1e-6)


def polished_value(case: Case, x: np.ndarray) -> float:
    """The lowest feasible value that SciPy reaches from x."""
    kinds = [(kind, rows) for kind, rows in (("eq", case.eq), ("ineq", case.ineq)) if rows]
    both = jax.jit(jax.value_and_grad(case.fun))
    found = scipy.optimize.minimize(
        lambda x: jax.device_get(both(x)),
        x,
        jac=True,
        method="SLSQP" if kinds else "L-BFGS-B",
        bounds=scipy.optimize.Bounds(case.lower, case.upper),
        constraints=[
            {"type": kind, "fun": jax.jit(rows), "jac": jax.jit(jax.jacrev(rows))}
            for kind, rows in kinds
        ],
        options={"ftol": 1e-12, "maxiter": 300},
    )
    return float(found.fun) if case.violation(found.x) <= 1e-6 else np.inf


def judge_float32(case: Case, x: np.ndarray, success: bool) -> dict[str, bool]:
    x = np.clip(x, case.lower, case.upper)
    value = float(jax.jit(case.fun)(x))

    def is_within(best: float) -> bool:
        return bool(value <= best + FLOAT32_TOL * max(1, abs(best)))

    is_optimal = case.violation(x) <= FLOAT32_TOL and is_within(polished_value(case, x))
    is_best = not (case.eq or case.ineq) or is_within(float(LISTED[case.name]["best"]))
    return {"solved": is_optimal and is_best, "success": success, "optimal": is_optimal}
