"""No product that reaches an accelerator is left to its default rounding."""

import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS

import jaxht

PRODUCT = re.compile(r"stablehlo.(dot_general|convolution)")
MIXING = np.float32([[2, 1, 0], [0, 3, 1], [1, 0, 4]])
ROWS = {"eq": lambda x, _: x @ x - 1, "ineq": lambda x, _: 5 - MIXING @ x}


def products(function, *given, platform="cuda"):
    """The lines of those that are exact, and of the others."""
    module = jax.export.export(jax.jit(function), platforms=[platform])(*given).mlir_module()
    lines = [line for line in module.splitlines() if PRODUCT.search(line)]
    return [x for x in lines if "HIGHEST" in x], [x for x in lines if "HIGHEST" not in x]


def assert_exact(function, *given, **options):
    exact, rough = products(function, *given, **options)
    assert len(exact) > 0 == len(rough), rough[:3]


@jax.custom_jvp
def mixed_forward(x):
    return jnp.tanh(MIXING @ x)


@mixed_forward.defjvp
def _(primals, tangents):
    value = mixed_forward(*primals)
    return value, (1 - value**2) * (MIXING @ tangents[0])


@jax.custom_vjp
def mixed_backward(x):
    return jnp.tanh(MIXING @ x)


mixed_backward.defvjp(
    lambda x: (mixed_backward(x), jnp.tanh(MIXING @ x)), lambda y, g: (((1 - y**2) * g) @ MIXING,)
)


def mixed_in_a_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, MIXING @ c[1]), (0, x))[1]


MODELS = {
    "plain": lambda x: jnp.tanh(MIXING @ x),
    "jit": jax.jit(lambda x: jnp.convolve(MIXING @ x, x, "same")),
    "custom_jvp": mixed_forward,
    "custom_jvp in jit": jax.jit(mixed_forward),
    "custom_vjp": mixed_backward,
    "forward mode only": mixed_in_a_loop,
    "factorisations": lambda x: jnp.linalg.eigh(jnp.linalg.inv(MIXING + jnp.outer(x, x)))[0],
}
START = np.ones(3, np.float32)


def solved(model, target, **options):
    aux = jnp.sin if model is mixed_in_a_loop else model  # it must have reverse mode
    result = jaxht.minimize(
        lambda x, target: (jnp.sum(model(x - target) ** 2), aux(x)),
        START,
        (target,),
        (-2, 2),
        has_aux=True,
        **options,
    )
    return result.x.sum() + result.aux.sum()


def fitted(model, target, **options):
    fit = jaxht.least_squares(
        lambda x, target: [model(x - target), x], START, (target,), covariance=True, **options
    )
    return fit.standard_errors.sum() + fit.residuals[0].sum()


@pytest.mark.parametrize("call", [solved, fitted])
@pytest.mark.parametrize("name", MODELS)
def test_the_users_products_and_those_of_their_rules_are_exact(name, call):
    """The inner `jit` ends our tracing before the derivative's and the batch's begin."""
    solve = jax.jit(functools.partial(call, MODELS[name], **ROWS))
    assert_exact(jax.vmap(jax.grad(solve)), np.ones((2, 3), np.float32))


@pytest.mark.portable
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_second_derivatives_are_exact(platform):
    solve = jax.jit(functools.partial(solved, mixed_forward, **ROWS))
    assert_exact(jax.jacrev(jax.grad(solve)), START, platform=platform)


@pytest.mark.parametrize("rows", [{}, ROWS], ids=["box", "rows"])
@pytest.mark.parametrize("options", [*METHODS.values(), {"hessian": "quasi_newton"}], ids=str)
def test_every_method_is_exact(options, rows):
    solve = jax.jit(functools.partial(solved, MODELS["plain"], **options, **rows))
    assert_exact(jax.vmap(jax.value_and_grad(solve)), np.ones((64, 3), np.float32))


def test_every_back_end_is_exact(on_each_backend):
    solve = jax.jit(functools.partial(solved, MODELS["plain"], covariance=True, **ROWS))
    assert_exact(jax.vmap(jax.value_and_grad(solve)), np.ones((2, 3), np.float32))


def test_a_reduction_is_exact():
    for h in (lambda x: (MIXING @ x)[0] - 3, lambda x: x @ MIXING @ x - 12):
        complete = jax.jit(jaxht.Reduction(h, START).complete)
        assert_exact(jax.jacrev(complete), START[:2])


@pytest.mark.parametrize("call", [jaxht.minimize, jaxht.minimize_batch])
def test_calls_outside_jit_are_exact(call, tmp_path):
    starts = START if call is jaxht.minimize else np.stack([START, 2 * START])
    before = jax.config.read("jax_dump_ir_to")
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        assert call(lambda x: x @ MIXING @ x, starts, eq=lambda x: x @ x - 2).success.all()
    finally:
        jax.config.update("jax_dump_ir_to", before)
    lines = [line for file in tmp_path.iterdir() for line in file.read_text().splitlines()]
    dots = [line for line in lines if "stablehlo.dot_general" in line]
    assert dots and all("HIGHEST" in line for line in dots)


def test_a_precision_that_the_user_sets_holds_for_their_products_alone():
    wide = np.ones((7, 3), np.float32)

    def rough_shapes(product):
        def solve(start):
            return jaxht.minimize(lambda x: product(wide, x).var(), start, eq=lambda x: x[0] - 1).x

        exact, rough = products(solve, START)
        assert exact and rough and all("7x" in line for line in rough)

    rough_shapes(functools.partial(jnp.matmul, precision="default"))
    with jax.default_matmul_precision("tensorfloat32"):
        rough_shapes(jnp.matmul)
