"""The one linear system behind steps, retraction, restoration, multipliers and derivatives.

    minimise   gᵀv + ½ vᵀ(H + D)v + ½ (Cv + s)ᵀW(Cv + s)
    such that  Ev + r = 0,  and v = 0 in the variables that are not free.

Its optimality conditions, with multipliers y, are

    [ H + D + CᵀWC   Eᵀ ] [  v ]     [ g + CᵀWs ]
    [ E              0  ] [ -y ] = − [ r        ]

D and W are diagonal. We call the rows of E hard and those of C soft. A hard row is switched off by
zeroing it, a soft row by a zero weight, and redundant hard rows are ignored.

A back end works in two stages, so that constant rows are factorised once: `tangent_space` for E and
the free variables, then `factorise` for the rest. `choice.choose_backend` picks one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxht._jax import trees
from jaxht._kkt.jacobian import Jacobian
from jaxht._kkt.krylov import Operator
from jaxht._problem.staged import Staged

Outcome = TypeVar("Outcome")

DAMPING_GROWTH = 8  # as in IPOPT: few tries, and at most this much more damping than is needed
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

    def multipliers(self, gradient: Array, estimate: Array) -> Array:
        """The y that brings Eᵀy closest to `gradient`; or `estimate`, if that would be costly."""


@dataclasses.dataclass(frozen=True)
class Hessian:
    """An H that is worth forming, because it will be factorised several times."""

    matrix: Array

    @classmethod
    def of(cls, product: Operator, like: Array) -> "Hessian":
        return cls(trees.finite_or_zero(jax.vmap(product)(jnp.eye(like.size, dtype=like.dtype))))

    def __call__(self, move: Array) -> Array:
        return self.matrix @ move

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)


class System(NamedTuple):
    space: TangentSpace
    curvature: Operator | None  # the product with H; None if there is no H
    diagonal: Array
    soft: Jacobian
    weights: Array

    @classmethod
    def without_soft_rows(
        cls, space: TangentSpace, curvature: Operator | None, diagonal: Array
    ) -> "System":
        return cls(space, curvature, diagonal, Jacobian.empty(diagonal), diagonal[:0])

    def times(self, move: Array) -> Array:
        """(H + D + CᵀWC)·move, in the free variables."""
        image = self.diagonal * move
        if self.curvature is not None:
            image += self.curvature(move)
        if self.soft.row_count:
            image += self.soft.transposed_times(self.weights * self.soft.times(move))
        return jnp.where(self.space.free, image, 0)


class Damping(NamedTuple):
    """Asks for a step that descends, even where the system is indefinite or costly to solve.

    A multiple of `metric` is added to D: `first`, and more if needed, from `floor` up.
    With hard rows, `metric` should be about a multiple of the space's 1/lengths².
    """

    first: Array
    floor: Array
    metric: Array
    may_cancel: Array | bool = False  # H's negative diagonal entries, if the back end knows them


class Answer(NamedTuple):
    move: Array
    multipliers: Array


class Response(NamedTuple):
    move: Array
    multipliers: Array
    soft_forces: Array  # W·Cv, which a back end may know better than a product with v would give


class Factors(NamedTuple):
    """`solve(g, s=None)` gives v for r = 0, and `onto(r)(g)` gives v and y for s = 0.

    An r of None is zero. After `onto(r, is_rough=True)`, v need only be a short move that nearly
    meets the rows. `refinement` checks a result.

    Without `Damping`, v is NaN or inaccurate unless the matrix is positive definite on the tangent
    space; `refinement.is_definite` says whether it is.
    """

    solve: Callable[..., Array]
    onto: Callable[..., Callable[[Array], Response]]
    damping: Any  # the multiple of the metric that was added to D
    hessian_products: int


class Backend(Protocol):
    @property
    def is_direct(self) -> bool:
        """Whether `factorise` does the costly work, so that further solves are cheap."""

    def jacobian(self, rows: Staged, x: Array) -> Jacobian: ...

    def formed(self, curvature: Operator, like: Array) -> tuple[Operator, int | None]:
        """H by its entries, and the products that they took; or as it is and None, if too many."""

    def tangent_space(self, rows: Jacobian, free: Array, units: Array) -> TangentSpace: ...

    def factorise(
        self, system: System, damping: Damping | None = None, due: Array | bool = True
    ) -> Factors:
        """Loops do no work in a lane that is not `due`."""

    def downhill(self, system: System, due: Array) -> Array:
        """A tangent along which the curvature is negative, or zeros if none is found."""

    def narrowed(
        self, space: TangentSpace, use: Callable[[TangentSpace], Outcome], due: Array
    ) -> Outcome:
        """`use(space)`, perhaps compiled a second time for the cheaper case of independent rows."""
