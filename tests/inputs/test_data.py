"""Tables, modules and keys as inputs, and functions that have only one mode of derivative."""

import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from helpers import close, distance
from jax import lax

import jaxht

NAMES = list("abc")
START, TARGET = pd.Series(0.0, NAMES), pd.Series([2.0, 0.5, -1.0], NAMES)
TOPS = pd.Series({"c": 3.0, "a": 1.0, "b": 0.25})


def test_labelled_bounds_and_args_follow_the_start():
    result = jaxht.minimize(distance, START, (TARGET[::-1],), (0, TOPS))
    close(result.x, [1, 0.25, 0])
    warm = pickle.loads(pickle.dumps(result))
    close(jaxht.minimize(distance, warm, (TARGET + 9,), (0, TOPS)).x, [1, 0.25, 3])
    pairs = pd.DataFrame({"min": 0, "max": TOPS})
    close(jaxht.minimize(distance, START, (TARGET,), pairs).x, [1, 0.25, 0])


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("bounds", {"bounds": (0, TOPS.rename({"c": "d"}))}),
        ("bounds", {"bounds": (0, TOPS.rename({"c": "a"}))}),
        ("bounds", {"x0": np.zeros(3), "bounds": (START, TOPS)}),
        ("args", {"x0": np.zeros(3), "bounds": (0, TOPS)}),
        ("x0", {"x0": [START, TOPS]}),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(name, given):
    with pytest.raises(ValueError, match=rf"^{name}.*labels"):
        jaxht.minimize(**{"fun": distance, "x0": START, "args": (TARGET,)} | given)


def test_a_frame_is_an_array_and_has_named_columns():
    frame = pd.DataFrame({"t": [0.0, 1, 2], "y": [1.0, 3, 5], "site": list("xyz")})
    weights = pd.DataFrame(np.eye(3), dtype="Float64")

    def misfit(line, data, weights):
        miss = line[0] + line[1] * data["t"] - data.y.values
        return miss @ weights @ miss

    close(jaxht.minimize(misfit, [0, 0], (frame, weights)).x, [1, 2])


def test_the_rows_of_a_frame_are_a_batch():
    targets = pd.DataFrame([TARGET, -TARGET], index=["may", "june"])[["b", "c", "a"]]
    result = jaxht.minimize_batch(distance, START, (targets,), (0, TOPS), in_axes=(None, 0, None))
    close(result.x, [[1, 0.25, 0], [0, 0, 1]])


def test_pandas_is_optional():
    code = "import sys, jaxht; assert not {'pandas', 'equinox', 'flax'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


class Picker(eqx.Module):
    weights: jax.Array
    places: jax.Array
    power: int
    activation: object

    def __call__(self):
        return self.activation(self.weights[self.places]) ** self.power


def test_only_the_floats_of_an_equinox_module_move():
    model = Picker(jnp.ones(2), jnp.array([1, 0]), 2, jnp.exp)
    tops = Picker(jnp.array([9.0, 0.5]), None, None, None)
    result = jaxht.minimize(lambda m: distance(m(), jnp.array([9.0, 4])), model, bounds=(0, tops))
    close(result.x(), [np.e, 4])
    assert result.x.power == 2 and result.x.places.tolist() == [1, 0] and "SUCCESS" in repr(result)


def test_a_batch_of_modules_has_its_own_fixed_arrays():
    models = Picker(jnp.ones((2, 2)), jnp.array([[0, 1], [1, 0]]), 1, jnp.negative)
    result = jaxht.minimize_batch(lambda m: distance(m(), jnp.array([3.0, 4])), models)
    close(result.x.weights, [[-3, -4], [-4, -3]])
    close(result.x.places, [[0, 1], [1, 0]])


@pytest.mark.lenient
def test_an_nnx_module_keeps_its_keys_and_statistics():
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(1, 1, rngs=rngs), nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    model, inputs = nnx.Sequential(*layers), jnp.array([[0.0], [1.0]])
    model.eval()
    result = jaxht.minimize(lambda m: distance(m(inputs), 2 * inputs + 1), model, bounds=(-5, 5))
    close(result.x(inputs), [[1], [3]], 1e-3)
    assert result.x.layers[1].var[...] == 1 and "SUCCESS" in repr(result)


def test_typed_keys_are_batched():
    keys, draw = jax.random.split(jax.random.key(0), 5), lambda key: jax.random.normal(key, (2,))
    result = jaxht.minimize_batch(
        lambda x, key: distance(x, draw(key)), np.zeros((5, 2)), (keys,), chunk_size=2
    )
    close(result.x, jax.vmap(draw)(keys))


def root(a):
    """Forward mode only."""
    return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a + 1)


@jax.custom_vjp
def square(x):
    """Reverse mode only."""
    return x @ x


square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * g * x,))


@jax.custom_vjp
def foreign_square(x):
    """No second derivative either."""
    return jax.pure_callback(np.dot, jax.ShapeDtypeStruct((), x.dtype), x, x)


foreign_square.defvjp(lambda x: (foreign_square(x), x), lambda x, g: (2 * g * x,))


def test_a_while_loop_is_minimised_and_its_solution_has_a_gradient():
    def solve(a):
        return jaxht.minimize(lambda x: (root(x * a) - 2) ** 2, 2.0, bounds=(0.1, 9)).x

    close(jax.value_and_grad(solve)(4.0), [1, -1 / 4])


@pytest.mark.parametrize("row", [square, foreign_square], ids=["reverse", "callback"])
def test_a_forward_only_objective_meets_a_reverse_only_row(row):
    result = jaxht.minimize(lambda x: root(x[0] + 5), [0.3, 1], eq=lambda x: row(x) - 1)
    assert result.success
    close(result.x, [-1, 0], 1e-5)


def test_a_function_with_neither_mode_is_named():
    with pytest.raises(TypeError, match=r"^ineq has no derivative"):
        jaxht.minimize(square, [1.0, 1], ineq=lambda x: root(square(x)))
