"""The one linear system behind steps, corrections, restoration and derivatives.

    minimise   gᵀv + ½ vᵀ(H + D)v + ½ vᵀCᵀWCv
    such that  Ev + r = 0,  and v = 0 in the variables that are not free.

Its optimality conditions, with multipliers y, are

    [ H + D + CᵀWC   Eᵀ ] [  v ]     [ g ]
    [ E              0  ] [ -y ] = − [ r ]

D and W are diagonal. We call the rows of E hard and those of C soft. A hard row is switched off by
zeroing it, a soft row by a zero weight, and redundant hard rows are ignored. A `compliance` R, or
dual regularisation, puts −R in place of the zero block: the hard rows become soft, of weight 1/R.

A back end works in two stages, so that constant rows are factorised once: `tangent_space` for E and
the free variables, then `factorise` for the rest. `choice.choose_backend` picks one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxht._jax.indexing import concatenate
from jaxht._kkt.hessians import Hessian
from jaxht._kkt.jacobian import Jacobian
from jaxht._linalg.krylov import Operator
from jaxht._problem.staged import Staged

DAMPING_GROWTH = 8  # as in IPOPT: few tries, and at most this much more damping than is needed
SLIGHT_DAMPING = 1e-3  # of the metric, under which a step is still about Newton's
DAMPING_TRIES = 40  # 8**40 spans every curvature that a finite model can have


class TangentSpace(Protocol):
    """The moves that keep the hard rows, and leave held variables alone. It is a pytree."""

    @property
    def free(self) -> Array: ...

    @property
    def lengths(self) -> Array:
        """The variables' units up to a common factor. Short and close are meant in these."""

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
    compliance: Array | None = None  # all zero, or all positive

    @classmethod
    def without_soft_rows(
        cls, space: TangentSpace, curvature: Operator, diagonal: Array
    ) -> "System":
        return cls(space, curvature, diagonal, Jacobian.empty(diagonal), diagonal[:0])

    @property
    def is_compliant(self) -> Array | bool:
        return self.compliance is not None and self.compliance.size > 0 and self.compliance[0] > 0

    def softened(self) -> "System":
        """With the hard rows among the soft ones, where they weigh nothing unless they comply."""
        if self.compliance is None or not self.compliance.size:
            return self
        weights = jnp.where(self.is_compliant, 1 / self.compliance, 0)
        soft = self.space.rows.above(self.soft)
        return self._replace(soft=soft, weights=concatenate([weights, self.weights]))

    def times(self, move: Array) -> Array:
        """(H + D + CᵀWC)·move, in the free variables."""
        image = self.diagonal * move + self.curvature(move)
        if self.soft.row_count:
            image += self.soft.transposed_times(self.weights * self.soft.times(move))
        return jnp.where(self.space.free, image, 0)


class Damping(NamedTuple):
    """Asks for inertia correction: a step that descends even where the system is indefinite.

    A multiple of `metric` is added to D: `first`, and more if needed, from `floor` up.
    With hard rows, `metric` should be about a multiple of the space's 1/lengths².
    """

    first: Array
    floor: Array
    metric: Array
    may_cancel: Array | bool = False  # H's negative diagonal entries, if the back end knows them
    error: Array | float = 1.0  # the point's relative one, which an inexact solve should not exceed


class Answer(NamedTuple):
    move: Array
    multipliers: Array


class Response(NamedTuple):
    move: Array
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

    def hessian(self, product: Operator, lengths: Array) -> Hessian:
        """In the form that suits this back end. The variables' lengths need only be rough."""

    def tangent_space(self, rows: Jacobian, free: Array, units: Array) -> TangentSpace: ...

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        """Loops do no work in a lane that is not `due`."""
