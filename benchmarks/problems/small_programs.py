"""Batches of small dense quadratic programs: minimise ½xᵀQx + qᵀx with Ax = b and Gx ≤ h."""

from typing import Any, NamedTuple

import clarabel
import jax
import numpy as np
from scipy import sparse

import jaxht

LANES = 1024


class Program(NamedTuple):
    Q: Any
    q: Any
    A: Any
    b: Any
    G: Any
    h: Any

    @property
    def axes(self) -> "Program":
        ranks = (2, 1) * 3
        return Program(*(0 if p.ndim > r else None for p, r in zip(self, ranks, strict=True)))

    def astype(self, dtype: Any) -> "Program":
        return Program(*(np.asarray(part, dtype) for part in self))

    def lane(self, index: int) -> "Program":
        return Program(
            *(p if a is None else p[index] for p, a in zip(self, self.axes, strict=True))
        )


def solve(program: Program, **options: Any) -> jaxht.Result:
    Q, q, A, b, G, h = program
    return jaxht.minimize(
        lambda x: x @ Q @ x / 2 + q @ x,
        jax.numpy.zeros_like(q),
        eq=(lambda x: A @ x - b) if b.size else None,
        ineq=lambda x: h - G @ x,
        **options,
    )


def by_clarabel(program: Program) -> np.ndarray:
    """The solution of one lane: Clarabel's active rows, met exactly."""
    Q, q, A, b, G, h = program.astype(float)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(b.size), clarabel.NonnegativeConeT(h.size)]
    given = sparse.csc_matrix(np.triu(Q)), q, sparse.csc_matrix(np.r_[A, G]), np.r_[b, h]
    found = clarabel.DefaultSolver(*given, cones, settings).solve()
    assert found.status == clarabel.SolverStatus.Solved, found.status
    is_active = np.greater(found.z, found.s) | (np.arange(b.size + h.size) < b.size)
    rows, limits = np.r_[A, G][is_active], given[3][is_active]
    matrix = np.block([[Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    return np.linalg.lstsq(matrix, np.r_[-q, limits], rcond=None)[0][: q.size]


def safety_filter() -> Program:
    """The velocity nearest to the wanted one that approaches none of six spheres too fast."""
    rng = np.random.default_rng(0)
    toward = rng.normal(size=(LANES, 6, 3))
    toward /= np.linalg.norm(toward, axis=2, keepdims=True)
    limits = np.broadcast_to(np.r_[np.eye(3), -np.eye(3)], (LANES, 6, 3))
    room = np.c_[2 * rng.uniform(0.02, 1, (LANES, 6)), np.ones((LANES, 6))]
    rows, wanted = np.concatenate([toward, limits], 1), rng.normal(size=(LANES, 3))
    return Program(np.eye(3), -wanted, np.zeros((0, 3)), np.zeros(0), rows, room)


def controller(size: int) -> Program:
    """Two forces on a chain of three masses, condensed over size/2 steps.

    The forces are limited, and so is the position of the middle mass.
    """
    springs = np.array([[-2.0, 1, 0], [1, -2, 1], [0, 1, -2]])
    moves = np.block([[np.eye(3) + 0.09 * springs, 0.3 * np.eye(3)], [0.3 * springs, np.eye(3)]])
    pushes = np.r_[0.09 * np.eye(3), 0.3 * np.eye(3)][:, ::2]
    steps = size // 2
    powers = [np.linalg.matrix_power(moves, k) for k in range(steps + 1)]
    forced = np.block(
        [[powers[i - j] @ pushes * (j <= i) for j in range(steps)] for i in range(steps)]
    )
    free = np.random.default_rng(size).uniform(-1, 1, (LANES, 6)) @ np.vstack(powers[1:]).T
    middle = free[:, 1::6]
    reach = 0.9 * np.abs(middle[:, :4]).max(1, keepdims=True) + 0.3
    rows = np.r_[np.eye(size), -np.eye(size), forced[1::6], -forced[1::6]]
    reach = np.maximum(reach, 0.95 * np.abs(middle).max(1, keepdims=True))
    room = np.c_[np.full((LANES, 2 * size), 0.5), reach - middle, reach + middle]
    hessian = forced.T @ forced + 0.1 * np.eye(size)
    return Program(hessian, free @ forced, np.zeros((0, size)), np.zeros(0), rows, room)


def layer() -> Program:
    """As in OptNet: a network gives q, and the lanes share matrices that are learnt too."""
    rng = np.random.default_rng(1)
    root, inside = rng.normal(size=(20, 20)) / 5, rng.normal(size=20) / 4
    A, G = rng.normal(size=(5, 20)), rng.normal(size=(20, 20))
    room = G @ inside + rng.uniform(0.1, 1, 20)
    return Program(
        root @ root.T + np.eye(20) / 10, rng.normal(size=(LANES, 20)), A, A @ inside, G, room
    )
