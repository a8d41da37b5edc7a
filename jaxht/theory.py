"""The paper's theory as tools: convexity of the reduced loss, and the Lyapunov function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxht._calls.bounds import broadcast_box, read_bounds
from jaxht._calls.checks import check_gamma, check_number
from jaxht._calls.minimize import minimize
from jaxht._calls.reduction import Reduction
from jaxht._jax import trees
from jaxht._jax.trees import Layout, PyTree
from jaxht._problem.box import Box
from jaxht._problem.result import History, Result

__all__ = ["ConvexityReport", "check_convexity", "contains_minimiser", "lyapunov"]

_CLAIMS = (
    "L convex", "h linear", "h convex", "-inv(dh/dz) >= 0", "-inv(dh/dz) <= 0",
    "p convex", "p concave", "dL/dz >= 0", "dL/dz <= 0", "l convex",
)  # fmt: skip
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
    slack = layout.eps**0.5

    def rows(x: Array) -> Array:
        return trees.flatten(h(layout.unflatten(x), *args), x.dtype)

    def penalised(x: Array) -> Array:
        weight = reduction_options.get("penalty", 0.0)
        return fun(layout.unflatten(x), *args) + weight * jnp.sum(rows(x) ** 2)

    def completed(theta: Array) -> Array:
        return layout.flatten(reduction.complete(theta, *args))

    def least(values: Array) -> Array:
        """Negative only where some value is negative by more than rounding."""
        return jnp.min(values) + slack * trees.max_abs(values) + 64 * layout.eps

    def examine(theta: Array) -> tuple[Array, Array, dict[str, Array]]:
        x = completed(theta)
        reduced = jnp.linalg.eigvalsh(jax.hessian(reduction.wrap(fun))(theta, *args))
        of_h = jnp.linalg.eigvalsh(jax.hessian(rows)(x))
        of_p = jnp.linalg.eigvalsh(jax.hessian(completed)(theta)[z])
        slope, response = jax.grad(penalised)(x)[z], -jnp.linalg.pinv(jax.jacrev(rows)(x)[:, z])
        margins = [
            least(jnp.linalg.eigvalsh(jax.hessian(penalised)(x))),
            jnp.minimum(least(of_h), least(-of_h)),
            *(least(v) for v in (of_h, response, -response, of_p, -of_p, slope, -slope, reduced)),
        ]
        return x, reduced[0], dict(zip(_CLAIMS, margins, strict=True))

    shape = (int(samples), like.size)
    thetas = jax.random.uniform(jax.random.key(seed), shape, like.dtype, lower[None], upper[None])
    xs, smallest, margins = jax.device_get(jax.jit(jax.vmap(examine))(thetas))
    solved = np.isfinite(xs).all(axis=1) & np.isfinite(smallest)
    if not solved.any():
        raise ValueError("bounds hold no sample at which h = 0 could be solved from x0")
    by_claim = {claim: margins[claim][solved] for claim in _CLAIMS}
    holds = {claim: bool(np.all(m >= 0)) for claim, m in by_claim.items()}
    witnesses = {
        claim: layout.unflatten(xs[solved][np.argmin(m)])
        for claim, m in by_claim.items()
        if not holds[claim]
    }
    return ConvexityReport(
        holds, witnesses, float(smallest[solved].min()), int(solved.sum()), int((~solved).sum())
    )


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
    # Judged against the gradient nearby, so that the answer does not depend on the loss's scale.
    layout = Layout.of(result.x)
    box = Box(*map(layout.flatten, broadcast_box(read_bounds(bounds, result.x), result.x)))
    x, gradient = layout.flatten(result.x), jax.grad(lambda v: fun(layout.unflatten(v), *args))
    unit = jnp.maximum(jnp.abs(x), 1)
    size = max(
        trees.max_abs(trees.finite_or_zero(gradient(box.clip(x + s * unit)))) for s in (-1, 1)
    )
    force = trees.max_abs(layout.flatten(result.multipliers.bounds))
    return bool(force <= 10 * layout.eps**0.5 * jnp.minimum(size, 1)), result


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
