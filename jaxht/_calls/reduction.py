"""Variable reduction for the user's own loops: the paper's section II."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxht._inputs.checks import check_number, named
from jaxht._jax import precision, trees
from jaxht._jax.modes import has_constant_jacobian
from jaxht._jax.trees import Layout, PyTree
from jaxht._kkt.basis import RowBasis
from jaxht._problem.options import default_tolerances
from jaxht._problem.result import public
from jaxht._tuner.gains import is_positive
from jaxht._tuner.variable_reduction import Partition, complete


@public
class Reduction:
    """Removes `h(x, *args) = 0` by writing x = (θ, z) and z = p(θ).

    Without `p`, a linear h is factorised here, once, and any other is solved by Newton's method,
    with implicit derivatives of every order. Build it outside `jit`; its methods work under `jit`,
    `vmap` and `grad`. The partition is fixed, so it covers one branch of h = 0: `minimize` is the
    call that chooses again as it goes.

    Args:
        h: The equalities. Redundant ones are harmless.
        x0: A point on or near the wanted branch, any pytree of floats.
        args: Example extra arguments, used to choose the partition.
        independent: The positions of θ in the flattened x. By default they are chosen by pivoting,
            or with `p` they come first.
        p: `p(θ, *args)` gives z in closed form. It has one entry for each entry of h.
        penalty: λ_h. `wrap` adds λ_h‖h‖², which matters only for an approximate `p`.
        tol: The largest `abs(h)` accepted from a solve: 1e-8, or 1e-4 in float32. Beyond it, the
            completed point is NaN.

    Attributes:
        independent, dependent: The positions of θ and z in the flattened x.

    >>> import jax.numpy as jnp, jaxht
    >>> circle = jaxht.Reduction(lambda x: x @ x - 1, jnp.array([0.0, -1.0]))
    >>> print(circle.complete(jnp.array([0.6])).round(3))
    [ 0.6 -0.8]
    """

    @precision.exact_unless_set()
    def __init__(
        self,
        h: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        independent: Sequence[int] | None = None,
        p: Callable[..., Any] | None = None,
        penalty: ArrayLike = 0.0,
        tol: float | None = None,
    ) -> None:
        check_number("penalty", penalty, lambda weight: weight >= 0, "zero or more")
        if tol is not None:
            check_number("tol", tol, is_positive, "positive")
        x0 = trees.read_floats(x0, "x0")
        self._h, self._p, self._penalty, self._layout = h, p, penalty, Layout.of(x0)
        self._x0 = x = self._layout.flatten(x0)
        self._tol = tol or default_tolerances(self._layout.eps)[2]
        args = args if isinstance(args, tuple) else (args,)
        self._factors = None

        if p is not None:
            count = jax.eval_shape(lambda: self._flat_h(x, *args)).size
            self._set_positions(range(x.size - count) if independent is None else independent)
            return
        jacobian = jax.jacrev(self._flat_h)(x, *args)
        if trees.is_traced(jacobian):
            raise ValueError("x0 and args must be concrete: build a Reduction outside jit or vmap")
        if not np.isfinite(jacobian).all():
            raise ValueError("x0 must be a point where h has a finite Jacobian")
        if independent is None:
            chosen = Partition.choose(jacobian)
            independent = np.flatnonzero(~np.asarray(chosen.is_dependent(x.size))).tolist()
        self._set_positions(independent)
        count = self.dependent.size
        rank = np.count_nonzero(RowBasis.of(jacobian).independent)
        if rank == 0:
            raise ValueError("x0 must be a point where the Jacobian of h is not zero")
        basis = RowBasis.of(jacobian[:, self.dependent]) if count == rank else None
        if basis is None or not np.all(basis.independent):
            raise ValueError(f"independent must leave {rank} variables that h determines at x0")
        self._partition = Partition(basis.pivots, jnp.asarray(self.dependent), basis.independent)
        is_data = all(isinstance(a, Array | np.ndarray | float) for a in jax.tree.leaves(args))
        if is_data and has_constant_jacobian(self._flat_h, x, *args):
            self._factors = jax.scipy.linalg.lu_factor(self._partition.block(jacobian))

    def _set_positions(self, independent: Sequence[int]) -> None:
        size = self._x0.size
        self.independent = np.asarray(independent, int).reshape(-1)
        self.dependent = np.setdiff1d(np.arange(size), self.independent)
        if self.independent.size + self.dependent.size != size:
            raise ValueError(f"independent must hold distinct positions from 0 to {size - 1}")

    @precision.exact_unless_set()
    def _flat_h(self, x: Array, *args: Any) -> Array:
        return trees.flatten(named("h", self._h)(self._layout.unflatten(x), *args), x.dtype)

    def reduce(self, x: PyTree) -> Array:
        """The independent variables θ of x, as a vector. It serves for bounds like x too."""
        return self._layout.flatten(x)[self.independent]

    @precision.exact_unless_set()
    def complete(self, theta: ArrayLike, *args: Any, guess: PyTree = None) -> PyTree:
        """The x with these θ that meets h = 0. Newton's method starts from `guess`, or from x0."""
        theta = jnp.atleast_1d(jnp.asarray(theta, self._x0.dtype))
        if theta.shape != self.independent.shape:
            raise ValueError(f"theta must have shape {self.independent.shape}, not {theta.shape}")
        start = self._x0 if guess is None else self._layout.flatten(guess)
        x = start.at[self.independent].set(theta)
        if self._p is not None:
            z = trees.flatten(self._p(theta, *args), x.dtype)
            if z.shape != self.dependent.shape:
                raise ValueError(f"p must return {self.dependent.size} numbers, not {z.size}")
            x = x.at[self.dependent].set(z)
        elif self._factors is not None:
            for _ in range(2):  # the second pass removes the rounding of the first
                residual = self._flat_h(x, *args)[self._partition.rows]
                x = x.at[self.dependent].add(-jax.scipy.linalg.lu_solve(self._factors, residual))
            is_met = trees.max_abs(self._flat_h(x, *args)) <= self._tol
            x *= jnp.where(is_met, 1, jnp.nan).astype(x.dtype)
        else:
            x = complete(lambda w: self._flat_h(w, *args), x, start, self._partition, self._tol)
        return self._layout.unflatten(x)

    def wrap(self, fun: Callable[..., Array]) -> Callable[..., Array]:
        """The reduced loss of θ and `args`: `fun` + λ_h‖h‖², both at x = complete(θ)."""

        def loss(theta: ArrayLike, *args: Any, guess: PyTree = None) -> Array:
            x = self.complete(theta, *args, guess=guess)
            residual = self._flat_h(self._layout.flatten(x), *args)
            return fun(x, *args) + self._penalty * jnp.sum(residual**2)

        return loss
