"""Reading what `scipy.optimize.minimize` hands to a custom method."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from jaxht._inputs import checks
from jaxht._inputs.bounds import broadcast_box, read_bounds, split_bounds
from jaxht._inputs.host_functions import HostFunction, generic_point
from jaxht._jax import jaxprs, modes
from jaxht._problem.box import Box

# Options of SciPy's methods that have no counterpart here. A small change is never success.
_WITHOUT_EFFECT = frozenset([
    "ftol", "xtol", "xrtol", "fatol", "xatol", "barrier_tol", "catol", "norm", "c1", "c2",
    "maxcor", "maxls", "workers", "sparse_jacobian", "initial_tr_radius", "initial_constr_penalty",
    "initial_barrier_parameter", "initial_barrier_tolerance", "factorization_method", "hess_inv0",
    "adaptive", "rhobeg",
])  # fmt: skip
AGREEMENT = 1e-9  # of a traced value and NumPy's, which differ only in the order of their sums
_CALLBACKS = frozenset(["pure_callback", "io_callback"])


class ScipyOptions(NamedTuple):
    tol: Any
    max_steps: Any
    max_evaluations: float
    least_steps: tuple[Any, Any]  # of differences: absolute and relative
    verbose: bool
    return_all: bool

    @classmethod
    def read(cls, given: dict[str, Any]) -> "ScipyOptions":
        given = {name: value for name, value in given.items() if value is not None}
        tol = given.pop("tol", None)
        is_loud = given.pop("disp", 0), given.pop("verbose", 0), given.pop("iprint", 0) > 1
        options = cls(
            tol=given.pop("gtol", tol),
            max_steps=given.pop("maxiter", None),
            max_evaluations=min(given.pop("maxfun", np.inf), given.pop("maxfev", np.inf)),
            least_steps=(given.pop("eps", 0.0), given.pop("finite_diff_rel_step", 0.0)),
            verbose=any(is_loud),
            return_all=bool(given.pop("return_all", False)),
        )
        if options.max_steps is not None:
            checks.check_number("maxiter", options.max_steps, lambda n: n >= 0, "zero or more")
            options = options._replace(max_steps=int(min(options.max_steps, 2**31 - 1)))
        if unknown := ", ".join(sorted(set(given) - _WITHOUT_EFFECT)):
            category = scipy.optimize.OptimizeWarning
            warnings.warn(f"Unknown solver options: {unknown}", category, stacklevel=4)
        return options


def read_box(bounds: Any, x0: np.ndarray) -> Box:
    """A sequence always holds pairs here, even two."""
    is_pairs = isinstance(bounds, Iterable) and not hasattr(bounds, "lb")
    pairs = list(np.asarray(bounds) if hasattr(bounds, "ndim") else bounds) if is_pairs else []
    sides = split_bounds(iter(pairs) if pairs else None if is_pairs else bounds)
    return Box(*map(np.asarray, broadcast_box(read_bounds(sides, x0), x0)))


class Functions:
    """Makes each function one that JAX can differentiate: as it is, or through a callback."""

    def __init__(self, x0: np.ndarray, box: Box, options: ScipyOptions) -> None:
        self._x0, self._box, self._options = np.clip(x0, *box), box, options
        self.failures: list[BaseException] = []
        self.on_host: list[HostFunction] = []
        self.is_single = False

    def objective(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
        if type(fun).__name__ == "MemoizeJac":
            both = fun.fun  # SciPy's wrapper for jac=True would keep a tracer
            return self._read("fun", fun, jac, args, lambda x: both(x, *args)[0])
        if jac is True:
            value, gradient = (lambda *given, k=k: fun(*given)[k] for k in (0, 1))
            return self._read("fun", value, gradient, args)
        return self._read("fun", fun, jac, args)

    def constraints(self, given: Any) -> list[Any]:
        if given is None:
            return []
        if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
            return [self._constraint("constraints", given)]
        return [self._constraint(f"constraints[{place}]", one) for place, one in enumerate(given)]

    def _constraint(self, name: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            args = given.get("args", ())
            args = tuple(args) if isinstance(args, Iterable) else (args,)
            function = checks.named_constraint(name, given.get("fun"))
            function = self._read(name, function, given.get("jac"), args)
            return {"type": given.get("type"), "fun": function}
        if isinstance(given, scipy.optimize.NonlinearConstraint):
            function = self._read(name, checks.named_constraint(name, given.fun), given.jac, ())
            return scipy.optimize.NonlinearConstraint(function, given.lb, given.ub)
        return given

    def _read(self, name: str, function: Any, jac: Any, args: Any, to_trace: Any = None) -> Any:
        checks.named(name, function)

        def call(x: Any) -> Any:
            return function(x, *args)

        if traced := _traced(to_trace or call, generic_point(self._x0, self._box)):
            self.is_single |= any(aval.dtype == np.float32 for aval in traced.out_avals)
            return lambda x: jaxprs.evaluate(*jaxprs.opened(traced), x.astype(np.float64))
        jacobian = (lambda x: jac(x, *args)) if callable(jac) else None
        given = self._x0, self._box, self._options.least_steps, self.failures
        self.on_host.append(host := HostFunction(name, call, jacobian, *given))
        self.is_single |= host.is_single
        return host


def _traced(function: Callable[[Any], Any], x: np.ndarray) -> Any:
    """Its jaxpr, if JAX can differentiate that, and it gives what the function does for NumPy.

    Tracing can change a meaning: it clamps indices, copies arrays that NumPy shares, freezes random
    numbers, and takes the wrong branch of an `except`.
    """
    try:
        jaxpr = jax.make_jaxpr(function)(x)
        evaluate = functools.partial(jaxprs.evaluate, *jaxprs.opened(jaxpr))
        traced, direct = (
            np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(output)] or [np.zeros(0)])
            for output in (evaluate(x), function(x.copy()))
        )
    except Exception:  # a true error comes again when it is called back
        return None
    if traced.shape != direct.shape or not np.allclose(traced, direct, AGREEMENT, 0, True):
        return None
    calls_back = not _CALLBACKS.isdisjoint(jaxprs.primitive_names(jaxpr))
    return None if calls_back and not modes.has_reverse_mode(evaluate, x) else jaxpr


def read_callback(callback: Any) -> Callable[[Any], Any]:
    """A function of the `OptimizeResult`, from any of SciPy's three signatures."""
    checks.named("callback", callback)
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # a built-in, such as a list's `append`
        return lambda found: callback(found.x)
    if set(parameters) == {"intermediate_result"}:
        return lambda found: callback(intermediate_result=found)
    is_needed = [
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters.values()
    ]
    if sum(is_needed) < 2:
        return lambda found: callback(found.x)

    def as_for_trust_constr(found: Any) -> None:
        if callback(found.x, found):
            raise StopIteration

    return as_for_trust_constr
