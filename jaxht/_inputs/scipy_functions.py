"""The functions of SciPy's call, each called back or compiled, as a problem for `minimize`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from jaxht._inputs.host.functions import Callback, HostFunction, generic_move
from jaxht._inputs.host.inverse_hessian import hessian_from_gradients, hessian_from_values
from jaxht._inputs.host.tracing import Trace, trace_of
from jaxht._inputs.scipy_constraints import Statement, statements
from jaxht._problem.box import Box

OFFSET = 1e3  # times both 1 and the move over which its slope doubles: so large an x is no scale


class Functions:
    """The objective and the constraints, as they are for NumPy and as a solve gets them."""

    def __init__(
        self, objective: Statement, constraints: Any, x0: np.ndarray, box: Box, least_steps: Any
    ) -> None:
        if not np.isfinite(x0).all():
            raise ValueError("x0 contains NaN or an infinity")
        self.x0, self.box, self._least_steps = np.clip(x0, *box), box, least_steps
        self.hosts: list[HostFunction] = []
        self.traces: dict[HostFunction, Trace] = {}
        self.objective = self._read(objective)
        if self.objective.size != 1:
            raise ValueError(f"fun must return one number, not {self.objective.size}")
        self.constraints = [
            one._replace(function=one.function and self._read(one), args=())
            for one in statements(constraints)
        ]

    def _read(self, given: Statement) -> HostFunction:
        host = HostFunction(given, self.x0, self.box, self._least_steps)
        self.hosts.append(host)
        if trace := trace_of(host, self.x0):
            self.traces[host] = trace
        return host

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.traces.get(self.objective, self.objective).jacobian(x)[0]

    def hessian(self, x: np.ndarray) -> np.ndarray:
        host = self.objective
        if host in self.traces or not host.differences:
            return hessian_from_gradients(self.gradient, x, self.box)
        value, _, parabolas = host.linearised(x)
        return hessian_from_values(host.evaluate, x, value, self.box, parabolas)

    @property
    def differenced(self) -> list[HostFunction]:
        return [host for host in self.hosts if host.differences and host not in self.traces]

    def drops_a_trace(self, x: np.ndarray, fun: Any) -> bool:
        """One that differs from its function at x, where the solve has the objective `fun`."""
        values = {h: fun if h is self.objective else trace(x) for h, trace in self.traces.items()}
        self.traces = {h: one for h, one in self.traces.items() if one.agrees_at(x, values[h])}
        return len(self.traces) < len(values)

    def find_origin(self) -> np.ndarray:
        """x0 where it is an offset, as a date is, and else zero.

        A solve takes a variable's size for its scale, and would step far beyond such a minimum.
        """
        x0, (lower, upper) = self.x0, self.box
        is_large = (abs(x0) > OFFSET) & (lower < upper)
        move, is_offset = np.where(is_large, generic_move(x0, self.box), 0), np.zeros_like(is_large)
        for host in self.hosts:
            if is_large.any() and host not in self.traces:
                here, there = host.jacobian(x0), host.jacobian(x0 + move)
                with np.errstate(all="ignore"):
                    is_offset |= np.any(abs((there - here) * x0) > OFFSET * abs(here * move), 0)
        return np.where(is_large & is_offset, x0, 0)

    def problem(self, origin: np.ndarray, call: Callable[..., Any]) -> dict[str, Any]:
        """The arguments of `minimize` for x − origin. `call` runs on the caller's thread."""

        def for_jax(host: HostFunction) -> Callable[[Any], Any]:
            if trace := self.traces.get(host):
                return lambda u: trace(origin.astype(u.dtype) + u).astype(u.dtype)
            return Callback(host, lambda u: np.clip(origin + u, *self.box), call)

        def constraint(one: Statement) -> Any:
            if one.function:
                return NonlinearConstraint(for_jax(one.function), *one.limits)
            shift = one.matrix @ origin if origin.any() else 0
            return LinearConstraint(one.matrix, *(side - shift for side in one.limits))

        has_bounds = np.isfinite(self.box).any()
        return {
            "fun": for_jax(self.objective),
            "bounds": Box(*(side - origin for side in self.box)) if has_bounds else None,
            "constraints": list(map(constraint, self.constraints)),
            "hessian": None if len(self.traces) == len(self.hosts) else "quasi_newton",
        }
