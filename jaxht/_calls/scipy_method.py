"""`scipy_method`: jaxht behind SciPy's own call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxht._inputs import checks
from jaxht._inputs.scipy_constraints import Statement


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`, and change nothing else.

    Functions are called as SciPy calls them: with float64 NumPy arrays, on your thread and under
    your JAX settings. A `jac` is trusted. Without one, a function that returns JAX arrays and keeps
    no state is compiled and differentiated, and any other gets differences inside the bounds, with
    steps to suit its noise and curvature. `hess` and `hessp` are not used.

    Options:
        maxiter, maxfun, maxfev: Limits on the steps and on the evaluations of `fun`.
        tol, gtol: `minimize`'s `tol`. If rounding puts it out of reach, the default one counts.
        eps, finite_diff_rel_step: The least step of a difference, until the end is checked.
        disp, verbose, return_all: As in SciPy.

    The first few calls, which examine `fun`, do not count, and a compiled `fun` finishes its step.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`,
        `njev`, `maxcv`, `optimality` and, as for "trust-constr", the multipliers `v`. Without
        constraints it has `hess_inv` too: an array up to 500 variables and an operator beyond.
        Both take `@`, `np.diag`, an index and `.todense()`.

    >>> import jaxht
    >>> from scipy.optimize import minimize, rosen
    >>> found = minimize(rosen, [0.0, 0.0], method=jaxht.scipy_method, bounds=[(0, 0.5), (0, 1)])
    >>> found.success, found.x.round(4).tolist()
    (True, [0.5, 0.25])
    """
    # Importing scipy.optimize takes a third of a second.
    from jaxht._calls.scipy_solve import ScipySolve
    from jaxht._inputs import scipy_call
    from jaxht._inputs.scipy_functions import Functions

    x0 = np.array(x0, np.float64, ndmin=1)
    given, box = scipy_call.ScipyOptions.read(options), scipy_call.read_box(bounds, x0)
    watch = None if callback is None else scipy_call.read_callback(callback)
    checks.named("fun", fun)
    if jac is True:  # which SciPy's call has already split
        fun, jac = (lambda *inputs, k=k, pair=fun: pair(*inputs)[k] for k in (0, 1))
    objective = Statement("fun", (), fun, args if isinstance(args, tuple) else (args,), jac=jac)
    functions = Functions(objective, constraints, x0, box, lambda x: given.least_steps(x0, x))
    return ScipySolve(functions, given, watch).solve()
