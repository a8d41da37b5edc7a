"""Reading what `scipy.optimize.minimize` hands to a custom method."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from jaxht._inputs import checks
from jaxht._inputs.bounds import broadcast_box, read_bounds, split_bounds
from jaxht._jax.primitives import enable_x64
from jaxht._problem.box import Box

# Options of SciPy's methods that have no counterpart here. A small change is never success.
_WITHOUT_EFFECT = frozenset([
    "ftol", "xtol", "xrtol", "fatol", "xatol", "barrier_tol", "catol", "norm", "c1", "c2",
    "maxcor", "maxls", "workers", "sparse_jacobian", "initial_tr_radius", "initial_constr_penalty",
    "initial_barrier_parameter", "initial_barrier_tolerance", "factorization_method", "hess_inv0",
    "adaptive", "rhobeg",
])  # fmt: skip


class ScipyOptions(NamedTuple):
    tol: Any
    max_steps: Any
    max_evaluations: float
    absolute_step: Any
    relative_step: Any
    verbose: bool
    return_all: bool

    @classmethod
    def read(cls, given: dict[str, Any]) -> "ScipyOptions":
        given = {name: value for name, value in given.items() if value is not None}
        tol = given.pop("tol", None)
        is_loud = given.pop("disp", 0), given.pop("verbose", 0), given.pop("iprint", 0) > 1
        if (most := given.pop("maxiter", None)) is not None:
            checks.check_number("maxiter", most, lambda n: n >= 0, "zero or more")
        options = cls(
            tol=given.pop("gtol", tol),
            max_steps=None if most is None else int(min(most, 2**31 - 1)),
            max_evaluations=min(given.pop("maxfun", np.inf), given.pop("maxfev", np.inf)),
            absolute_step=given.pop("eps", 0.0),
            relative_step=given.pop("finite_diff_rel_step", 0.0),
            verbose=any(is_loud),
            return_all=bool(given.pop("return_all", False)),
        )
        if unknown := ", ".join(sorted(set(given) - _WITHOUT_EFFECT)):
            category = scipy.optimize.OptimizeWarning
            warnings.warn(f"Unknown solver options: {unknown}", category, stacklevel=4)
        return options

    def least_steps(self, x0: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Of differences. A relative one does not vanish as x goes to zero."""
        typical = np.where(x0 == 0, 1, np.minimum(abs(x0), 1))
        return np.maximum(self.absolute_step, self.relative_step * np.maximum(abs(x), typical))


def read_box(bounds: Any, x0: np.ndarray) -> Box:
    """A sequence always holds pairs here, even two."""
    is_pairs = isinstance(bounds, Iterable) and not hasattr(bounds, "lb")
    pairs = list(np.asarray(bounds) if hasattr(bounds, "ndim") else bounds) if is_pairs else []
    sides = split_bounds(iter(pairs) if pairs else None if is_pairs else bounds)
    with enable_x64(True):
        return Box(*map(np.asarray, broadcast_box(read_bounds(sides, x0), x0)))


def read_callback(callback: Any) -> Callable[[Any], Any]:
    """A function of the `OptimizeResult`, from any of SciPy's three signatures."""
    checks.named("callback", callback)
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # a built-in, such as a list's `append`
        return lambda found: callback(found.x)
    if set(parameters) == {"intermediate_result"}:
        return lambda found: callback(intermediate_result=found)
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if sum(p.default is p.empty for p in positional) < 2:
        return lambda found: callback(found.x)

    def as_for_trust_constr(found: Any) -> None:
        if callback(found.x, found):
            raise StopIteration

    return as_for_trust_constr
