"""The first call's time follows the size of the program, so that must not creep up."""

import jax
import jax.numpy as jnp
import pytest

import jaxht
from benchmarks.problems import first_solves
from jaxht._jax.jaxprs import primitive_names

# Budgets, not expected values: raise one only for something that is worth a longer wait.
MOST_OPERATIONS = {"box": 2800, "hs71": 4500, "trajectory": 5850}
MOST_KERNELS = {"box": 250, "hs71": 440, "trajectory": 550}


@pytest.mark.lenient
@pytest.mark.parametrize("name", MOST_OPERATIONS)
@pytest.mark.cpu
def test_operations_and_kernels_stay_within_their_budgets(name):
    problem = first_solves.PROBLEMS[name](1.0)
    x0 = problem.pop("x0")
    traced = jax.jit(lambda x0: jaxht.minimize(x0=x0, **problem)).trace(x0)
    assert len(list(primitive_names(traced.jaxpr))) <= MOST_OPERATIONS[name]
    if jax.__version__.startswith("0.10."):  # other versions of XLA fuse otherwise
        assert traced.lower().compile().as_text().count(" fusion(") <= MOST_KERNELS[name]


def test_the_users_functions_have_few_call_sites():
    """Each function has a primitive to itself, which is in none of its derivatives."""

    def solve(x0):
        return jaxht.minimize(
            lambda x: jnp.sum(jnp.arcsinh(x)), x0, ineq=lambda x: jnp.arctan(x - x[::-1] ** 2)
        )

    names = list(primitive_names(jax.make_jaxpr(solve)(jnp.full(3, 0.5))))
    assert 1 <= names.count("asinh") <= 2  # the derivatives and the line search
    assert 1 <= names.count("atan") <= 3  # and the Jacobian
