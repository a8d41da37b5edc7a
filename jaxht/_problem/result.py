"""What a solve returns."""

import dataclasses
import enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._jax.trees import PyTree, is_inexact, is_traced

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Pickle under `jaxht`, so that stored objects outlive moves among private modules."""
    cls.__module__ = "jaxht"
    return cls


@public
class Status(enum.IntEnum):
    """Why a solve ended. `result.status` holds the integer; the numbers never change."""

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NON_FINITE = 5
    INVALID_INPUT = 6
    INTERRUPTED = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# Stored results hold places in this list, so it may only grow.
KINKS = ("abs", "max", "min", "clip", "sign", "round", "sort", "where", "norm")

# What can be said of one variable, from the least telling to the most. Results store a remark as
# kind + 4·place; or as NOT_FEASIBLE; or as NOT_FEASIBLE − 1 − place for a variable that runs off.
REMARKS = (None, "flat", "collapsed", "diverging")
NOT_FEASIBLE = -1

# What can run. This too may only grow.
METHODS = {
    "unknown": "unknown",
    "high_order_tuner": "the paper's High-Order Tuner",
    "accelerated_tuner": "the accelerated tuner",
    "box": "the accelerated tuner with Newton steps, by the exact Hessian",
    "interior": "a feasible interior-point method, by the exact Hessian",
    "box_quasi_newton": "projected quasi-Newton steps (BFGS)",
    "interior_quasi_newton": "a feasible interior-point method, by quasi-Newton curvature (BFGS)",
    "box_gauss_newton": "projected Gauss–Newton steps with Levenberg–Marquardt damping",
    "interior_gauss_newton": "a feasible interior-point method, by Gauss–Newton curvature",
}

_MESSAGES = {
    Status.SUCCESS: "Feasibility and first-order optimality hold at x.",
    Status.MAX_STEPS: "max_steps ran out before x was optimal; violation says if x is feasible.",
    Status.STALLED: "No step makes progress, yet x is not optimal to the tolerance.",
    Status.INFEASIBLE: "The constraints conflict: x is a minimum of their violation.",
    Status.UNBOUNDED: "The objective falls without limit; x is the last feasible point.",
    Status.NON_FINITE: (
        "A value or derivative is NaN or infinite at the start or in every step tried; "
        "x is the last finite point, or the start."
    ),
    Status.INVALID_INPUT: "A traced x0, bound, gain, normaliser or tolerance is not valid.",
    Status.INTERRUPTED: "The solve was stopped early; violation says if x is feasible.",
}


@public
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multipliers:
    """Lagrange multipliers, signed so that ∇f = ∇eqᵀ·eq + ∇ineqᵀ·ineq + bounds + Σ∇cᵀ·constraints.

    A dense problem gives redundant equalities zero, and a sparse one shares among them. After
    `INFEASIBLE` they mark what conflicts, with ∇f left out and the largest scaled to 1.

    Attributes:
        bounds: Like x. Positive at a lower bound, negative at an upper one.
        eq: Like the output of `eq`, or None.
        ineq: Like the output of `ineq`, or None. Never negative.
        constraints: A vector for each of `constraints`, signed like `bounds`; or None.
    """

    bounds: PyTree
    eq: PyTree
    ineq: PyTree
    constraints: list[Any] | None = dataclasses.field(default=None, kw_only=True)


@public
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """Row k is the state after k steps; rows past the last step repeat it.

    Attributes:
        x: The iterate, the paper's θ.
        fun, optimality, violation: As in `Result`.
        nu, normaliser: The paper's ν, and the N of the step that led here, or the least of them.
        a, b: The gains that kept θ̄ and ν in the box in that step, shaped like x.

    The last four are None for the default method with `eq` or `ineq` and for a fit, and NaN for
    quasi-Newton steps on a box.
    """

    x: PyTree
    fun: Array
    optimality: Array
    violation: Array
    nu: PyTree = None
    normaliser: Array | None = None
    a: PyTree = None
    b: PyTree = None


@public
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve: a pytree of arrays, with leading axes for a batch.

    Attributes:
        x: The last accepted point, shaped like `x0`.
        fun: The objective at x.
        success: Whether feasibility and optimality were checked at x, and hold.
        status: A `Status` code; `message` puts it in words.
        steps: Steps taken; `method` says by what.
        optimality: The error in the first-order conditions; for a box, the projected gradient.
            With constraints it is at least the duality gap, relative to `fun` under large
            multipliers, and a hundredth of each min(slack, multiplier); for a tuner, just that min.
        violation: The largest violation of any constraint.
        evaluations: Evaluations of the objective, with or without its gradient.
        hessian_products: Hessian-vector products; a dense Hessian counts one a column. Those in
            the matrix-free interior method's linear solves are not counted.
        active_bounds: Like x: -1 where the lower bound is active, 1 for the upper, else 0.
        multipliers: See `Multipliers`.
        history: See `History`; None unless asked for.
        aux: With `has_aux`, what `fun` returns beside its value at x.
        residuals: Those of `least_squares` at x, in the form that they were returned in.
        covariance: If asked for, a matrix over the entries of `jax.tree.leaves(x)`. It is NaN
            unless the solve succeeded.
        standard_errors: The roots of its diagonal, like x. They are right even where a variance
            is too small for the dtype, and has been rounded up.
    """

    x: PyTree
    fun: Array
    success: Array
    status: Array
    steps: Array
    optimality: Array
    violation: Array
    evaluations: Array
    hessian_products: Array
    active_bounds: PyTree
    multipliers: Multipliers
    history: History | None
    # Results that were pickled without these fields take their defaults.
    aux: PyTree = dataclasses.field(default=None, kw_only=True)
    residuals: PyTree = dataclasses.field(default=None, kw_only=True)
    covariance: Array | None = dataclasses.field(default=None, kw_only=True)
    standard_errors: PyTree = dataclasses.field(default=None, kw_only=True)
    _kinks: Array | None = dataclasses.field(default=None, kw_only=True)  # bits of KINKS
    _remark: Array | None = dataclasses.field(default=None, kw_only=True)  # see `messages`
    _method: Array | None = dataclasses.field(default=None, kw_only=True)  # a place in METHODS
    _labels: Any = dataclasses.field(default=(), kw_only=True, metadata={"static": True})  # of x0

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line for each status with its count."""
        if np.ndim(self.status) == 0:
            return self._explain(Status(int(self.status)))
        return "\n".join(f"{n} {s.name}: {self._explain(s)}" for s, n in self._tally())

    @property
    def method(self) -> str:
        """What ran, in words."""
        place = 0 if self._method is None else np.max(np.asarray(self._method), initial=0)
        return list(METHODS.values())[place]

    def best(self) -> "Result":
        """Of a batch, the problem that succeeded with the least objective. It works under `jit`.

        If none succeeded, it is the one with the least violation, and keeps its status.

        >>> import jax.numpy as jnp, jaxht
        >>> starts = jnp.array([1.0, -1.0])
        >>> best = jaxht.minimize_batch(lambda x: (x**2 - 1) ** 2 + 0.1 * x, starts).best()
        >>> print(f"{best.x:.2f}")
        -1.01
        """
        shape = np.shape(self.status)
        if not shape:
            return self
        if not np.size(self.status):
            raise ValueError("best() needs a batch of at least one problem")
        numpy: Any = np if isinstance(self.status, np.ndarray) else jnp  # which may lack float64
        fun, violation = (
            numpy.where(v == v, v, np.inf).ravel() for v in (self.fun, self.violation)
        )
        failed = ~self.success.ravel()
        keys = fun, numpy.where(failed, violation, 0), failed
        keys = keys if numpy is np else jax.lax.stop_gradient(keys)
        place = numpy.unravel_index(numpy.lexsort(keys)[0], shape)

        def pick(leaf: Any) -> Any:
            if np.shape(leaf)[: len(shape)] != shape:  # a module's function, say
                return leaf
            return (jnp.asarray(leaf) if is_traced(place) else leaf)[place]

        best = jax.tree.map(pick, self)
        vars(best).update({name: v for name, v in vars(self).items() if name not in vars(best)})
        return best

    def _explain(self, status: Status) -> str:
        from jaxht._problem.messages import details  # which needs this module

        return " ".join([status.message, *details(self, status)])

    def _tally(self) -> list[tuple[Status, int]]:
        codes, counts = np.unique(self.status, return_counts=True)
        return [(Status(int(code)), int(n)) for code, n in zip(codes, counts, strict=True)]

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"{name}(x={self.x}, status={self.status})"
        if np.ndim(self.status) > 0:
            tally = ", ".join(f"{n} {status.name}" for status, n in self._tally())
            return f"{name}(shape={np.shape(self.status)}: {tally})"
        rows: dict[str, Any] = {
            "status": f"{Status(int(self.status)).name}: {self.message}",
            "x": jax.tree.map(_shown, self.x) if not is_traced(self.x) else self.x,
            "fun": self.fun,
            "steps": self.steps,
            "optimality": self.optimality,
            "violation": self.violation,
        }
        if self.standard_errors is not None and not is_traced((self.x, self.standard_errors)):
            from jaxht._problem.messages import estimates

            rows["x"] = f"\n{'':14}".join(estimates(self))
        return "\n".join([f"{name}(", *(f"  {k:>10}: {v}" for k, v in rows.items()), ")"])


def _shown(leaf: Any) -> Any:
    return np.asarray(leaf) if is_inexact(leaf) else leaf
