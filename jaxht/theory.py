"""The paper's theory as tools: convexity of the reduced loss, and the Lyapunov function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxht._calls.minimize import minimize
from jaxht._calls.reduction import Reduction
from jaxht._inputs.bounds import broadcast_box, read_bounds
from jaxht._inputs.checks import check_gamma, check_number
from jaxht._jax import trees
from jaxht._jax.trees import Layout, PyTree
from jaxht._problem.box import Box
from jaxht._problem.result import History, Result

__all__ = ["ConvexityReport", "check_convexity", "contains_minimiser", "lyapunov"]

_CLAIMS = (
    "L convex", "h linear", "h convex", "-inv(dh/dz) >= 0", "-inv(dh/dz) <= 0",
    "p convex", "p concave", "dL/dz >= 0", "dL/dz <= 0", "l convex",
)  # fmt: skip
_INVERSE_ROUNDING = 64  # in eps of an entry's row and column
_CONDITIONS = {
    "i": ("L convex", "h linear"),
    "ii": ("L convex", "dL/dz >= 0", "p convex"),
    "iii": ("L convex", "dL/dz <= 0", "p concave"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class ConvexityReport:
    """What sampling found. A witness refutes a claim; the lack of one proves nothing.

    Attributes:
        holds: For each claim, whether it held at every sample.
        witnesses: For each refuted claim, the x where it fails worst.
        smallest_eigenvalue: Of the reduced Hessian, over the samples.
        samples: The samples at which h = 0 could be solved; the others are left out.
        unsolved: The number left out.
    """

    holds: dict[str, bool]
    witnesses: dict[str, PyTree]
    smallest_eigenvalue: float
    samples: int
    unsolved: int

    @property
    def condition(self) -> str | None:
        """The first condition of Proposition II.1 that held: "i", "ii", "iii" or None."""
        met = (name for name, claims in _CONDITIONS.items() if all(self.holds[c] for c in claims))
        return next(met, None)

    def __repr__(self) -> str:
        lines = [
            f"{claim:>18}: " + ("not refuted" if held else f"fails at x = {self.witnesses[claim]}")
            for claim, held in self.holds.items()
        ]
        verdict = f"condition ({self.condition}) held" if self.condition else "no condition held"
        return "\n".join([
            *lines,
            f"Proposition II.1: {verdict}.",
            f"Smallest eigenvalue of the reduced Hessian: {self.smallest_eigenvalue:.3g}.",
            f"{self.samples} samples ({self.unsolved} more unsolved). "
            "Sampling can refute and cannot prove.",
        ])  # fmt: skip


def check_convexity(
    fun: Callable[..., Array],
    h: Callable[..., Any],
    x0: Any,
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    samples: int = 512,
    seed: int = 0,
    **reduction_options: Any,
) -> ConvexityReport:
    """Sample a box of θ and test the paper's Propositions II.1 and II.2 on l(θ) = L(θ, p(θ)).

    With several constraints the signs of ∂h/∂z do not settle the shape of p. For convex h it is
    convex where −(∂h/∂z)⁻¹ ≥ 0 in every entry, and concave where that is ≤ 0. The report tests this
    criterion, and also the curvature of p itself.

    Args:
        fun, h: The objective and the equalities, as functions of `(x, *args)`.
        x0: A point on the branch of h = 0 to examine.
        bounds: Finite `(lower, upper)` for θ, the independent variables.
        samples, seed: How many uniform samples to draw, and from which seed.
        **reduction_options: `independent`, `p`, `penalty` and `tol`, as for `Reduction`.

    >>> from jaxht import problems, theory
    >>> f, h = problems.circle_objective, problems.circle_constraint
    >>> theory.check_convexity(f, h, [0.0, 3.0], (-0.99, 0.99)).condition
    'ii'
    """
    check_number("samples", samples, lambda n: (n >= 1) & (n % 1 == 0), "1 or more")
    x0 = trees.read_floats(x0, "x0")
    reduction, layout = Reduction(h, x0, args, **reduction_options), Layout.of(x0)
    z, like = reduction.dependent, reduction.reduce(x0)
    lower, upper = broadcast_box(read_bounds(bounds, like), like)
    if not np.isfinite(upper - lower).all():
        raise ValueError("bounds must be finite, to be sampled")
    slack, widths = layout.eps**0.5, upper - lower

    def rows(x: Array) -> Array:
        return trees.flatten(h(layout.unflatten(x), *args), x.dtype)

    def penalised(x: Array) -> Array:
        weight = reduction_options.get("penalty", 0.0)
        return fun(layout.unflatten(x), *args) + weight * jnp.sum(rows(x) ** 2)

    def completed(theta: Array) -> Array:
        return layout.flatten(reduction.complete(theta, *args))

    def examine(theta: Array) -> dict[str, Array]:
        x, loss = completed(theta), reduction.wrap(fun)
        of_l, of_fun = jax.hessian(loss)(theta, *args), jax.hessian(penalised)(x)
        of_h, of_p = jax.hessian(rows)(x), jax.hessian(completed)(theta)[z]
        slope, jacobian, tangents = (
            jax.grad(penalised)(x),
            jax.jacrev(rows)(x),
            jax.jacfwd(completed)(theta),
        )
        response = -jnp.linalg.pinv(jacobian[:, z])
        # The sizes of the terms that each direction's curvature is made of, which may cancel.
        spans, moves = jnp.abs(tangents) @ widths, jnp.abs(tangents)
        per_span = jnp.where(spans > 0, 1 / spans, 0)
        for_h = jnp.abs(jacobian) * per_span[None, :]
        for_p = jnp.abs(response) @ jnp.einsum("ia,kij,ja->ka", moves, jnp.abs(of_h), moves)
        for_p += moves[z] / jnp.where(widths > 0, widths, 1)[None, :]
        for_l = jnp.einsum("ia,ij,ja->a", moves, jnp.abs(of_fun), moves) + jnp.abs(slope[z]) @ for_p
        of_h_least, of_minus_h = (_least_curvature(side * of_h, for_h) for side in (1, -1))
        return {
            "x": x,
            "smallest": jnp.linalg.eigvalsh(of_l)[0],
            "slope": slope[z],
            "response": response,
            "L convex": _least_curvature(of_fun, jnp.abs(slope) * per_span),
            "h linear": jnp.minimum(of_h_least, of_minus_h),
            "h convex": of_h_least,
            "p convex": _least_curvature(of_p, for_p),
            "p concave": _least_curvature(-of_p, for_p),
            "l convex": _least_curvature(of_l, for_l),
        }

    shape = (int(samples), like.size)
    thetas = jax.random.uniform(jax.random.key(seed), shape, like.dtype, lower[None], upper[None])
    found = jax.device_get(jax.jit(jax.vmap(examine))(thetas))
    xs, smallest = found["x"], found["smallest"]
    solved = np.isfinite(xs).all(axis=1) & np.isfinite(smallest)
    if not solved.any():
        raise ValueError("bounds hold no sample at which h = 0 could be solved from x0")
    found = {name: values[solved] for name, values in found.items()}
    for name, entries in (("-inv(dh/dz)", found["response"]), ("dL/dz", found["slope"])):
        shares = _as_shares(entries, layout.eps).reshape(len(entries), -1)
        found |= {f"{name} >= 0": shares.min(axis=1), f"{name} <= 0": -shares.max(axis=1)}
    by_claim = {claim: found[claim] + slack for claim in _CLAIMS}
    holds = {claim: bool(np.all(m >= 0)) for claim, m in by_claim.items()}
    witnesses = {
        claim: layout.unflatten(xs[solved][np.argmin(m)])
        for claim, m in by_claim.items()
        if not holds[claim]
    }
    return ConvexityReport(
        holds, witnesses, float(smallest[solved].min()), int(solved.sum()), int((~solved).sum())
    )


def _least_curvature(hessians: Array, term_sizes: Array) -> Array:
    """The least eigenvalue, with each direction scaled by its own curvature and terms."""
    sizes = jnp.abs(jnp.diagonal(hessians, axis1=-2, axis2=-1)) + term_sizes
    own = jnp.where(sizes > 0, sizes, jnp.max(jnp.abs(hessians), axis=-1))
    scales = jnp.where(own > 0, own, 1) ** -0.5
    return jnp.min(jnp.linalg.eigvalsh(scales[..., :, None] * hessians * scales[..., None, :]))


def _as_shares(entries: np.ndarray, eps: float) -> np.ndarray:
    """Each entry over its largest size in any sample. Zeros of an inverse are only nearly zero."""
    sizes = np.abs(entries).max(axis=0)
    if sizes.ndim == 2:
        rounding = np.minimum(sizes.max(axis=0, keepdims=True), sizes.max(axis=1, keepdims=True))
        sizes = sizes + _INVERSE_ROUNDING * eps**0.5 * rounding
    return entries / np.where(sizes > 0, sizes, 1)


def contains_minimiser(
    fun: Callable[..., Array], x0: Any, bounds: Any, *, args: tuple[Any, ...] = ()
) -> tuple[bool | None, Result]:
    """Whether the box holds an unconstrained minimiser of a convex `fun`, and the solve.

    This replaces the paper's Proposition III.1, which fails beyond one dimension. A convex function
    has a minimiser in the box exactly when its gradient vanishes at its minimum over the box. The
    answer holds to the solver's tolerance; it is None if the solve failed. For other functions,
    True means a stationary point and False proves nothing.

    >>> from jaxht import theory
    >>> theory.contains_minimiser(lambda x: x @ x, [1.5, 0.5], ([1, -1], [2, 1]))[0]
    False
    """
    result = minimize(fun, x0, args, bounds)
    if not result.success:
        return None, result
    # Each bound's force is judged against how much that variable's own gradient changes in the box.
    layout = Layout.of(result.x)
    box = Box(*map(layout.flatten, broadcast_box(read_bounds(bounds, result.x), result.x)))
    x, start = layout.flatten(result.x), layout.flatten(trees.read_floats(x0, "x0"))
    gradient = jax.grad(lambda v: fun(layout.unflatten(v), *args))
    width, sizes = box.upper - box.lower, jnp.maximum(jnp.abs(x), jnp.abs(box.clip(start)))
    lengths = jnp.where(sizes > 0, jnp.minimum(sizes, width), jnp.minimum(width, 1))
    inward = -layout.flatten(result.active_bounds) * lengths * layout.eps**0.25
    change = jnp.abs(gradient(box.clip(x + inward)) - gradient(x)) / layout.eps**0.25
    forces = jnp.abs(layout.flatten(result.multipliers.bounds))
    return bool(jnp.all(forces <= layout.eps**0.5 * trees.finite_or_zero(change))), result


def lyapunov(history: History, optimum: PyTree, gamma: ArrayLike) -> Array:
    """The paper's V = (‖ν − θ*‖² + ‖ν − θ‖²)/γ at each row of a tuner's history.

    >>> import jaxht
    >>> from jaxht import theory
    >>> result = jaxht.minimize(
    ...     lambda x: x**2, 1.0, method="high_order_tuner", gamma=0.1, beta=0.9, history=5
    ... )
    >>> values = theory.lyapunov(result.history, 0.0, 0.1)
    >>> bool((values[1:] < values[:-1]).all())
    True
    """
    check_gamma(gamma)
    if history is None or history.nu is None:
        raise ValueError("history must come from a tuner run with history=True")
    leading = history.fun.ndim

    def squares(theta: Array, nu: Array, best: Any) -> Array:
        best = jnp.broadcast_to(jnp.asarray(best, nu.dtype), nu.shape)
        return jnp.sum((nu - best) ** 2 + (nu - theta) ** 2, axis=tuple(range(leading, nu.ndim)))

    parts = jax.tree.leaves(jax.tree.map(squares, history.x, history.nu, optimum))
    return jnp.sum(jnp.stack(parts), axis=0) / gamma
