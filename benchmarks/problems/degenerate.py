"""Small problems that break an assumption of Newton's method, each with its known outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

INF = np.inf


class Case(NamedTuple):
    """`outcome` is the least value, or the name of the status with which the solve must fail."""

    outcome: float | str
    fun: Any
    x0: Any
    bounds: Any = None
    eq: Any = None
    ineq: Any = None


def _to(*target: float) -> Any:
    return lambda x: jnp.sum((x - np.array(target)) ** 2)


def _entropy(n: Any) -> Any:
    return n @ (jnp.log(n) + np.array([0.0, 1.0, 25.0]))


def _arm(bends: Any) -> Any:
    angles = jnp.cumsum(bends)
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)]).mean(axis=1)


def _both_ways(rows: Any) -> Any:
    return lambda x: jnp.stack([rows(x), -rows(x)])


_POWERS = np.linspace(0, 1, 30)[:, None] ** np.arange(7)[None, :]
_COSTS = np.array([[4.0, 1, 3], [2, 0, 5], [3, 2, 2]])

CASES = {
    # The curvature is negative, singular or NaN.
    "top of a sphere": Case(-1, lambda x: x[2], [0, 0, 1], eq=lambda x: x @ x - 1),
    "symmetric saddle": Case(
        -3, lambda x: x[0] * x[1] + x[2] ** 2, [1, 1, 1], (-1, 4), lambda x: x[0] + x[1] - 2
    ),
    "centre of a ball": Case(-4, lambda x: -x @ x, [0, 0], ineq=lambda x: 2 - jnp.linalg.norm(x)),
    "product at zero": Case(-(3**-1.5), jnp.prod, [0, 0, 0], ineq=lambda x: 1 - x @ x),
    "monkey saddle": Case(-2, lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2, [0, 0], (-1, 1)),
    "inflection on a line": Case(-8, lambda x: x[0] ** 3, [1, 1], (-2, 2), lambda x: x[0] - x[1]),
    "inflection on a box": Case(-1, lambda x: x[0] ** 5 + x[1] ** 2, [0.4, 1], (-1, 1)),
    "quartic": Case(0, lambda x: jnp.sum((x - 1) ** 4), [3, -2, 0], eq=lambda x: x.sum() - 3),
    "flat valley": Case(
        0, lambda c: jnp.sum((_POWERS @ (c - 1)) ** 2), np.arange(7), eq=lambda c: c.sum() - 7
    ),
    "no objective": Case(0, lambda x: 0 * x[0], [3, 1], (0, 5), lambda x: x @ x - 4),
    "ray of solutions": Case(
        np.exp(0.5), lambda x: jnp.exp(x[0]), [1, 5], ([0.5, 0], None),
        ineq=lambda x: x[1] - jnp.exp(x[0]),
    ),
    "face of solutions": Case(
        1, lambda x: x[0] + x[1], [3, 1, 2], (0, 9), None, lambda x: x[0] + x[1] - 1
    ),
    "trace species": Case(
        -np.log(1 + np.exp(-1) + np.exp(-25)), _entropy, [0.3, 0.3, 0.4], (0, 1),
        lambda n: n.sum() - 1,
    ),
    # The constraints are dependent, or leave no interior.
    "line as two limits": Case(0.5, _to(2, 0), [3, 3], ineq=_both_ways(lambda x: x.sum() - 1)),
    "circle as two limits": Case(
        1, _to(1.2, 1.6), [0.2, 0.1], ineq=_both_ways(lambda x: x @ x - 1)
    ),
    "repeated equality": Case(0.5, _to(2, 0), [0, 0], eq=_both_ways(lambda x: x.sum() - 1)),
    "one corner": Case(0.5, _to(0, 0), [0, 0], (0, [0.1, 0.7]), ineq=lambda x: x.sum() - 0.8),
    "held on bounds": Case(2.5, _to(2, 0), [0, 0], (0.5, None), lambda x: x.sum() - 1),
    "touching discs": Case(
        1, _to(0, 1), [0.5, 0.5], ineq=lambda x: 1 - jnp.stack([_to(1, 0)(x), _to(-1, 0)(x)])
    ),
    "complementarity": Case(1, _to(1, 2), [1, 1], (0, None), lambda x: x[0] * x[1]),
    "complementary limit": Case(1, _to(2, 1), [3, 3], (0, None), ineq=lambda x: -x[0] * x[1]),
    "assignment": Case(
        5, lambda x: jnp.sum(_COSTS * x), np.eye(3), (0, 1), lambda x: (x.sum(0) - 1, x.sum(1) - 1)
    ),
    "weakly active": Case(0, _to(0, 1), [2, 2], (0, None), ineq=lambda x: x.sum() - 1),
    "norm at zero": Case(9, _to(3, 4), [0, 0], eq=lambda x: 2 - jnp.linalg.norm(x)),
    "centre of a circle": Case(-(2**0.5), jnp.sum, [0, 0], eq=lambda x: x @ x - 1),
    "Wächter and Biegler": Case(
        1, lambda x: x[0], [-2, 3, 1], ([-INF, 0, 0], None),
        lambda x: jnp.stack([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
    ),
    "far limit": Case(5e15, _to(0, 0), [0, 0], (0, None), ineq=lambda x: x.sum() - 1e8),
    "huge bounds": Case(2, _to(0, 0), [5, 0], (-1e38, 1e38), ineq=lambda x: x.sum() - 2),
    # There is no solution.
    "boxed out": Case("INFEASIBLE", _to(0, 0), [0, 0], ([2, 0], None), lambda x: x.sum() - 1),
    "parallel lines": Case("INFEASIBLE", _to(0, 0), [0, 0], eq=lambda x: x.sum() - np.arange(2)),
    "discs apart": Case(
        "INFEASIBLE", jnp.sum, [0, 1], ineq=lambda x: 1 - jnp.stack([_to(2, 0)(x), _to(-2, 0)(x)])
    ),
    "disc and line": Case(
        "INFEASIBLE", _to(1, 0), [0, 0], None, lambda x: x.sum() - 3, lambda x: 1 - x @ x
    ),
    "out of reach": Case(
        "INFEASIBLE", _to(0, 0, 0, 0), [0.3] * 4, (-2, 2), lambda x: _arm(x) - np.array([0.9, 0.8])
    ),
    "linear ray": Case("UNBOUNDED", lambda x: -x[0], [1, 1], (0, None), lambda x: x[0] - 2 * x[1]),
    "slow ray": Case(
        "UNBOUNDED", lambda x: -jnp.sqrt(x[0]), [1, 1], (0, None), ineq=lambda x: 2 - x[1]
    ),
    "collapsing width": Case(
        "UNBOUNDED", lambda p: jnp.log(p[1]) + (p[0] / p[1]) ** 2, [1, 1], ([-INF, 0], None)
    ),
}  # fmt: skip
