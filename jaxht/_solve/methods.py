"""Choosing the method that runs."""

import dataclasses

from jaxht._jax import modes
from jaxht._kkt.choice import has_backend, has_dense_root, has_gauss_newton
from jaxht._newton.box import method as box
from jaxht._newton.box.levenberg_marquardt import LevenbergMarquardt
from jaxht._newton.box.rounds import TunerRounds
from jaxht._newton.curvature.gauss_newton import FullHessian, GaussNewton
from jaxht._newton.curvature.model import HessianModel
from jaxht._newton.curvature.quasi_newton import QuasiNewton
from jaxht._newton.interior import method as interior
from jaxht._problem.options import Options
from jaxht._problem.problem import Problem
from jaxht._problem.run import Method
from jaxht._tuner import method as tuner

_ON_A_BOX: dict[str, tuple[type[HessianModel], type[box.Rounds] | None]] = {
    "box": (HessianModel, TunerRounds),
    "box_gauss_newton": (FullHessian, LevenbergMarquardt),
    "box_quasi_newton": (QuasiNewton, None),
}
_INTERIOR: dict[str, type[HessianModel]] = {
    "interior": HessianModel,
    "interior_gauss_newton": GaussNewton,
    "interior_quasi_newton": QuasiNewton,
}


def choose_method(problem: Problem, options: Options) -> str:
    """Its key in `result.METHODS`."""
    _check_gradients(problem)
    is_paper = options.method == "high_order_tuner"
    if is_paper and options.normaliser is None and not problem.has_hessian():
        raise TypeError("fun has no second derivative in JAX: give a constant normaliser")
    if options.method is not None:
        return options.method
    if options.hessian == "exact" and not problem.has_hessian():
        raise TypeError("hessian='exact' needs second derivatives, which JAX has not got here")
    family = "interior" if problem.is_constrained else "box"
    if options.hessian is not None:
        return family if options.hessian == "exact" else f"{family}_quasi_newton"
    if problem.fit and has_gauss_newton(problem):
        return f"{family}_gauss_newton"
    if not problem.has_costly_hessian() and problem.has_hessian():
        return family
    if has_backend(problem):
        return f"{family}_quasi_newton"
    # Only a tuner does without the constraints' Jacobian.
    return family if problem.has_hessian() else "accelerated_tuner"


def build_method(name: str, problem: Problem, options: Options) -> Method:
    if name in _ON_A_BOX:
        return box.method(problem, options, *_ON_A_BOX[name])
    if name in ("interior", "interior_gauss_newton"):
        # Patterns without the Hessian's are for quasi-Newton curvature.
        sparsity = problem.sparsity if problem.sparsity and problem.sparsity.hessian else None
        problem = dataclasses.replace(problem, sparsity=sparsity)
    is_rooted = name == "interior_gauss_newton" and has_dense_root(problem)
    if name == "interior" or (problem.fit and not is_rooted):  # they have no use for shared work
        problem = dataclasses.replace(problem, joint=None, joined=())
    if name in _INTERIOR:
        return interior.method(problem, options, _INTERIOR[name])
    return tuner.method(problem, options)


def _check_gradients(problem: Problem) -> None:
    for name, part in (("fun", problem.fun), ("eq", problem.eq), ("ineq", problem.ineq)):
        if part.has_gradient:
            continue
        try:
            modes.pull_back_itself(part, problem.box.lower)
        except Exception as error:
            raise TypeError(
                f"{name} has no derivative in JAX, in forward or in reverse mode. If it calls back "
                "to Python, give that call a jax.custom_vjp. If it has both a custom_vjp and a "
                "while_loop, give the loop one too."
            ) from error
