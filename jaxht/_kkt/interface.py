"""The one linear system behind steps, corrections, restoration and derivatives.

    minimise   gᵀv + ½ vᵀ(H + D)v + ½ vᵀCᵀWCv
    such that  Ev + r = 0,  and v = 0 in the variables that are not free.

Its optimality conditions, with multipliers y, are

    [ H + D + CᵀWC   Eᵀ ] [  v ]     [ g ]
    [ E              0  ] [ -y ] = − [ r ]

D and W are diagonal. We call the rows of E hard and those of C soft. A hard row is switched off by
zeroing it, a soft row by a zero weight, and redundant hard rows are ignored. A dual
`regularisation` R puts −R in place of the zero block: the hard rows become soft, of weight 1/R.

A back end works in two stages, so that constant rows are factorised once: `tangent_space` for E and
the free variables, then `factorise` for the rest. `choice.choose_backend` picks one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxht._jax import loops
from jaxht._jax.indexing import concatenate
from jaxht._jax.lanes import any_lane
from jaxht._kkt.hessians import Hessian
from jaxht._kkt.jacobian import Jacobian
from jaxht._linalg.krylov import Operator
from jaxht._problem import tuning
from jaxht._problem.staged import Staged


class TangentSpace(Protocol):
    """The moves that keep the hard rows, and leave held variables alone. It is a pytree."""

    @property
    def free(self) -> Array: ...

    @property
    def scale(self) -> Array:
        """The variables' scale up to a common factor. Short and close are meant in it."""

    @property
    def rows(self) -> Jacobian: ...

    @property
    def is_independent(self) -> Array:
        """The hard rows that are known to be independent of each other."""


class System(NamedTuple):
    space: TangentSpace
    curvature: Operator  # the product with H
    diagonal: Array
    soft: Jacobian
    weights: Array
    regularisation: Array | None = None  # all zero, or all positive

    @classmethod
    def without_soft_rows(
        cls, space: TangentSpace, curvature: Operator, diagonal: Array
    ) -> "System":
        return cls(space, curvature, diagonal, Jacobian.empty(diagonal), diagonal[:0])

    @property
    def is_regularised(self) -> Array | bool:
        given = self.regularisation
        return given is not None and given.size > 0 and given[0] > 0

    def softened(self) -> "System":
        """With the hard rows among the soft ones, where they weigh nothing unless R > 0."""
        if self.regularisation is None or not self.regularisation.size:
            return self
        weights = jnp.where(self.is_regularised, 1 / self.regularisation, 0)
        soft = self.space.rows.above(self.soft)
        return self._replace(soft=soft, weights=concatenate([weights, self.weights]))

    def times(self, step: Array) -> Array:
        """(H + D + CᵀWC)·step, in the free variables."""
        image = self.diagonal * step + self.curvature(step)
        if self.soft.row_count:
            image += self.soft.transposed_times(self.weights * self.soft.times(step))
        return jnp.where(self.space.free, image, 0)


class Damping(NamedTuple):
    """Asks for inertia correction: a step that descends even where the system is indefinite.

    A multiple of `metric` is added to D: `first`, and more if needed, from `floor` up.
    With hard rows, `metric` should be about a multiple of the space's 1/scale².
    """

    first: Array
    floor: Array
    metric: Array
    may_cancel: Array | bool = False  # H's negative diagonal entries, if the back end knows them
    error: Array | float = 1.0  # the point's relative one, which an inexact solve should not exceed


def correct_inertia(
    factorise: Callable[[Array], tuple[Array, Array]],
    blank: Array,
    first: Array,
    floor: Array,
    due: Array | bool,
) -> tuple[Array, Array, Array]:
    """Raise δ until `factorise(δ)` succeeds (Wächter and Biegler, 2006, Algorithm IC).

    Returns its result, δ and whether it succeeded. Lanes that are done repeat their last try, which
    costs less than to select among their factors.
    """

    def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
        _, damping, is_sound, tries = last
        grown = jnp.maximum(tuning.DAMPING_FACTOR * damping, floor)
        damping = jnp.where(due & ~is_sound & (tries > 0), grown, damping)
        factor, is_sound = factorise(damping)
        return factor, damping, is_sound, tries + 1

    def goes_on(last: tuple[Array, ...]) -> Array:
        return any_lane(due & ~last[2]) & (last[3] < tuning.DAMPING_TRIES)

    start: tuple[Array, ...] = blank, first, jnp.bool_(False), jnp.int32(0)
    factor, damping, is_sound, _ = loops.while_loop(goes_on, attempt, start)
    return factor, damping, is_sound


class Answer(NamedTuple):
    step: Array
    multipliers: Array


class Response(NamedTuple):
    step: Array
    multipliers: Array
    soft_multipliers: Array  # W·Cv, which a back end may know better than v would tell


class Factors(NamedTuple):
    """`solve(g)` gives v for r = 0, and `respond(g, r)` gives v and y.

    After `respond(g, r, is_rough=True)`, v need only nearly meet the rows. `refinement` checks a
    result.

    Without `Damping`, v is NaN or inaccurate unless the matrix is positive definite on the tangent
    space; `refinement.is_definite` says whether it is.
    """

    solve: Callable[..., Array]
    respond: Callable[..., Response]
    damping: Any  # the multiple of the metric that was added to D


class Backend(Protocol):
    @property
    def is_direct(self) -> bool:
        """Whether `factorise` does the costly work, so that further solves are cheap."""

    def jacobian(self, rows: Staged, x: Array) -> Jacobian: ...

    def hessian(self, product: Operator, scale: Array) -> Hessian:
        """In the form that suits this back end. The variables' lengths need only be rough."""

    def tangent_space(self, rows: Jacobian, free: Array, scale: Array) -> TangentSpace: ...

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        """Loops do no work in a lane that is not `due`."""
