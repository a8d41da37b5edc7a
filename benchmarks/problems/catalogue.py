"""Models, grids and CUTEst problems by name, and any of them as a flat `Case`."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems import cutest, heavy
from benchmarks.problems.cutest import Case
from benchmarks.problems.models import MODELS, Model
from benchmarks.problems.power_flow import Grid


def model_of(name: str) -> Model:
    """`car:200` is a model at a size, `case14_ieee` a PGLib case, and `YAO` a CUTEst problem."""
    if ":" in name:
        model, size = name.split(":")
        return (MODELS | heavy.MODELS)[model](int(size))
    if name.startswith("case"):
        grid = Grid(name)
        return Model(grid.cost, grid.start, (grid.load,), grid.bounds, grid.balance, grid.limits)
    case = cutest.load(name)
    return Model(case.fun, case.x0, (), (case.lower, case.upper), case.eq, case.ineq)


def flattened(name: str, model: Model) -> Case:
    x0, unflatten = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, float), model.x0))

    def flat(function: Any) -> Any:
        return function and (lambda x: ravel_pytree(function(unflatten(x), *model.args))[0])

    def side(given: Any, absent: float) -> np.ndarray:
        def filled(leaf: Any, limit: Any) -> np.ndarray:
            return np.broadcast_to(
                np.asarray(absent if limit is None else limit, float), np.shape(leaf)
            )

        whole = jax.tree.broadcast(given, model.x0, is_leaf=lambda limit: limit is None)
        return np.asarray(ravel_pytree(jax.tree.map(filled, model.x0, whole))[0])

    lower, upper = map(side, model.bounds or (None, None), (-np.inf, np.inf))
    fun = flat(model.fun)
    return Case(
        name, lambda x: fun(x)[0], np.asarray(x0), lower, upper, flat(model.eq), flat(model.ineq)
    )
