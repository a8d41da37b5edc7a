"""What the barrier method keeps between steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxht._feasible.interior import Geometry, Interior
from jaxht._feasible.restoration import Search
from jaxht._problem.options import Options
from jaxht._problem.problem import Point


class Approach(NamedTuple):
    """The first phase. The iterate follows its point only where that is the best so far."""

    is_on: Array
    point: Point
    deficit: Array  # each inequality less its slack
    mark: Array  # the infeasibility at the last headway
    idle: Array  # steps since then


class BarrierState(NamedTuple):
    search: Search
    approach: Approach
    is_fresh: Array  # nothing else here has been computed for the point
    geometry: Any  # the part of the `Geometry` that varies
    eq_offset: Array
    slivers: Array  # by which gaps without room are measured from beyond their limits
    eq_residual: Array
    gaps: Array  # s
    duals: Array  # z, one for each gap
    eq_multipliers: Array  # y
    residual: Array  # ∇f less the forces of the equalities and inequalities
    stationarity: Array  # the largest work that the net force does over a variable's length
    barrier: Array  # μ
    damping: Array  # δ
    way_left: Array  # an estimate of the next step
    last_fall: Array  # of the objective; negative if it rose
    was_cut: Array  # the last step was shortened by its line search
    was_convex: Array  # the last step's matrix needed no damping to speak of


class Here(NamedTuple):
    """Everything that a step starts from."""

    interior: Interior
    options: Options
    point: Point
    state: BarrierState

    @property
    def geometry(self) -> Geometry:
        return self.interior.completed(self.state.geometry)

    @property
    def gradient(self) -> Array:
        return jnp.where(self.interior.free, self.point.gradient, 0)

    @property
    def residuals(self) -> tuple[Array, Array]:
        """What a step must close, of the equalities and the inequalities. Inside, nothing."""
        approach = self.state.approach
        return jnp.where(approach.is_on, self.state.eq_residual, 0), approach.deficit

    def gap_change(self, move: Array) -> Array:
        change = self.interior.gap_change(self.geometry, move)
        return change + self.interior.of_ineq(self.state.approach.deficit)

    @property
    def gap_noise(self) -> Array:
        return self.interior.gap_noise(self.geometry, self.point.x)

    @property
    def gap_slopes(self) -> Array:
        """In the user's units, for `optimality`."""
        return self.interior.gap_slopes(self.geometry, jnp.ones_like(self.point.x))

    @property
    def is_held(self) -> Array:
        """A row in its sliver is aimed at its true limit whatever μ is, as in Polyak's barrier."""
        return self.state.gaps < 2 * self.state.slivers

    @property
    def price_cap(self) -> Array:
        """The most that a unit of gap counts for. Under a large multiplier it is enough that the
        distance is small, and its cost small next to the objective."""
        relative = self.state.duals / jnp.maximum(jnp.abs(self.point.value), 1)
        return jnp.maximum(1 / self.gap_slopes, relative)
