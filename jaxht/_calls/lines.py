"""The steps of an optax update: within the box alone, or compiled with the rows as well."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxht._calls.extras import Loss
from jaxht._calls.frame import Frame
from jaxht._calls.rows import Rows, TracedLoss, TracedRows
from jaxht._jax import trees
from jaxht._jax.trees import Layout, PyTree
from jaxht._problem.problem import Point, violation
from jaxht._tuner import accelerated
from jaxht._tuner.accelerated import Momentum
from jaxht._tuner.normalisers import curvature_normaliser
from jaxht._tuner.reduced import Course, Lesson
from jaxht._tuner.step import next_nu, next_theta


class Trial(NamedTuple):
    """What the accelerated tuner is shown. If it `is_first`, `kept` is the point to start from."""

    kept: Point
    new: Point
    momentum: Momentum
    is_first: Array
    has_values: Array


class InBox(NamedTuple):
    """Its methods take and return multipliers only to match `OnRows`."""

    frame: Frame
    gain: str

    def normaliser(self, loss: Loss, theta: PyTree, gradient: PyTree, y: None, kind: Any) -> Array:
        return curvature_normaliser(loss, trees.cast_like(theta, self.frame.params), kind)[0]

    def next_theta(
        self,
        theta: PyTree,
        nu: PyTree,
        gradient: PyTree,
        pending: Array,
        rate: Array,
        beta: Array,
        y: None,
    ) -> tuple[PyTree, PyTree, None]:
        nu = self.next_nu(theta, nu, gradient, pending, y)
        return next_theta(theta, nu, gradient, rate, beta, self.frame.box, self.gain)[0], nu, y

    def next_nu(self, theta: PyTree, nu: PyTree, gradient: PyTree, rate: Array, y: None) -> PyTree:
        return next_nu(nu, gradient, rate, self.frame.box, self.gain)[0]

    def accelerate(self, trial: Trial, y: None) -> tuple[PyTree, Point, Momentum, None]:
        (kept, new, momentum, is_first, has_values), box = trial, self.frame.box
        noise = jnp.where(has_values, 0, jnp.full_like(kept.value, jnp.inf))
        later = accelerated.observe(
            kept, momentum, new, box, Layout.of(self.frame.params).eps, noise=noise
        )
        fresh = accelerated.restart(kept, accelerated.first_normaliser(kept, box), box, True)
        point, momentum = trees.select(is_first, (kept, fresh), later[:2])
        return accelerated.propose(point, momentum, box)[0], point, momentum, y

    def fields(self, updates: PyTree, y: None) -> tuple[Array, ...]:
        return ()


class OnRows(NamedTuple):
    frame: Frame
    rows: TracedRows

    def normaliser(self, loss: Loss, theta: PyTree, gradient: PyTree, y: Array, kind: Any) -> Array:
        traced, rows = TracedLoss.of(loss, self.frame.params), self.rows
        if traced.recipe.holds_tracers:
            rows = rows._replace(recipe=dataclasses.replace(rows.recipe, holds_tracers=True))
        return rows.run(_normaliser, self.frame.box, traced, theta, gradient, y, kind=kind)

    def next_theta(self, *given: Any) -> tuple[PyTree, PyTree, Array]:
        return self.rows.run(_next_theta, self.frame.box, *given)

    def next_nu(self, *given: Any) -> PyTree:
        return self.rows.run(_next_nu, self.frame.box, *given)

    def accelerate(self, trial: Trial, y: Array) -> tuple[PyTree, Point, Momentum, Array]:
        return self.rows.run(_accelerate, self.frame.box, trial, y)

    def first_fields(self) -> tuple[Array, ...]:
        """What the state holds beyond that of a box."""
        return jnp.zeros(self.rows.recipe.row_count, self.frame.dtype), self._violation(
            self.frame.params
        )

    def fields(self, updates: PyTree, y: Array) -> tuple[Array, ...]:
        return y, self._violation(optax.apply_updates(self.frame.params, updates))

    def _violation(self, params: PyTree) -> Array:
        return self.rows.run(_violation, None, self.frame.inside(params))


def lines_for(frame: Frame, rows: Rows | None, gain: str, state: Any, args: Any) -> tuple[Any, Any]:
    """The steps for this update, and the multipliers to start from."""
    if rows is None:
        return InBox(frame, gain), None
    traced, count = rows.traced(frame.params, args), state.multipliers.size
    if (given := traced.recipe.row_count) != count:
        raise ValueError(f"constraint_args give {given} rows, but the state has {count}")
    return OnRows(frame, traced), frame.widen(state.multipliers)


def _normaliser(
    course: Course, loss: Loss, theta: PyTree, gradient: PyTree, y: Array, kind: Any
) -> Array:
    return course.normaliser(course.site_at(theta), loss, theta, gradient, y, kind)[0]


def _next_theta(
    course: Course,
    theta: PyTree,
    nu: PyTree,
    gradient: PyTree,
    pending: Array,
    rate: Array,
    beta: Array,
    y: Array,
) -> tuple[PyTree, PyTree, Array]:
    nu, _, found = course.next_nu(course.site_at(theta), nu, gradient, pending, y)
    return course.next_theta(found.site, theta, nu, gradient, rate, beta, y)[:3]


def _next_nu(course: Course, theta: PyTree, *given: Any) -> PyTree:
    return course.next_nu(course.site_at(theta), *given)[0]


def _accelerate(course: Course, trial: Trial, y: Array) -> tuple[PyTree, Point, Momentum, Array]:
    kept, new, momentum, is_first, has_values = trial
    priced = course.priced(kept, y), course.priced(new, y)
    lesson = course.lesson(*priced, y, course.site_at(new.x), has_values)
    lesson = trees.select(is_first, Lesson.none(jax.tree.map(jnp.zeros_like, kept.x), y), lesson)
    moves_on = ~is_first & (lesson.descends | (lesson.is_shifted & lesson.is_finite))
    point = trees.select(moves_on, new, kept)
    momentum = trees.select(is_first, accelerated.at_rest(kept, course.box), momentum)
    stride, momentum, _ = course.accelerate(
        course.site_at(point.x), point, momentum, lesson, y, 1.0
    )
    return stride.theta, point, momentum, stride.multipliers


def _violation(course: Course, theta: PyTree) -> Array:
    problem, x = course.region.problem, course.part.of(theta)
    return violation(problem.eq(x), problem.ineq(x))
