"""Trajectories, processes, fields and flows, written as users would. Each takes a rough size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Model(NamedTuple):
    """The first arguments of `jaxht.minimize`, in order."""

    fun: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...]
    bounds: Any
    eq: Callable[..., Any] | None
    ineq: Callable[..., Any] | None = None


def runge_kutta(rate: Callable[..., Array], state: Array, control: Array, dt: Any) -> Array:
    k1 = rate(state, control)
    k2 = rate(state + dt / 2 * k1, control)
    k3 = rate(state + dt / 2 * k2, control)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + dt * k3, control))


def trapezoid_defects(rate: Callable[..., Array], states: Array, controls: Array, dt: Any) -> Array:
    rates = jax.vmap(rate)(states, controls)
    return states[1:] - states[:-1] - dt / 2 * (rates[1:] + rates[:-1])


def cart_pole(size: int) -> Model:
    """A swing-up by multiple shooting, from a straight-line guess."""
    knots, goal = size // 5, np.array([1.0, np.pi, 0, 0])
    dt = 2.0 / knots

    def rate(state: Array, force: Array) -> Array:
        _, angle, speed, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return jnp.stack([speed, spin, push, -(push * cos + 9.81 * sin) / 0.5])

    def eq(z: dict[str, Array]) -> list[Array]:
        ahead = jax.vmap(lambda s, u: runge_kutta(rate, s, u, dt))(z["state"][:-1], z["force"])
        return [z["state"][0], z["state"][1:] - ahead, z["state"][-1] - goal]

    most = {"state": np.array([2, np.inf, np.inf, np.inf]), "force": 20.0}
    x0 = {"state": np.linspace(0, goal, knots + 1), "force": np.zeros(knots)}
    bounds = jax.tree.map(np.negative, most), most
    return Model(lambda z: dt * jnp.sum(z["force"] ** 2), x0, (), bounds, eq)


def car(size: int) -> Model:
    """The quickest way past three obstacles, which the guess drives through."""
    knots = size // 6
    centres, radii = np.array([[6, 0.5], [14, -0.8], [22, 0.6]]), np.array([2, 2.2, 1.8])

    def rate(state: Array, control: Array) -> Array:
        _, _, heading, speed = state
        along = speed * jnp.cos(heading), speed * jnp.sin(heading)
        return jnp.stack([*along, speed * jnp.tan(control[1]) / 2.5, control[0]])

    def fun(z: dict[str, Array]) -> Array:
        return z["time"] * (1 + 0.1 * jnp.mean(z["control"] ** 2))

    def eq(z: dict[str, Array]) -> list[Array]:
        defects = trapezoid_defects(rate, z["state"], z["control"], z["time"] / (knots - 1))
        return [z["state"][0], defects, z["state"][-1] - np.array([30.0, 0, 0, 0])]

    def ineq(z: dict[str, Array]) -> Array:
        return jnp.sum((z["state"][:, None, :2] - centres[None]) ** 2, -1) - radii[None] ** 2

    state = np.linspace([0, 0, 0, 3.0], [30, 0, 0, 3], knots)
    x0 = {"state": state, "control": np.zeros((knots, 2)), "time": 10.0}
    lower = {
        "state": np.array([-np.inf, -6, -np.inf, -1]),
        "control": np.array([-3, -0.6]),
        "time": 1.0,
    }
    upper = {
        "state": np.array([np.inf, 6, np.inf, 12]),
        "control": np.array([3, 0.6]),
        "time": 60.0,
    }
    return Model(fun, x0, (), (lower, upper), eq, ineq)


def quadrotor(size: int) -> Model:
    """Planar flight over a pillar, by a `scan` over the intervals."""
    knots, goal = size // 8, np.array([6.0, 0, 0, 0, 0, 0])
    dt = 3.0 / knots

    def rate(state: Array, thrusts: Array) -> Array:
        lift, tilt = jnp.sum(thrusts), state[2]
        forces = -lift * jnp.sin(tilt), lift * jnp.cos(tilt) - 9.81, 10 * (thrusts[1] - thrusts[0])
        return jnp.concatenate([state[3:], jnp.stack(forces)])

    def eq(z: dict[str, Array]) -> Array:
        def interval(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            state, thrusts = row
            return state, state - before - dt * rate((before + state) / 2, thrusts)

        return lax.scan(interval, jnp.zeros(6), (z["state"], z["thrust"]))[1]

    def fun(z: dict[str, Array]) -> Array:
        effort = jnp.sum((z["thrust"] - 4.905) ** 2) + 0.1 * jnp.sum(z["state"][:, 5] ** 2)
        return dt * effort + 100 * jnp.sum((z["state"][-1] - goal) ** 2)

    def ineq(z: dict[str, Array]) -> Array:
        return (z["state"][:, 0] - 3) ** 2 + (z["state"][:, 1] + 0.4) ** 2 - 1.2**2

    x0 = {"state": np.linspace(0, goal, knots), "thrust": np.full((knots, 2), 4.905)}
    bounds = {"state": None, "thrust": 0.0}, {"state": None, "thrust": 9.0}
    return Model(fun, x0, (), bounds, eq, ineq)


def robot_arm(size: int) -> Model:
    """Two links lift a load in three seconds, with limited torques and motor power."""
    knots, first, last = size // 6, np.array([-np.pi / 2, 0, 0, 0]), np.array([1.2, 0.5, 0, 0])
    dt = 3.0 / (knots - 1)

    def rate(state: Array, torques: Array) -> Array:
        (shoulder, elbow), spins = state[:2], state[2:]
        cos, sin, outer = jnp.cos(elbow), jnp.sin(elbow), 4.9 * jnp.cos(shoulder + elbow)
        mass = jnp.array([[2.7 + cos, 0.6 + cos / 2], [0.6 + cos / 2, 0.6]])
        swirl = sin / 2 * jnp.stack([-spins[1] * (2 * spins[0] + spins[1]), spins[0] ** 2])
        net = torques - swirl - jnp.stack([14.7 * jnp.cos(shoulder) + outer, outer])
        adjugate = jnp.array([[mass[1, 1], -mass[0, 1]], [-mass[1, 0], mass[0, 0]]])
        return jnp.concatenate([spins, adjugate @ net / (mass[0, 0] * 0.6 - mass[0, 1] ** 2)])

    def eq(z: dict[str, Array]) -> list[Array]:
        defects = trapezoid_defects(rate, z["state"], z["torque"], dt)
        return [z["state"][0] - first, defects, z["state"][-1] - last]

    def ineq(z: dict[str, Array]) -> Array:
        return 30 - jnp.sum(z["torque"] * z["state"][:, 2:], axis=1)

    x0 = {"state": np.linspace(first, last, knots), "torque": np.zeros((knots, 2))}
    most = {"state": np.array([4, 2.5, 8, 8]), "torque": np.array([22.0, 8])}
    bounds = jax.tree.map(np.negative, most), most
    return Model(lambda z: dt * jnp.sum(z["torque"] ** 2), x0, (), bounds, eq, ineq)


def rocket(size: int) -> Model:
    """A landing on the least fuel, in metres, kilograms and newtons, within a glide slope."""
    knots, first = size // 7, np.array([600.0, 1500, -20, -60, 1900])

    def rate(state: Array, control: Array) -> Array:
        (thrust, angle), mass = control, state[4]
        pushes = thrust * jnp.sin(angle) / mass, thrust * jnp.cos(angle) / mass - 3.71
        return jnp.stack([state[2], state[3], *pushes, -thrust / 2200])

    def eq(z: dict[str, Array]) -> list[Array]:
        defects = trapezoid_defects(rate, z["state"], z["control"], z["time"] / (knots - 1))
        return [z["state"][0] - first, defects, z["state"][-1, :4]]

    def ineq(z: dict[str, Array]) -> Array:
        return z["state"][:-1, 1] + 1 - 0.5 * z["state"][:-1, 0]

    state = np.linspace(first, [0, 0, 0, 0, 1600], knots)
    x0 = {"state": state, "control": np.tile([8000.0, 0], (knots, 1)), "time": 50.0}
    lower = {
        "state": np.array([-np.inf] * 4 + [1400]),
        "control": np.array([4000, -0.8]),
        "time": 10.0,
    }
    upper = {"state": None, "control": np.array([13000, 0.8]), "time": 200.0}
    return Model(lambda z: -z["state"][-1, 4], x0, (), (lower, upper), eq, ineq)


def reactor(size: int) -> Model:
    """A stirred tank is cooled to an unstable set point, in mol/l, kelvin and minutes."""
    knots, goal = size // 3, np.array([0.5, 350.0])
    dt = 4.0 / knots

    def rate(state: Array, coolant: Array) -> Array:
        reaction = 7.2e10 * jnp.exp(-8750 / state[1]) * state[0]
        heating = 350 - state[1] + 209.2 * reaction + 2.092 * (coolant - state[1])
        return jnp.stack([1 - state[0] - reaction, heating])

    def eq(z: dict[str, Array], now: Array) -> Array:
        before = jnp.concatenate([now[None], z["state"][:-1]])
        return z["state"] - before - dt * jax.vmap(rate)(z["state"], z["coolant"])

    def fun(z: dict[str, Array], now: Array) -> Array:
        errors = (z["state"] - goal[None]) ** 2 @ np.array([100, 0.01])
        return dt * jnp.sum(errors + 1e-3 * (z["coolant"] - 300) ** 2)

    def ineq(z: dict[str, Array], now: Array) -> list[Array]:
        return [40 * dt - jnp.diff(z["coolant"]), 40 * dt + jnp.diff(z["coolant"])]

    now = np.array([0.88, 324.5])
    x0 = {"state": np.tile(now, (knots, 1)), "coolant": np.full(knots, 300.0)}
    lower = {"state": np.array([0, 280.0]), "coolant": 270.0}
    upper = {"state": np.array([1, 365.0]), "coolant": 330.0}
    return Model(fun, x0, (now,), (lower, upper), eq, ineq)


def heated_plate(size: int) -> Model:
    """Distributed control of −Δu + u³ = q on a square, with a cap on the temperature."""
    side = round((size / 2) ** 0.5)
    h = 1 / (side + 1)
    wave = np.sin(np.pi * h * np.arange(1, side + 1))

    def eq(z: dict[str, Array]) -> Array:
        u = jnp.pad(z["u"], 1)
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return 4 * z["u"] - around + h**2 * (z["u"] ** 3 - z["q"])

    def fun(z: dict[str, Array]) -> Array:
        return h**2 * jnp.sum((z["u"] - 2 * np.outer(wave, wave)) ** 2 + 1e-4 * z["q"] ** 2)

    x0 = {"u": np.ones((side, side)), "q": np.zeros((side, side))}
    return Model(fun, x0, (), ({"u": None, "q": 0.0}, {"u": 1.6, "q": 35.0}), eq)


def traffic(size: int) -> Model:
    """Flows on a grid of two-way roads, with congestion and limited crossings."""
    side, rng = round((size / 4) ** 0.5 + 0.5), np.random.default_rng(0)
    nodes = np.arange(side**2).reshape(side, side)
    ends = (
        np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()],
        np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()],
    )
    tails, heads = np.concatenate(ends), np.concatenate(ends[::-1])
    minutes, capacity = rng.uniform(1, 3, tails.size), rng.uniform(800, 2000, tails.size)
    supply = rng.normal(0, 400, nodes.size)

    def fun(flow: Array, supply: Array) -> Array:
        return jnp.sum(minutes * flow * (1 + 0.15 * (flow / capacity) ** 4))

    def into(index: np.ndarray, flow: Array) -> Array:
        return jax.ops.segment_sum(flow, index, nodes.size)

    return Model(
        fun,
        np.zeros(tails.size),
        (supply - supply.mean(),),
        (0, capacity),
        lambda flow, supply: into(tails, flow) - into(heads, flow) - supply,  # one is redundant
        lambda flow, supply: 1700 - into(heads, flow),
    )


def hanging_chain(size: int) -> Model:
    """Links of fixed length sag onto a slope."""
    count, ends = size // 2, np.array([[0.0, 1.0], [2.0, 1.2]])
    length = 3.2 / (count + 1)

    def eq(joints: Array) -> Array:
        links = jnp.diff(jnp.concatenate([ends[:1], joints, ends[1:]]), axis=0)
        return jnp.sum(links**2, axis=1) / length**2 - 1

    x0 = np.linspace(*ends, count + 2)[1:-1]
    x0[:, 1] -= 0.6 * np.sin(np.linspace(0, np.pi, count + 2)[1:-1])
    return Model(
        lambda joints: jnp.mean(joints[:, 1]), x0, (), None, eq,
        lambda joints: joints[:, 1] - 0.1 - 0.1 * joints[:, 0],
    )  # fmt: skip


MODELS = {
    model.__name__: model
    for model in (
        cart_pole,
        car,
        quadrotor,
        robot_arm,
        rocket,
        reactor,
        heated_plate,
        traffic,
        hanging_chain,
    )
}
