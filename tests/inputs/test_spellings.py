"""The ways to write bounds and constraints that SLSQP takes, and dicts of bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from flax import nnx
from helpers import close, distance

import jaxht
from jaxht._inputs.arguments import read_arguments

ONE, ROWS = jnp.float32(1), np.array([[0.0, 1], [0.5, 3]])


def box(x0, bounds):
    return read_arguments(distance, x0, (), bounds)[1].box


def equalities(constraints):
    request, inputs, _ = read_arguments(distance, np.array([1.0, 2]), constraints=constraints)
    return np.concatenate(request.call("eq", inputs.x0, ())[1])


@pytest.mark.parametrize(
    "bounds",
    [
        ((0, ONE), (0.5, 3)),
        [[0, ONE], [0.5, 3]],
        [(0, 1), ROWS[1]],
        ((0, 1), [0.5, 3]),
        ([0, None], [0, None]),
        ([0, 1], [0, 1]),
        ([-1, 10], [5, 10]),
        list(ROWS),
        list(jnp.asarray(ROWS)),
    ],
)
def test_what_may_be_two_pairs_is_refused_with_both_spellings(bounds):
    with pytest.raises(ValueError, match=r"bounds=\(np.array\(\[lower0.*bounds=iter"):
        box(np.zeros(2), bounds)


@pytest.mark.parametrize(
    "bounds", [([0, ONE], [0.5, 3]), tuple(ROWS), ([0, 0], [0, 1]), (np.arange(2), np.arange(2))]
)
def test_two_sides_as_advised_are_read(bounds):
    close(box(np.zeros(2), bounds), np.array(bounds, float))


@pytest.mark.parametrize(
    "pairs",
    [
        lambda: zip([0, None], [1, 3], strict=True),
        lambda: iter(ROWS),
        lambda: {"a": (0, 1), "b": (0, 2), "c": (0, 3)}.values(),
        lambda: pd.DataFrame(ROWS).itertuples(index=False),
        lambda: [(np.zeros(1), np.array([top])) for top in (1, 2, 3)],
    ],
)
def test_any_iterable_of_pairs_is_read_as_slsqp_reads_it(pairs):
    start = np.zeros(len(list(pairs())))
    theirs = scipy.optimize.minimize(lambda x: -x.sum(), start, method="SLSQP", bounds=pairs())
    close(box(start, pairs()).upper, theirs.x)


@pytest.mark.parametrize("bounds", [iter([]), "ab", {(0, 1)}, {"a": (0, 1)}, range(3), 1.0])
def test_other_iterables_are_refused(bounds):
    with pytest.raises(ValueError, match=r"^bounds"):
        box(np.zeros(3), bounds)


@pytest.mark.parametrize(
    "tuner", [jaxht.accelerated_tuner, lambda b: jaxht.high_order_tuner(1, 1, b, normaliser=1)]
)
def test_an_iterator_of_bounds_lasts_for_every_update(tuner):
    opt, w = tuner(zip([0, 0], [1, 2], strict=True)), jnp.full(2, 9.0)
    close(w + opt.update(0 * w, opt.init(w), w)[0], [1, 2])


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (lambda x, a, b: x[0] * a - b, np.array([5.0, 2])),
        (lambda x, *terms: x[0] * sum(terms), jnp.array([5.0, 2])),
        (lambda x, row, other: x @ row - other[0], ROWS),
        (lambda x, a: jnp.array([a, x[0]]), np.array([5.0])),
        (lambda x, a, b: x[0] * a - b, pd.Series({"b": 5.0, "a": 2})),
        (lambda x, a, b: x[0] * a - b, range(3, 5)),
    ],
)
def test_a_constraint_s_args_are_unpacked_as_in_scipy(function, args):
    row = {"type": "eq", "fun": function, "args": args, "name": "mine", "hess": None}
    close(equalities(one for one in [row]), function(np.array([1.0, 2]), *args))


def test_a_dict_of_bounds_may_leave_keys_out_but_not_misspell_them():
    start = {"w": np.zeros(2), "inner": {"a": 0.0, "b": 0.0}}
    found = box(start, ({"inner": {"b": -1}}, {"w": [1, 2]}))
    close(jax.tree.leaves(found.lower), [-np.inf, -1, -np.inf])
    close(np.hstack(jax.tree.leaves(found.upper)), [np.inf, np.inf, 1, 2])
    with pytest.raises(ValueError, match=r"'bb' of bounds\['inner'\]"):
        box(start, ({"inner": {"bb": None}}, None))


@pytest.mark.lenient
def test_plain_dicts_bound_an_nnx_optimizer():
    model = nnx.Sequential(nnx.Linear(1, 2, rngs=nnx.Rngs(0)))
    bounds = {"layers": {0: {"kernel": 5.0}}}, {"layers": [{"bias": [-1.0, -2.0]}, None]}
    optimizer = nnx.Optimizer(model, jaxht.accelerated_tuner(bounds), wrt=nnx.Param)
    optimizer.update(model, optax.tree.zeros_like(nnx.state(model)))
    close(model.layers[0].kernel[...], 5)
    close(model.layers[0].bias[...], [-1, -2])
    with pytest.raises(ValueError, match="'layer' of bounds"):
        nnx.Optimizer(model, jaxht.accelerated_tuner(({"layer": 0}, None)), wrt=nnx.Param)
