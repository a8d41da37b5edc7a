"""CUTEst problems from the `sif2jax` package (Apache-2.0), and the checks that say "solved".

cutest.csv lists the problems, each with the lowest feasible value that any solver has found.
"""

import csv
import dataclasses
import functools
import importlib
import importlib.util
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

with (Path(__file__).parent / "cutest.csv").open() as table:
    LISTED = {row["name"]: row for row in csv.DictReader(table)}


def names(kind: str) -> list[str]:
    return [name for name, row in LISTED.items() if row["kind"] == kind]


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    fun: Callable[[Any], Any]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    eq: Callable[[Any], Any] | None
    ineq: Callable[[Any], Any] | None

    def projected_gradient(self, x: Any) -> float:
        x = np.asarray(x)
        gradient = np.asarray(jax.jit(jax.grad(self.fun))(x))
        return float(np.max(np.abs(np.clip(gradient, x - self.upper, x - self.lower))))

    def violation(self, x: Any) -> float:
        x = jnp.asarray(x)
        parts = [self.lower - x, x - self.upper, np.zeros(1)]
        parts += [np.abs(jax.jit(self.eq)(x))] if self.eq else []
        parts += [-jax.jit(self.ineq)(x)] if self.ineq else []
        return float(np.max(np.concatenate(parts)))

    def kkt_error(self, result: Any) -> float:
        """Stationarity, signs and complementarity of a jaxht result, recomputed from scratch."""
        x, given = np.asarray(result.x), result.multipliers
        bounds = np.asarray(given.bounds)
        residual = np.asarray(jax.jit(jax.grad(self.fun))(x)) - bounds
        distance = np.where(bounds > 0, x - self.lower, np.where(bounds < 0, self.upper - x, 0))
        errors = [distance * np.minimum(np.abs(bounds), 1)]
        for rows, multipliers in ((self.eq, given.eq), (self.ineq, given.ineq)):
            if rows:
                jacobian = np.asarray(jax.jit(jax.jacrev(rows))(x))
                residual = residual - np.asarray(multipliers) @ jacobian
        if self.ineq:
            per_distance = 1 / np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)
            errors += [-given.ineq, jax.jit(self.ineq)(x) * np.minimum(given.ineq, per_distance)]
        return float(np.max(np.concatenate([np.abs(residual), *errors])))

    def is_solved(self, x: Any) -> bool:
        if self.eq is None and self.ineq is None:
            return self.violation(x) <= 0 and self.projected_gradient(x) <= 1e-6
        best = float(LISTED[self.name]["best"])
        value = float(jax.jit(self.fun)(jnp.asarray(x)))
        return self.violation(x) <= 1e-6 and value <= best + 1e-5 * max(1, abs(best))


@functools.cache
def _modules() -> dict[str, str]:
    """The module of each problem. Importing sif2jax itself would build them all, in 90 s."""
    spec = importlib.util.find_spec("sif2jax")
    assert spec and spec.origin, "install the bench extra"
    root = Path(spec.origin).parent
    found = {}
    for folder in (root, root / "cutest", *sorted((root / "cutest").glob("_*/"))):
        package = ".".join(folder.relative_to(root.parent).parts)
        stand_in = types.ModuleType(package)
        stand_in.__path__ = [str(folder)]
        sys.modules.setdefault(package, stand_in)
        if "nonlinear_equations" not in package:
            for file in sorted(folder.glob("*.py")):
                for name in re.findall(r"^class (\w+)\(", file.read_text(), re.MULTILINE):
                    found[name] = f"{package}.{file.stem}"
    return found


def load(name: str) -> Case:
    problem = getattr(importlib.import_module(_modules()[name]), name)()
    x0, args = np.asarray(problem.y0, float), problem.args
    sides = getattr(problem, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in sides)

    def rows(index: int) -> Callable[[Any], Any] | None:
        if not hasattr(problem, "constraint"):
            return None
        if not jax.tree.leaves(jax.eval_shape(problem.constraint, x0)[index]):
            return None
        return lambda x: ravel_pytree(problem.constraint(x)[index])[0]

    return Case(name, lambda x: problem.objective(x, args), x0, lower, upper, rows(0), rows(1))
