"""`sweep`: the paper's tuner over a grid of gains and starts."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._batch.batch import Batch, strides_of
from jaxht._batch.placement import solve_batch
from jaxht._inputs import checks
from jaxht._inputs.arguments import read_arguments, read_watch
from jaxht._inputs.modules import split_start
from jaxht._inputs.pandas.tables import as_arrays
from jaxht._jax import trees
from jaxht._problem.result import Result, Status, public


@public
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SweepResult(Result):
    """A `Result` with axes (gamma, beta, start), and the gains along the first two."""

    gamma: Array
    beta: Array

    def best(self) -> tuple[float, float]:  # type: ignore[override]
        """The (γ, β) that succeeds from the most starts, and among those in the fewest steps.

        If no run succeeded, it is the pair with the lowest mean objective.
        """
        success = np.asarray(self.success)
        score = np.asarray(self.steps if success.any() else self.fun, float).mean(axis=-1)
        first = np.lexsort((score.ravel(), -success.sum(axis=-1).ravel()))[0]
        row, column = np.unravel_index(first, score.shape)
        return float(self.gamma[row]), float(self.beta[column])

    def table(self) -> dict[str, np.ndarray]:
        """Columns with one row for each run, which `pandas.DataFrame` takes as they are."""
        row, column, start = np.indices(self.status.shape).reshape(3, -1)
        gamma, beta = np.asarray(self.gamma)[row], np.asarray(self.beta)[column]
        names = np.array([status.name for status in Status], object)
        measures = ("success", "steps", "fun", "optimality", "violation")
        return {
            "gamma": gamma,
            "beta": beta,
            "start": start,
            "status": names[np.ravel(np.asarray(self.status))],
            **{name: np.ravel(np.asarray(getattr(self, name))) for name in measures},
        }


def sweep(
    fun: Callable[..., Any],
    starts: Any,
    gamma: Any,
    beta: Any,
    bounds: Any = None,
    *,
    nu0: Any = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> SweepResult:
    """Run the paper's tuner for every combination of γ, β and start, with one compiled program.

    Args:
        fun, bounds: As for `minimize`.
        starts: The starts θ₀, stacked along a leading axis of every leaf.
        gamma, beta: The gains to try.
        nu0: One ν₀ for each start; by default the start itself.
        chunk_size, devices, progress: As for `minimize_batch`.
        **options: Other arguments of `minimize`, such as `args`, `tol` and `max_steps`.

    >>> import jaxht
    >>> grid = jaxht.sweep(lambda x: (x - 1) ** 2, [0.0, 3.0], gamma=[0.1, 1.0], beta=[0.5, 1.0])
    >>> grid.steps.shape, grid.best()
    ((2, 2, 2), (1.0, 1.0))
    """
    variables, gains = split_start(as_arrays(starts), "starts")[0], (gamma, beta)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(variables)}
    if len(counts) != 1 or () in counts:
        raise ValueError("starts must stack the starts along a leading axis of every leaf")
    gamma, beta = ([g] if np.isscalar(g) or getattr(g, "ndim", 1) == 0 else g for g in gains)
    checks.check_gamma(gamma, ndim=1)
    checks.check_beta(beta, ndim=1)
    gamma, beta = (jnp.asarray(g, trees.working_dtype(variables)) for g in (gamma, beta))
    shape = (len(gamma), len(beta), counts.pop()[0])
    if 0 in shape:
        raise ValueError("gamma and beta must not be empty")
    watch = read_watch(options.pop("callback", None), options.pop("max_seconds", None))
    request, inputs, forms = read_arguments(
        fun, starts, bounds=bounds, method="high_order_tuner", gamma=1, beta=1, nu0=nu0,
        in_axes=(0, None, None), **options,
    )  # fmt: skip
    if any(leaf.shape[:1] != shape[2:] for leaf in jax.tree.leaves(inputs.nu0)):
        raise ValueError("nu0 must hold one point for each start")
    inputs = inputs._replace(gamma=gamma, beta=beta)
    of_starts = strides_of(inputs, {"x0": 0, "nu0": 0, "args": forms.args_axes(None, 0)})
    of_betas, of_gammas = (np.array(strides_of(inputs, {name: 0})) for name in ("beta", "gamma"))
    strides = tuple((of_starts + shape[2] * (of_betas + shape[1] * of_gammas)).tolist())
    batch = Batch.of(request, inputs, strides, math.prod(shape))
    flat = solve_batch(batch, chunk_size, devices, progress, watch)
    grid = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)
    return forms.in_users_form(SweepResult(**vars(grid), gamma=gamma, beta=beta), True)
