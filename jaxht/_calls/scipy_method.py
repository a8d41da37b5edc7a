"""`scipy_method`: jaxht behind SciPy's own call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._calls.minimize import minimize
from jaxht._inputs.host_functions import HostFunction
from jaxht._jax import modes, trees
from jaxht._jax.primitives import enable_x64
from jaxht._problem.box import Box
from jaxht._problem.result import Result, Status

STOPPED_BY_CALLBACK = 99  # SciPy's status for it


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

    Functions that JAX can trace are compiled and differentiated. Others are called back with NumPy
    arrays, and get quasi-Newton curvature from their `jac`, or from differences inside the bounds.
    `hess` and `hessp` are not used. The solve is in float64 whatever JAX's setting.

    Options:
        maxiter, maxfun, maxfev: Limits on the steps and on the evaluations of `fun`.
        tol, gtol: `minimize`'s `tol`. If rounding puts it out of reach, the default one counts.
        eps, finite_diff_rel_step: The least step of a difference, for a noisy function.
        disp, verbose, return_all: As in SciPy.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`,
        `njev`, `maxcv`, `optimality` and, as for "trust-constr", the multipliers `v`.

    >>> import jaxht
    >>> from scipy.optimize import minimize, rosen
    >>> found = minimize(rosen, [0.0, 0.0], method=jaxht.scipy_method, bounds=[(0, 0.5), (0, 1)])
    >>> found.success, found.x.round(4).tolist()
    (True, [0.5, 0.25])
    """
    from jaxht._inputs import scipy_call  # importing scipy.optimize takes a third of a second

    with enable_x64(True):
        x0 = np.array(x0, np.float64, ndmin=1)
        given, box = scipy_call.ScipyOptions.read(options), scipy_call.read_box(bounds, x0)
        functions = scipy_call.Functions(x0, box, given)
        objective = functions.objective(fun, jac, args if isinstance(args, tuple) else (args,))
        stated = functions.constraints(constraints)
        watch = None if callback is None else scipy_call.read_callback(callback)
        solve = _Solve(objective, functions, given, watch, x0)
        start = x0.astype(np.float32 if functions.is_single else np.float64)
        problem = {"bounds": None if bounds is None else Box(*box), "constraints": stated}
        result = solve.run(start, given.tol, **problem)
        if given.tol is not None and result.status == Status.STALLED:
            result = solve.run(result, None, **problem)
        return solve.finished(result)


class _Solve:
    """One call, which may take two runs of `minimize`."""

    def __init__(self, objective: Any, functions: Any, options: Any, watch: Any, x0: Any) -> None:
        self.objective, self.functions, self.options, self.watch = (
            objective,
            functions,
            options,
            watch,
        )
        self.host = objective if isinstance(objective, HostFunction) else None
        self.steps = self.evaluations = 0  # of earlier runs
        self.path, self.is_exhausted = [x0], False

    def run(self, start: Any, tol: Any, **problem: Any) -> Result:
        options, most = self.options, self.options.max_steps
        if isinstance(start, Result):
            self.steps, self.evaluations = int(start.steps), int(start.evaluations)
        # NumPy functions share one program, whose pace says nothing of this one's.
        is_watched = self.functions.on_host or self.watch or options.return_all
        result = minimize(
            self.objective if self.host else self._with_gradient,
            start,
            tol=tol,
            max_steps=None if most is None else most - self.steps,
            has_aux=not self.host,
            verbose=options.verbose,
            hessian="quasi_newton" if self.functions.on_host else None,
            callback=self._after_step if is_watched or options.max_evaluations < np.inf else None,
            **problem,
        )
        if self.functions.failures:
            raise self.functions.failures[0]
        return result

    def _with_gradient(self, x: Any) -> tuple[Any, Any]:
        def value(at: Any) -> Any:
            return trees.flatten(self.objective(at), x.dtype)

        differentiate = jax.jacrev if modes.has_reverse_mode(value, x) else jax.jacfwd
        return value(x), jnp.ravel(differentiate(value)(x))

    def _after_step(self, result: Result) -> None:
        if self.functions.failures:
            raise StopIteration
        found = self._converted(result)
        self.path.append(found.x.copy())
        if self.watch:
            self.watch(found)
        self.is_exhausted = found.nfev >= self.options.max_evaluations
        if self.is_exhausted:
            raise StopIteration

    def _converted(self, result: Result) -> Any:
        from scipy.optimize import OptimizeResult

        evaluations, host = self.evaluations + int(result.evaluations), self.host
        return OptimizeResult(
            x=np.array(result.x, np.float64),
            fun=float(result.fun),
            nit=self.steps + int(result.steps),
            nfev=host.calls if host else evaluations,
            njev=host.jacobians if host else evaluations,
            maxcv=float(result.violation),
            constr_violation=float(result.violation),
            optimality=float(result.optimality),
        )

    def finished(self, result: Result) -> Any:
        status, message = int(result.status), result.message
        if status == Status.INTERRUPTED and self.is_exhausted:
            status, message = Status.MAX_STEPS.value, "The evaluations allowed ran out."
        elif status == Status.INTERRUPTED:
            status, message = STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
        x = np.array(result.x, np.float64)
        gradient = np.array(self.host.jacobian(x)[0] if self.host else result.aux, np.float64)
        multipliers = [
            -np.array(0 if y is None else y, np.float64, ndmin=1)
            for y in result.multipliers.constraints or []
        ]
        found = self._converted(result)
        found.update(
            success=bool(result.success),
            status=status,
            message=message,
            jac=gradient,
            v=multipliers,
        )
        if self.options.return_all:
            found.allvecs = self.path
        return found
