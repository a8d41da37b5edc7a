"""`least_squares`: fits, by the same solver."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxht._calls.solve_one import solve_one
from jaxht._problem.result import Result


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    method: str | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    covariance: bool = False,
    **options: Any,
) -> Result:
    """Minimise half the sum of squares of `residuals(x, *args)`, under `minimize`'s constraints.

    It takes Gauss–Newton steps with Levenberg–Marquardt damping, and needs only first derivatives,
    in forward or in reverse mode. For many fits, give `minimize_batch` a `loss`.

    Args:
        residuals: Returns any pytree of arrays; `result.residuals` is that at the solution.
        x0, args, bounds, eq, ineq, method, tol, max_steps, options: As for `minimize`. With a
            `method` or a `hessian`, the sum is minimised as any other objective would be.
        loss: As in SciPy: "linear", or "soft_l1", "huber", "cauchy" or "arctan" for outliers.
        f_scale: The size of residual from which a robust loss gives way.
        covariance: Whether to add `covariance` and `standard_errors`. They are scaled by the
            variance of the residuals. A parameter that the data cannot settle gets an infinite
            error, and one that is held on a bound gets zero.

    >>> import jax.numpy as jnp, jaxht
    >>> t, seen = jnp.arange(5.0), jnp.array([3.1, 1.7, 1.2, 0.6, 0.4])
    >>> fit = jaxht.least_squares(
    ...     lambda p: p["size"] * jnp.exp(-p["rate"] * t) - seen,
    ...     {"size": 1.0, "rate": 1.0},
    ...     bounds=(0, None),
    ...     covariance=True,
    ... )
    >>> print(f"{fit.x['rate']:.2f} ± {fit.standard_errors['rate']:.2f}")
    0.52 ± 0.03
    """
    if loss is None:
        raise ValueError("loss must be a name such as 'linear', not None")
    given = residuals, x0, args, bounds, eq, ineq, method, tol, max_steps
    return solve_one(*given, loss=loss, f_scale=f_scale, covariance=covariance, **options)
