"""The runs of `minimize` behind one call of SciPy's, and its `OptimizeResult`."""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult

from jaxht._calls.minimize import minimize
from jaxht._inputs.host import accuracy
from jaxht._inputs.host import inverse_hessian as curvature
from jaxht._inputs.host.callers_thread import CallersThread
from jaxht._inputs.scipy_call import ScipyOptions
from jaxht._inputs.scipy_functions import Functions
from jaxht._jax.primitives import enable_x64
from jaxht._problem.result import Result, Status

STOPPED_BY_CALLBACK = 99  # SciPy's status for it
NEGLIGIBLE = 1e-5  # of what the solve has gained: about the change over a smoothing step


class ScipySolve:
    """`minimize` runs on a thread of its own, and all else on the caller's."""

    def __init__(self, functions: Functions, options: ScipyOptions, watch: Any) -> None:
        self._functions, self._options, self._watch = functions, options, watch
        self._first_value = self._value = functions.objective.value(functions.x0).item()
        functions.objective.most_calls = options.max_evaluations
        self._origin = functions.find_origin()
        self._is_single = any(host.is_single for host in functions.hosts)
        self._steps = self._evaluations = 0  # the second only of a compiled objective
        self._path = collections.deque([functions.x0], None if options.return_all else 1)
        self._points: collections.deque[Any] = collections.deque(maxlen=curvature.MEMORY + 1)
        self._stop: tuple[int, str] | None = None
        self._remember(functions.x0)

    def solve(self) -> OptimizeResult:
        result = self._run(None)
        if result.status in (Status.SUCCESS, Status.STALLED):
            result = self._confirmed(result)
        if result.status == Status.STALLED and not self._is_single and self._is_noise(result):
            self._is_single = True  # for float32's tolerances, and its longer probes of curvature
            stalled, result = result, self._run(result)
            is_better = stalled.fun <= result.fun and stalled.violation <= result.violation
            if result.success and is_better:
                result = _with_verdict(stalled, result)
        host, is_free = self._functions.objective, not self._functions.constraints
        is_doubted = result.success and is_free and host in self._functions.differenced
        if is_doubted and accuracy.is_on_a_ledge(host, self._x(result), self._first_value):
            self._stop = Status.STALLED.value, "fun is flat around x, but lower elsewhere."
        return self._finished(result)

    def _confirmed(self, first: Result) -> Result:
        """The solve goes on if steps that are chosen at its end give other slopes."""
        functions, x = self._functions, self._x(first)
        negligible = NEGLIGIBLE * abs(self._first_value - first.fun)
        if functions.objective in functions.differenced:
            parabolas = functions.objective.linearised(x).parabolas
            negligible = min(negligible, sum(parabola.signal.item() for parabola in parabolas))
        if not accuracy.corrects_slopes(functions.differenced, x):
            return first
        result = self._run(first)
        # No slope vanishes at a kink. There, success stands if nothing much lower is to be had.
        has_stalled = result.status == Status.STALLED
        if first.success and has_stalled and first.fun - result.fun <= negligible:
            return _with_verdict(result, first)
        return result

    def _is_noise(self, result: Result) -> bool:
        """Whether noise can account for what is left of the gradient, or blurs a constraint."""
        functions, x = self._functions, self._x(result)
        hosts = functions.objective, *(one.function for one in functions.constraints)
        pairs = zip(hosts, [np.ones(1), *_multipliers(result)], strict=True)
        weights = {host: y for host, y in pairs if host in functions.differenced}
        error = sum(accuracy.slope_error(host, x, y) for host, y in weights.items())
        is_blurred = (accuracy.is_blurred(host, x) for host in weights if host is not hosts[0])
        return bool(result.optimality <= np.max(error)) or any(is_blurred)

    def _run(self, earlier: Result | None) -> Result:
        """If the user's tolerance is out of reach, the default one counts."""
        result = self._run_soundly(earlier, self._options.tol)
        is_out_of_reach = self._options.tol is not None and result.status == Status.STALLED
        return self._run_soundly(result, None) if is_out_of_reach else result

    def _run_soundly(self, earlier: Result | None, tol: Any) -> Result:
        """It starts again from the last sound iterate whenever a trace proves wrong."""
        while True:
            traces, result = len(self._functions.traces), self._run_once(earlier, tol)
            self._functions.drops_a_trace(self._x(result), result.fun)
            if result.status == Status.NON_FINITE:  # JAX's gradient of a `where` may be NaN
                self._functions.traces.clear()
            if len(self._functions.traces) == traces:
                return result
            earlier = None

    def _run_once(self, earlier: Result | None, tol: Any) -> Result:
        caller, most = CallersThread(), self._options.max_steps
        problem = self._functions.problem(self._origin, caller.call)
        problem["max_steps"] = None if most is None else most - self._steps
        problem["verbose"] = self._options.verbose
        x = self._path[-1] - self._origin if earlier is None else earlier.x
        start: Any = np.asarray(x, np.float32 if self._is_single else np.float64)
        if earlier is not None:
            start = dataclasses.replace(earlier, x=start)
        # A trace's derivative rules must be traced in the precision that it was.
        is_wide = not self._is_single or jnp.result_type(float) == np.float64

        def after_step(result: Result) -> None:
            if caller.call(lambda: self._ends_at(result)):
                raise StopIteration

        def run() -> Result:
            with enable_x64(is_wide):
                return jax.device_get(minimize(x0=start, tol=tol, callback=after_step, **problem))

        result = caller.serve(run)
        self._evaluations += self._compiled_evaluations(result)
        return result

    def _compiled_evaluations(self, result: Result) -> int:
        return int(result.evaluations) if self._functions.objective in self._functions.traces else 0

    def _x(self, result: Result) -> np.ndarray:
        return np.clip(self._origin + np.asarray(result.x), *self._functions.box)

    def _remember(self, x: np.ndarray) -> None:
        if not self._functions.constraints:
            self._points.append((x, self._functions.gradient(x)))

    def _ends_at(self, result: Result) -> bool:
        """After each step, on the caller's thread."""
        x = self._x(result)
        if self._stop or self._functions.drops_a_trace(x, result.fun):
            return True
        self._steps += 1
        self._path.append(x)
        self._value = float(result.fun)
        self._remember(x)
        found = self._converted(result, self._compiled_evaluations(result))
        try:
            if self._watch:
                self._watch(found)
        except StopIteration:
            self._stop = STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
        self._functions.objective.is_spent |= found.nfev >= self._options.max_evaluations
        return self._stop is not None or self._functions.objective.is_spent

    def _converted(self, result: Result, evaluations: int = 0) -> OptimizeResult:
        """`evaluations` are those of a run that has not ended."""
        errors = {"optimality": float(result.optimality), "maxcv": float(result.violation)}
        errors["constr_violation"] = errors["maxcv"]
        counts = self._counts(evaluations)
        return OptimizeResult(x=self._x(result), fun=float(result.fun), **counts, **errors)

    def _counts(self, evaluations: int = 0) -> dict[str, int]:
        host, more = self._functions.objective, self._evaluations + evaluations
        return {"nit": self._steps, "nfev": host.calls + more, "njev": host.jacobians + more}

    def _finished(self, result: Result) -> OptimizeResult:
        functions, found = self._functions, self._converted(result)
        status, message = self._stop or (int(result.status), result.message)
        if functions.objective.is_spent and not self._stop:
            status, message = Status.MAX_STEPS.value, "The evaluations allowed ran out."
            found.update(x=self._path[-1], fun=self._value)
        x, success = found.x, status == Status.SUCCESS
        is_kept = functions.objective.is_spent and self._points  # it may be out of reach now
        found.jac = (self._points[-1][1] if is_kept else functions.gradient(x)).copy()
        if not functions.constraints:
            is_measured = success and x.size <= curvature.MEASURED_AT_MOST
            hessian = functions.hessian(x) if is_measured else None
            found.hess_inv = curvature.inverse_hessian(hessian, self._points, x.size)
        if self._options.return_all:
            found.allvecs = list(self._path)
        found.update(self._counts(), success=success, status=status, message=message)
        found.v = _multipliers(result)
        return found


def _with_verdict(lower: Result, success: Result) -> Result:
    """A stalled run has come lower than one that succeeded, but by too little to matter."""
    return dataclasses.replace(lower, status=success.status, success=success.success)


def _multipliers(result: Result) -> list[np.ndarray]:
    """With the sign of "trust-constr"."""
    given = result.multipliers.constraints or []
    return [-np.array(0 if y is None else y, np.float64, ndmin=1) for y in given]
