"""Patterns and colourings against dense derivatives. An entry may be extra, but never missing."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close
from hypothesis import strategies
from jax import lax
from jax.experimental.sparse import BCOO

from jaxht._sparsity import colouring, relations
from jaxht._sparsity.patterns import Pattern, jacobian_pattern

pytestmark = pytest.mark.lenient
SIZE = 12
RNG = np.random.default_rng(0)
X, PLACES, ORDER = RNG.uniform(1, 2, SIZE), RNG.integers(0, SIZE, SIZE), RNG.permutation(SIZE)
THIN = RNG.normal(size=(SIZE, SIZE)) * (RNG.random((SIZE, SIZE)) < 0.15)


def differences(x):
    return lax.scan(lambda before, now: (now, now * before), x[0], x)[1]


def filled_in_a_loop(x):
    return lax.fori_loop(1, SIZE, lambda i, out: out.at[i].set(x[i] * x[i - 1]), 0 * X)


def small_solves(x):
    blocks = jnp.diag(jnp.array([3.0, 4.0])) + x.reshape(6, 2, 1) / 4
    return jax.vmap(jnp.linalg.solve)(blocks, x.reshape(6, 2)).ravel()


@jax.custom_jvp
def mirrored(x):
    return x


mirrored.defjvp(lambda x, v: (x[0], v[0][::-1]))


def through_a_ref(x):
    shifted = jax.new_ref(jnp.zeros(SIZE))
    shifted[1:] = x[:-1] ** 2
    return x * shifted[...]


def ref_in_a_loop(x):
    sums = jax.new_ref(jnp.zeros(SIZE))

    def add(i, _):
        sums[i] += x[i - 1] * sums[i - 1] + x[i - 2]

    lax.fori_loop(0, SIZE, add, None)
    return sums[...]


def chatty_scan(x):
    def step(before, now):
        jax.debug.callback(lambda: None)
        return now, now * before

    return lax.scan(step, x[0], x)[1]


# Each maps a vector to one of the same size, and its pattern should be exact.
EXACT = {
    "entrywise": lambda x: jnp.sin(x) * x / (1 + x**2),
    "roll": lambda x: x * jnp.roll(x, 3),
    "slices": lambda x: jnp.concatenate([x[::2] * x[1::2], jnp.diff(x[::-1][:7])]),
    "pad and transpose": lambda x: jnp.pad(x[:6].reshape(2, 3), ((1, 1), (0, 0))).T.ravel(),
    "split and stack": lambda x: jnp.stack(jnp.split(x, 3)[::-1], 1).ravel(),
    "tile": lambda x: jnp.tile(x[:4], 3) * jnp.repeat(x[6:], 2),
    "gather": lambda x: x[PLACES] * x[(jnp.arange(SIZE) + 1) % SIZE],
    "add at": lambda x: x.at[PLACES].add(x**2),
    "set at": lambda x: x.at[2:5].set(x[7:10]).at[0].set(1.0),
    "segments": lambda x: jax.ops.segment_sum(x**2, PLACES, SIZE),
    "sums of rows": lambda x: jnp.repeat(jnp.sum(x.reshape(4, 3) ** 2, 1), 3),
    "blocks": lambda x: (x.reshape(4, 3) @ (1 + np.eye(3))).ravel(),
    "batched products": lambda x: jnp.einsum("bij,bjk->bik", *[x.reshape(3, 2, 2)] * 2).ravel(),
    "thin matrix": lambda x: (2 * jnp.asarray(THIN).T) @ x**2,
    "built matrix": lambda x: (jnp.diag(x) + jnp.eye(SIZE, k=1)) @ x,
    "BCOO": functools.partial(BCOO.__matmul__, BCOO.fromdense(THIN)),
    "convolution": lambda x: jnp.convolve(x**2, jnp.array([1.0, -2.0, 3.0]), "same"),
    "image": lambda x: jax.scipy.signal.convolve2d(
        x.reshape(3, 4), np.ones((2, 2)), "same"
    ).ravel(),
    "cumulative": lambda x: jnp.cumsum(x.reshape(4, 3) ** 2, 1).ravel(),
    "scan": differences,
    "scan that prints": chatty_scan,
    "reverse scan": lambda x: lax.scan(lambda c, v: (c * v, c), x[3], x, reverse=True)[1],
    "counted loop": filled_in_a_loop,
    "window": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [7], [3]) ** 2, [1]),
    "small solves": small_solves,
    "complex": lambda x: jnp.real(jnp.exp(1j * x) * jnp.conj(x[ORDER] + 1j)),
    "own rule": mirrored,
    "checkpoint": jax.checkpoint(lambda x: x * x[ORDER]),
    "fixed mask": lambda x: jnp.where(jnp.arange(SIZE) == 0, jnp.sum(x), x),
}
# What these reach depends on x, or on a primitive without a rule.
GENEROUS = {
    "sort": lambda x: jnp.sort(x.reshape(3, 4)).ravel(),
    "moving index": lambda x: x.at[jnp.argmax(x)].add(x[jnp.argmin(x)]),
    "moving scatter": lambda x: (0 * x).at[jnp.argsort(x)].set(x),
    "branch": lambda x: lax.cond(x[0] > 1.5, lambda: x[ORDER], lambda: x**2),
    "where": lambda x: jnp.where(x > 1.5, x[ORDER], x[PLACES]),
    "maximum": lambda x: jnp.repeat(jnp.max(x.reshape(6, 2), 1), 2),
    "fft": lambda x: jnp.fft.fft(x.reshape(4, 3)).real.ravel(),
    "uneven counter": lambda x: lax.scan(lambda i, _: (3 * i % 7, x[i]), 1, length=SIZE)[1],
    "applied": lambda x: jnp.eye(SIZE).at[ORDER, PLACES].apply(jnp.cos) @ x,
    "product at": lambda x: jnp.eye(SIZE).at[ORDER, PLACES].max(1.0) @ x,
    "pooling": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), "SAME"),
}
PIECES = EXACT | GENEROUS


def found(function, forward=True, data=(), known=()):
    return jacobian_pattern(function, X, data, known, forward)[0].matrix.toarray()


def actual(function):
    """The entries that are nonzero at any of a few points."""
    points = np.random.default_rng(1).uniform(1, 2, (4, SIZE))
    return np.any(jax.jit(jax.vmap(jax.jacfwd(function)))(points) != 0, axis=0)


@pytest.mark.portable
@pytest.mark.parametrize("name", PIECES)
def test_each_piece_in_both_modes(name):
    truth = actual(PIECES[name])
    for forward in (True, False):
        pattern = found(PIECES[name], forward)
        assert not np.any(truth & ~pattern)
        assert name in GENEROUS or np.array_equal(pattern, truth)


@pytest.mark.parametrize("function", [through_a_ref, ref_in_a_loop, jax.jit(through_a_ref)])
def test_what_passes_through_a_ref_is_kept(function):
    truth = np.stack([jax.jvp(function, (X,), (axis,))[1] for axis in np.eye(SIZE)], 1) != 0
    assert truth.sum() >= SIZE and not np.any(truth & ~found(function))


def test_a_parameter_that_no_rule_knows_makes_a_dense_block():
    (equation,) = jax.make_jaxpr(lambda x: lax.rev(x, (0,)))(X).eqns
    assert relations.is_known(equation.replace(params=equation.params | {"new": None}))
    assert not relations.is_known(equation.replace(params=equation.params | {"new": 1}))


@hypothesis.given(strategies.lists(strategies.sampled_from(sorted(PIECES)), min_size=3, max_size=3))
def test_random_programs_and_their_hessians(names):
    first, second, third = (PIECES[name] for name in names)

    def program(x):
        return first(1.5 + jnp.sin(second(x)) / 2) * third(x)

    gradient = jax.grad(lambda x: X @ program(x))
    truth = actual(lambda x: jnp.concatenate([program(x), gradient(x)]))
    assert not np.any(truth & ~np.concatenate([found(program), found(gradient)]))


def test_traced_indices_are_dense_along_their_axis_only():
    def pick(x, places):
        return x.reshape(4, 3)[places].ravel()

    places = np.array([3, 0])
    assert np.array_equal(found(pick, data=[places], known=[None]), np.tile(np.eye(3), (2, 4)))
    assert np.array_equal(
        found(pick, data=[places], known=[places]), np.eye(SIZE)[[9, 10, 11, 0, 1, 2]]
    )


def arrow(seed, size=40):
    """A random sparse matrix with one full row and one full column."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.05)
    matrix[5], matrix[:, 5] = rng.normal(size=(2, size))
    return matrix


@pytest.mark.parametrize("seed", range(3))
def test_a_full_row_or_column_takes_one_more_product(seed):
    matrix, x = arrow(seed), jnp.zeros(40)
    pattern = Pattern.of(matrix != 0)
    entries = colouring.jacobian_entries(lambda x: matrix @ x, True, pattern, x)
    close(entries, matrix[matrix != 0], 0)
    split = colouring._split(pattern, True)
    assert split.of_rows.max() == 0 and split.of_columns.max() < 15

    symmetric = matrix + matrix.T
    star = colouring.star_of(Pattern.of(symmetric != 0))
    lower = scipy.sparse.coo_array(
        (star.entries(lambda v: symmetric @ v, x), (star.rows, star.columns))
    )
    close(lower.toarray(), np.tril(symmetric), 0)
    assert star.products < 15
