"""The first call's time follows the size of the program, so that must not creep up."""

import jax
import pytest

import jaxht
from benchmarks import first_call
from jaxht._jax.jaxprs import primitive_names

# A budget, not an expected value: raise it only for something that is worth a longer wait.
MOST_OPERATIONS = {"box": 3500, "hs71": 8400, "trajectory": 12_500}


@pytest.mark.lenient
@pytest.mark.parametrize("name", MOST_OPERATIONS)
def test_operations_stay_within_their_budget(name):
    problem = first_call.PROBLEMS[name](1.0)
    program = jax.make_jaxpr(lambda: jaxht.minimize(**problem))()
    assert len(list(primitive_names(program))) <= MOST_OPERATIONS[name]
