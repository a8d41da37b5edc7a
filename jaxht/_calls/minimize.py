"""`minimize`: the compiled solver."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import chex
from jax.typing import ArrayLike

from jaxht._calls.solve_one import solve_one
from jaxht._inputs.arguments import refuse_scipy_keywords
from jaxht._problem.result import Result

Solve = TypeVar("Solve", bound=Callable[..., Result])


def _refusing_scipy_keywords(solve: Solve) -> Solve:
    @functools.wraps(solve)
    def call(*args: Any, **keywords: Any) -> Result:
        refuse_scipy_keywords(keywords)
        return solve(*args, **keywords)

    return cast(Solve, call)


@_refusing_scipy_keywords
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    method: str | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    gamma: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    normaliser: Any = None,
    gain: str = "coordinate",
    nu0: chex.ArrayTree | None = None,
    feasibility_tol: ArrayLike | None = None,
    history: bool | int = False,
    constraints: Any = (),
    has_aux: bool = False,
    verbose: bool = False,
    hessian: str | None = None,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    covariance: bool = False,
    smoothing: ArrayLike | None = None,
) -> Result:
    """Minimise `fun(x, *args)` within `bounds`, with `eq(x, *args) = 0` and `ineq(x, *args) >= 0`.

    Nothing is evaluated outside the bounds, and from the first feasible point on every accepted
    iterate is feasible. It works under `jit` and `vmap`. The solution is differentiable in `args`,
    the bounds and closed-over values; a failed solve has NaN derivatives, unless it is masked.

    Args:
        fun: The objective, which returns one number.
        x0: The start, any pytree of floats; it is clipped to the bounds. In an Equinox or Flax NNX
            module, leaves that are not floats stay fixed, and are None in the result's other
            fields. An earlier `Result` gives a warm start from its point and multipliers.
        args: Extra arguments. The functions are traced at each call, and the solver is compiled
            again only if they have changed in more than their arrays and floats.
        bounds: `(lower, upper)`, each None, a scalar or a pytree like `x0`, whose dicts may leave
            keys out; a `scipy.optimize.Bounds`; or (min, max) pairs, unless there are two. pandas
            objects, here and in `args`, are put in the order of the labels of `x0`.
        eq, ineq: Constraints, which return any pytree of arrays.
        method: None for our Newton methods, "accelerated_tuner" for gradients only, or
            "high_order_tuner" for the paper's algorithms.
        tol: The largest `optimality` that counts as success. Success also needs a relative error
            that no change of units affects: `tol` again, up to 1e-3. By default both are 1e-8, or
            1e-5 in float32, or as near to that as rounding allows.
        max_steps: By default 10,000, or 1,000 for the default method with `eq` or `ineq`.
        gamma, beta, normaliser, gain, nu0: For "high_order_tuner" only; see `high_order_tuner`.
            A function given as `normaliser` takes `(x, *args)`.
        feasibility_tol: The largest `violation` that counts as feasible. A constraint whose terms
            are smaller than 1 is held to that share of them. By default 1e-8, or 1e-4 in float32,
            or as near to that as rounding allows.
        history: True to keep every step, or the number of rows to keep from the start; up to 8 GiB.
        constraints: SciPy's: a dict, a `LinearConstraint`, a `NonlinearConstraint` or an iterable
            of them, beside `eq` and `ineq`. They do not get `args`, and their `jac` is ignored.
        has_aux: Whether `fun` returns `(value, aux)`. `result.aux` is then that at `result.x`.
        verbose: Whether to print the method and each step. A batch prints only a summary.
        hessian: "exact", or "quasi_newton" for a BFGS model that takes only gradients. None picks
            that if there is no second derivative or it would be costly; see `result.method`.
        callback: Gets the `Result` so far after each step, and may raise `StopIteration`. Under
            a transformation it can only watch.
        max_seconds: A limit on the solve, without its compilation; not under a transformation.
            Like `StopIteration`, it returns the last iterate as `Status.INTERRUPTED`. Ctrl-C
            raises `KeyboardInterrupt`, whose `.result` has the same.
        covariance: Whether to add `covariance` and `standard_errors`: the inverse Hessian of the
            Lagrangian along the active constraints, as is right for a negative log-likelihood.
        smoothing: A μ in the objective's units. The solve then ends on the central path, where
            each gap to a bound or in `ineq`, times its multiplier, is μ. That point is strictly
            inside, and moves smoothly with the data even where the solution sits on a vertex.

    >>> import jax.numpy as jnp, jaxht
    >>> result = jaxht.minimize(
    ...     lambda x: jnp.sum((x - jnp.array([1.0, 0.5, -1.0])) ** 2),
    ...     jnp.zeros(3),
    ...     bounds=(0.0, None),
    ...     eq=lambda x: jnp.sum(x) - 1,
    ... )
    >>> bool(result.success), [round(float(share), 3) for share in result.x]
    (True, [0.75, 0.25, 0.0])
    """
    return solve_one(**locals())
