"""Each internal or experimental API that `_jax/` leans on. A failure means that JAX has moved."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from helpers import close, compilations
from jax import lax
from jax.interpreters import batching

import jaxht
from jaxht._jax import compiler, groups, jaxprs, lanes, modes, primitives, reductions, tangents
from jaxht._jax.reductions import together
from jaxht._linalg import blas, lapack
from jaxht._tracing.templates import Lifter

pytestmark = pytest.mark.portable
X = np.array([0.5, 2.0, -1.0])


def lifted(function):
    lifter = Lifter()
    ((jaxpr, _),) = jaxprs.trace_each([function], X)
    return lifter.template(jaxpr), lifter.constants()


def with_every_construct(a):
    def function(x):
        carry, rows = lax.scan(lambda c, v: (a * c + v * x, c[0] - a), x, x, reverse=True)
        count = lax.while_loop(lambda c: c < a + x[1], lambda c: c + x[0] * a, 0.0)
        branch = lax.switch(jnp.argmax(x), [lambda: x * a, lambda: x / a, lambda: x])
        inner = jax.jit(lambda v: v * (a * X))
        solved = jnp.linalg.solve(jnp.diag(x), jax.nn.relu(x))
        return (
            carry
            + rows
            + count
            + branch
            + inner(inner(x))
            + jax.checkpoint(lambda v: v - a)(solved)
        )

    return function


def test_a_template_computes_the_function_of_any_constants():
    first, _ = lifted(with_every_construct(1.5))
    second, constants = lifted(with_every_construct(2.5))
    assert first == second and hash(first) == hash(second)
    close(first(constants, [jnp.asarray(X)])[0], with_every_construct(2.5)(jnp.asarray(X)), 1e-12)


def test_different_programs_have_different_templates():
    functions = [
        lambda x: x**2.0,
        lambda x: x**3.0,
        lambda x: x[::-1],
        lambda x: x - jnp.sin(x),
        lambda x: jnp.sin(x) - x,
        lambda x: jnp.sort(x),
        lambda x: jnp.sort(x, descending=True),
        lambda x: lax.fori_loop(0, 2, lambda _, v: v * v, x),
        lambda x: lax.fori_loop(0, 3, lambda _, v: v * v, x),
    ]
    assert len({lifted(function)[0] for function in functions}) == len(functions)


def test_library_calls_are_told_from_a_users():
    ours, theirs = jax.make_jaxpr(lambda x: jnp.sort(jax.jit(lambda v: v + 1)(x)))(X).eqns
    assert jaxprs.is_jit(ours) and not jaxprs.is_library_call(ours)
    assert jaxprs.is_library_call(theirs)
    *_, with_a_branch = jax.make_jaxpr(lambda x: jnp.piecewise(x, [x < 0], [lambda v: -v, 1]))(
        X
    ).eqns
    assert jaxprs.is_jit(with_a_branch) and not jaxprs.is_library_call(with_a_branch)


def test_a_tracer_is_seen_to_have_escaped():
    kept = []
    jax.jit(lambda x: kept.extend([x, jaxprs.has_escaped(x)]))(X)
    assert kept[1] is False and jaxprs.has_escaped(kept[0])


def test_nothing_needs_what_jax_is_about_to_drop(monkeypatch):
    monkeypatch.delattr(batching, "primitive_batchers", raising=False)
    doubled = primitives.define("doubled", lambda x: [x], lambda _, x: [2 * x], lambda x: [2 * x])
    close(jax.vmap(lambda x: doubled(x)[0] + doubled(1.0)[0])(X), 2 * X + 2)


@pytest.mark.parametrize("flag", ["jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"])
def test_solves_work_under_the_coming_defaults(flag):
    if not hasattr(jax.config, flag):
        pytest.skip("this JAX does not have it")

    def nearest(a):
        fun = jax.checkpoint(lambda x: jnp.sum(jax.nn.softplus(x - a) + jax.nn.softplus(a - x)))
        return jaxht.minimize(fun, np.zeros(3), eq=lambda x: x[0] - x[1]).x

    before = getattr(jax.config, flag)
    jax.config.update(flag, True)
    try:
        close(nearest(1.0), 1)
        with compilations() as compiled:
            close(nearest(2.0), 2)
    finally:
        jax.config.update(flag, before)
    assert not compiled or flag != "jax_remat3"


def test_one_trace_is_split_by_function():
    first, second = jaxprs.trace_each([jnp.sin, lambda x: {"a": jnp.cos(x), "b": 1.0}], X)
    assert [e.primitive.name for part, _ in (first, second) for e in part.eqns] == ["sin", "cos"]
    assert jax.tree.map(lambda shape: shape.shape, second[1]) == {"a": (3,), "b": ()}


def test_data_that_does_not_move_has_a_symbolic_zero():
    def rule(primals, changes):
        assert [tangents.is_zero(change) for change in changes] == [False, True]
        return tangents.push_forward(lambda p: p[0] * p[1] ** 0.5, primals, changes)

    scaled = jax.custom_jvp(lambda a, b: a * b**0.5)
    scaled.defjvp(rule, symbolic_zeros=True)
    assert jax.grad(jax.jit(scaled))(1.0, 0.0) == 0


def test_lanes_see_the_whole_batch():
    assert jax.vmap(lanes.share_of_lanes)(jnp.arange(4) > 0).tolist() == [0.75] * 4


def test_linear_functions_are_recognised():
    assert modes.has_constant_jacobian(lambda x: 2 * x[1:], X)
    assert not modes.has_constant_jacobian(lambda x: x[0] * x[1:], X)


@pytest.mark.parametrize("size", [0, 1, 2, 500, 200_000])
def test_reductions_agree_with_numpy_and_keep_a_nan(size):
    values = np.random.default_rng(0).normal(size=size)
    assert reductions.largest(values) == values.max(initial=-np.inf)
    assert reductions.smallest(values) == values.min(initial=np.inf)
    assert int(reductions.count_of(values > 0)) == np.sum(values > 0)
    assert reductions.any_of(values > 1) == np.any(values > 1)
    assert reductions.all_of(values > -1) == np.all(values > -1)
    np.testing.assert_allclose(reductions.sum_of(values), values.sum(), atol=1e-10)
    assert np.isnan(reductions.largest(np.insert(values, size // 2, np.nan), 0))


def test_xla_does_not_split_our_reductions():
    program = jax.jit(lambda x: reductions.largest(jnp.sin(x))).lower(np.ones(500)).compile()
    assert "reduce-window" not in program.as_text()


def test_reductions_have_derivatives():
    def both(x):
        return reductions.largest(x, 0) + reductions.sum_of(x**2)

    values = np.linspace(0, 1, 200)
    close(jax.grad(both)(values), 2 * values + (values == 1))


def test_staging_is_seen_without_a_traced_argument():
    seen = []
    jax.jit(lambda: seen.append(jaxprs.is_staging()))()
    assert seen == [True] and not jaxprs.is_staging()


def test_xla_knows_our_options_and_the_users_take_precedence(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    options = compiler.usable(compiler.QUICKEST | compiler.WIDE_VECTORS)
    close(jax.jit(jnp.sin, compiler_options=options)(X), np.sin(X))
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=cse")
    assert "xla_disable_hlo_passes" not in compiler.usable(compiler.QUICKEST)


@pytest.mark.parametrize(("lanes", "size"), [(3, 5), (3, 11), (300, 9)])
def test_mapped_factorisations_agree_with_numpy(lanes, size):
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(lanes, size, size)), rng.normal(size=(lanes, 2, size))
    matrices = roots @ roots.transpose(0, 2, 1) + np.eye(size)
    matrices[0, 2, 2] = -1

    @jax.jit
    @jax.vmap
    def solved(matrix, sides):
        factor = lapack.cholesky(matrix)
        return factor, jax.vmap(lambda side: lapack.cho_solve(factor, side))(sides)

    factors, found = solved(matrices, sides)
    assert np.isnan(factors[0, -1, -1]) and np.isnan(found[0]).all()
    close(factors[1:], np.linalg.cholesky(matrices[1:]), 1e-12)
    close(found[1:] @ matrices[1:], sides[1:], 1e-11)
    on_cpu = solved.trace(matrices, sides).lower(lowering_platforms=("cpu",))
    assert lapack.may_run_beside_itself(on_cpu.as_text())
    assert not lapack.may_run_beside_itself(jax.jit(jnp.linalg.cholesky).lower(matrices).as_text())


def test_asking_about_staging_inside_a_function_does_not_split_it():
    ((section, _),) = jaxprs.trace_each([lambda x: 2 * x if jaxprs.is_staging() else x], X)
    assert section.eqns[-1].primitive.name == "mul"


def test_many_right_sides_are_solved_in_groups():
    rng = np.random.default_rng(0)
    upper, sides = np.triu(rng.random((40, 40))) + 3 * np.eye(40), rng.normal(size=(61, 40))
    solved = jax.jit(jax.vmap(lambda side: lapack.solve_upper(upper, side)))(sides)
    close(solved @ upper.T, sides, 1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere SciPy may have no OpenBLAS to find")
def test_blas_threads_are_held_to_one_and_given_back():
    def count():
        pools = threadpoolctl.threadpool_info()
        return next(p["num_threads"] for p in pools if "scipy.libs" in p["filepath"])

    with threadpoolctl.threadpool_limits(2):
        with pytest.raises(KeyboardInterrupt), blas.single_threaded(), blas.single_threaded():
            assert count() == 1
            raise KeyboardInterrupt
        assert count() == 2


@pytest.mark.parametrize("due_count", [0, 1, 33, 75])
def test_groups_change_every_due_lane_and_skip_the_rest(due_count):
    rng, size = np.random.default_rng(0), 75
    xs, weights = rng.normal(size=(2, 2, size, 3))
    due = rng.permutation(size) < due_count

    def solve(x, weight, due):
        return groups.in_groups(lambda v, _: (v[0] * weight + X, v[1] + 1), (x, jnp.int32(0)), due)

    once = jax.vmap(solve)
    twice = jax.vmap(once, (0, 0, None))
    found, counts = jax.jit(twice)(xs, weights, due)
    close(found[:, due], (xs * weights + X)[:, due], 1e-14)
    close(found[:, ~due], xs[:, ~due], 0)
    assert counts.sum(axis=1).tolist() == [due_count] * 2
    close(solve(xs[0, 0], weights[0, 0], True)[0], xs[0, 0] * weights[0, 0] + X, 1e-14)


def test_groups_keep_a_users_callbacks():
    seen = []

    def change(x, due):
        jax.debug.callback(seen.append, x)
        return x

    jax.jit(jax.vmap(lambda x: groups.in_groups(change, x, x >= 0)))(np.arange(70.0))
    jax.effects_barrier()
    assert sorted(map(float, seen)) == list(range(70))


@pytest.mark.lenient
def test_what_counts_as_ordinary_has_every_derivative():
    def function(x):
        a, b = jnp.split(jnp.pad(x, (0, 1)), 2)
        square = jnp.stack(jnp.unstack(x[:, None] * x)).T
        picked = x[np.array([2, 0])] + lax.dynamic_slice(x, (1,), (2,)) + x[::-1][1:]
        is_inside = ((x < 1) & (x <= 1) & (x > 0)) | ~((x >= 2) | (x == 3) | (x != 4))
        parts = [
            jnp.abs(-a) / jnp.maximum(b, 1) - jnp.minimum(a, b) + a**b + a**3 + jnp.square(picked),
            jnp.sqrt(x) + lax.rsqrt(x) + jnp.exp(x) + jnp.log(x) + jnp.log1p(x),
            jnp.sin(x) + jnp.cos(x) + jnp.tanh(x) + jax.nn.sigmoid(x) + lax.stop_gradient(x),
            jnp.where(is_inside, jnp.cumsum(x), jnp.arange(3).astype(x.dtype)) @ square,
            square.reshape(-1) * jnp.prod(x) * x[0],
            x.at[np.array([0, 0])].add(a) + jax.grad(lambda v: v @ v)(x),
            lax.scan(lambda carry, v: (carry * v, carry), 1.0, x)[1],
        ]
        return jnp.sum(jnp.concatenate(parts))

    used = set(jaxprs.primitive_names(jax.make_jaxpr(function)(X)))
    assert modes.ORDINARY - used <= {"stack", "unstack"}  # older versions have neither
    assert modes.has_forward_mode(function, X) and modes.has_reverse_mode(function, X)
    assert modes.has_hessian(function, X, True) and modes.has_hessian(function, X, False)


def test_a_loop_inside_a_scan_is_not_ordinary():
    def function(x):
        def grow(carry, v):
            return lax.while_loop(lambda c: c < 9, lambda c: c + v * v, carry), None

        return lax.scan(grow, 0.0, x)[0]

    assert not modes.is_ordinary(jax.make_jaxpr(function)(X))


@pytest.mark.portable
def test_scalars_that_share_a_kernel_keep_their_values():
    tree = jnp.float32(np.nan), jnp.float64(-np.inf), jnp.int32(-7), jnp.bool_(False), jnp.ones(2)
    for found, given in zip(jax.jit(together)(tree), tree, strict=True):
        np.testing.assert_array_equal(found, given, strict=True)
