"""PIQP and Clarabel on a convex quadratic program. Each time includes the solver's set-up."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse


class Program(NamedTuple):
    """Minimise ½xᵀPx + qᵀx, with low ≤ Ax ≤ high and lower ≤ x ≤ upper."""

    P: Any
    q: np.ndarray
    A: Any
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def value(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x) / 2 + self.q @ x)

    def violation(self, x: np.ndarray) -> float:
        """As a share of each row's terms, or of 1."""
        rows, terms = self.A @ x, np.maximum(abs(self.A) @ np.abs(x), 1)
        beyond = np.maximum(self.low - rows, rows - self.high) / terms
        return float(np.r_[beyond, self.lower - x, x - self.upper].max())


class Answer(NamedTuple):
    success: bool
    x: np.ndarray
    steps: int


def by_piqp(program: Program) -> Any:
    """A function that solves it, from data that are already in the solver's form."""
    import piqp  # only the benchmark needs it

    P, q, A, low, high, lower, upper = program
    same = low == high
    given = P.tocsc(), q, A[same].tocsc(), low[same], A[~same].tocsc(), low[~same], high[~same]

    def solve() -> Answer:
        solver = piqp.SparseSolver()
        solver.setup(*given, lower, upper)
        return Answer(solver.solve() == piqp.PIQP_SOLVED, solver.result.x, solver.result.info.iter)

    return solve


def by_clarabel(program: Program) -> Any:
    P, q, A, low, high, lower, upper = program
    same, identity = low == high, scipy.sparse.eye_array(q.size)
    rows = scipy.sparse.vstack([A[same], A[~same], -A[~same], identity, -identity], "csr")
    limits = np.r_[low[same], high[~same], -low[~same], upper, -lower]
    kept, count = np.isfinite(limits), int(same.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(int(kept.sum()) - count)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    given = scipy.sparse.triu(P, format="csc"), q, rows[kept].tocsc(), limits[kept]

    def solve() -> Answer:
        found = clarabel.DefaultSolver(*given, cones, settings).solve()
        return Answer(str(found.status) == "Solved", np.array(found.x), found.iterations)

    return solve
