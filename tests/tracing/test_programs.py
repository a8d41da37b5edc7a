"""A result describes the problem as it is now, and only a new structure compiles."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close, compilations, distance
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.ode import odeint

import jaxht
from jaxht._inputs.arguments import read_arguments
from jaxht._tracing.programs import trace

QUICK = METHODS["accelerated"]


def by_minimize(fun, args=()):
    return jaxht.minimize(fun, np.zeros(2), args, **QUICK).x


def by_batch(fun, args=()):
    return jaxht.minimize_batch(fun, np.zeros((3, 2)), args, in_axes=(0, None, None), **QUICK).x


def by_sweep(fun, args=()):
    return jaxht.sweep(fun, np.zeros((3, 2)), 0.7, 0.9, args=args, normaliser=3.0).x


every_call = pytest.mark.parametrize("solve", [by_minimize, by_batch, by_sweep])


@every_call
def test_whatever_the_function_reads_may_change(solve):
    @dataclasses.dataclass
    class Settings:
        field: float
        shared = 0.0

    settings, array, nested = Settings(0.0), np.zeros(2), {"a": [{"b": [{"c": [0.0]}]}]}
    deep = nested["a"][0]["b"][0]["c"]

    def fun(x, settings):
        return distance(
            x, settings.field + Settings.shared + array + nested["a"][0]["b"][0]["c"][0]
        )

    results = [solve(fun, (settings,))]
    with compilations() as compiled:
        for change in (
            lambda: setattr(settings, "field", 1.0),
            lambda: setattr(Settings, "shared", 1),
            lambda: array.fill(1),
            lambda: deep.insert(0, 1.0),
        ):
            change()
            results.append(solve(fun, (settings,)))
    for expected, result in enumerate(results):
        close(result, expected)
    assert not compiled


def test_a_float64_array_changed_in_place_under_float32():
    target = np.zeros(2)
    jax.config.update("jax_enable_x64", False)
    try:
        found = [by_minimize(lambda x: distance(x, target)) for target[:] in (1, 2)]
    finally:
        jax.config.update("jax_enable_x64", True)
    close(found, [[1, 1], [2, 2]], 1e-4)


@pytest.mark.lenient
def test_a_flax_module_changed_in_place():
    from flax import nnx

    layer = nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0))
    layer.kernel[...] = jnp.eye(2)
    for bias in (1.0, 2.0):
        layer.bias[...] = jnp.full(2, bias)
        close(by_minimize(lambda x: distance(layer(x), 0)), -bias)
        close(by_minimize(lambda x, layer: distance(layer(x), 0), (layer,)), -bias)


HOLDERS = {
    "plain": lambda a: lambda x: distance(x, a),
    "scan": lambda a: lambda x: lax.scan(lambda c, v: (c + (v - a) ** 2, v), 0.0, x)[0],
    "while": lambda a: lambda x: distance(x, lax.while_loop(lambda c: c < a, lambda c: c + 1, 0.0)),
    "cond": lambda a: lambda x: lax.cond(x[0] > -9, lambda: distance(x, a), lambda: x @ x),
    "jit": lambda a: jax.jit(lambda x: distance(x, a * np.ones(2))),
    "checkpoint": lambda a: jax.checkpoint(lambda x: distance(x, a)),
    "library rule": lambda a: lambda x: distance(x, a) + jax.nn.relu(x - 9).sum(),
    "piecewise": lambda a: (
        lambda x: jnp.piecewise(x, [x > -9], [lambda v: (v - a) ** 2, 0.0]).sum()
    ),
    "custom_vmap": lambda a: lambda x: distance(2 * x, sequential_vmap(lambda v: 2 * v)(a)),
    "odeint": lambda a: (
        lambda x: distance(odeint(lambda y, t: y * 0 + t, x, np.arange(2.0))[1], a + 0.5)
    ),
    "debug callback": lambda a: lambda x: (jax.debug.callback(id, x), distance(x, a))[1],
}


@pytest.mark.lenient
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_new_lambda_with_a_new_number_does_not_compile(holder):
    close(by_minimize(HOLDERS[holder](1.0)), 1)
    with compilations() as compiled:
        found = [by_minimize(HOLDERS[holder](a)) for a in (0.0, 3.0)]
    close(found, [[0, 0], [3, 3]])
    assert not compiled


def test_python_numbers_and_arrays_share_a_program():
    def solve(k, kind):
        options = {"tol": kind(1e-8), "max_steps": 99 + k}
        return jaxht.minimize(distance, kind(0.0), (kind(k / 1),), (kind(0.0), 99), **options).x

    kinds = [float, np.float64, jnp.asarray, jnp.float64]
    with compilations() as compiled:
        solve(0, float)
    solver = max(compiled)
    with compilations() as compiled:
        close([solve(k, kind) for k, kind in enumerate(kinds * 3)], np.arange(12))
    assert len(compiled) <= len(kinds) * 2 and sum(compiled) < solver  # only casts of scalars


def test_structure_that_looks_like_data_compiles_again():
    for power in (2.0, 3.0):
        found = jaxht.minimize(lambda x, p=power: x**p - 3 * x, 2.0, bounds=(0.1, 9), **QUICK)
        close(found.x, (3 / power) ** (1 / (power - 1)))
    for index in (0, 1):
        close(by_minimize(lambda x, i: x @ x - 2 * x[i], (index,)), np.eye(2)[index])


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_changed_derivative_rule_is_a_new_problem(kind):
    state = {"root": np.zeros(2)}
    fun = (jax.custom_jvp if kind == "jvp" else jax.custom_vjp)(lambda x: 0 * x[0])
    if kind == "jvp":
        fun.defjvps(lambda change, _, x: (x - state["root"]) @ change)
    else:
        fun.defvjp(lambda x: (0 * x[0], x), lambda x, bar: (bar * (x - state["root"]),))
    for state["root"][:] in (1, 2):
        close(by_minimize(fun), state["root"])
    with compilations() as compiled:
        by_minimize(fun)
    assert not compiled


def test_a_changed_rule_for_the_second_derivative_is_a_new_problem():
    slope, fun = jax.custom_jvp(lambda x: x), jax.custom_jvp(lambda x: x * x / 2)
    slope.defjvps(lambda change, _, x: curvature * change)
    fun.defjvps(lambda change, _, x: slope(x) * change)
    for curvature in (1.0, 4.0):
        solve = jax.grad(lambda a: jaxht.minimize(lambda x: fun(x) - a * x, 0.0, **QUICK).x)
        close(solve(1.0), 1 / curvature)


class Model:
    """Minimises gain·x² − a·x, with a rule that reads the gain whenever it is called."""

    def __init__(self):
        def value(x, a):
            return self.gain * x * x - a * x

        self.gain, self.fun = 1.0, jax.custom_vjp(value)
        self.fun.defvjp(
            lambda x, a: (self.fun(x, a), (x, a)),
            lambda at, bar: (bar * (2 * self.gain * at[0] - at[1]), -bar * at[0]),
        )

    def solve(self, a):
        return jaxht.minimize(self.fun, 0.0, (a,), **QUICK).x


def test_a_program_never_calls_the_rule_of_an_earlier_function():
    earlier = Model()
    jax.vmap(earlier.solve)(np.ones(1))
    kept = jax.jit(Model().solve)
    close(kept(1.0), 0.5)
    earlier.gain = 5.0
    close([jax.grad(kept)(1.0), jax.grad(Model().solve)(1.0)], 0.5)
    close(jax.grad(earlier.solve)(1.0), 0.1)


def test_rules_inside_an_ode_are_part_of_the_problem():
    def key_for(slope):
        rate = jax.custom_jvp(lambda y: y)
        rate.defjvps(lambda change, *_: slope * change)
        return trace_of(lambda x: odeint(lambda y, t: rate(y), x, np.arange(2.0)).sum())

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert key_for(1.0) == key_for(1.0) != key_for(2.0)


def test_rules_are_compared_for_each_input_that_they_can_single_out():
    def key_for(slope):
        def rule(primals, changes):
            alone = isinstance(changes[1], SymbolicZero)
            moving = [change for change in changes if not isinstance(change, SymbolicZero)]
            return added(*primals), sum(moving) * (slope if alone else 1.0)

        added = jax.custom_jvp(lambda a, b: a + b)
        added.defjvp(rule, symbolic_zeros=True)
        return trace_of(lambda x: added(x[0], x[1]))

    assert key_for(1.0) == key_for(1.0) != key_for(2.0)


def test_a_changed_rule_for_vmap_is_a_new_problem():
    def key_for(factor):
        own = custom_vmap(lambda x: x)
        own.def_vmap(lambda size, mapped, x: (factor * x, True))
        return trace_of(lambda x: own(x).sum())

    assert key_for(1.0) == key_for(1.0) != key_for(2.0)


def trace_of(fun):
    request, inputs, _ = read_arguments(fun, np.zeros(2))
    return trace(request, inputs, inputs)[0]


def test_a_ref_from_outside_is_refused_by_name():
    target = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"^eq uses a Ref.*ref\[\.\.\.\]"):
        jaxht.minimize(lambda x: x @ x, np.zeros(2), eq=lambda x: x - target[...])


def test_a_memoised_tracer_is_refused_by_name():
    target = functools.cache(lambda: 2 * jnp.ones(2))
    close(by_minimize(lambda x: distance(x, target())), 2)
    with pytest.raises(TypeError, match=r"^fun uses an array.*functools\.cache"):
        by_minimize(lambda x: distance(x, target()))


def test_callbacks_are_part_of_the_problem():
    def fetching(value):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda x: distance(x, jax.pure_callback(lambda: np.float64(value), shape))

    close([by_minimize(fetching(value)) for value in (1, 2)], [[1, 1], [2, 2]])
    logs = [], []
    for log in logs:
        by_minimize(lambda x, log=log: (jax.debug.callback(log.append, x), distance(x, 1))[1])
    jax.effects_barrier()
    assert len(logs[0]) == len(logs[1]) > 0


def test_a_callback_runs_only_with_its_own_function():
    seen = []

    def rows(x):
        jax.debug.callback(lambda: seen.append("eq"))
        return x.sum() - 1

    def fun(x):
        jax.debug.callback(lambda: seen.append("fun"))
        return x @ x

    result = jaxht.minimize(fun, np.zeros(2), eq=rows)
    jax.effects_barrier()
    assert 0 < seen.count("fun") != seen.count("eq") and result.success


@pytest.mark.portable
def test_no_tracer_is_kept():
    with jax.checking_leaks():
        close(jax.jit(lambda a: by_minimize(lambda x: distance(x, a)))(2.0), 2)
