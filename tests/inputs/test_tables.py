"""A table means what it means in pandas, or is refused by name. pandas is the oracle."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import close, distance
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import jaxht
from jaxht._inputs.arguments import read_arguments

LABELS = {
    "default": pd.RangeIndex(3),
    "buses": pd.Index([1, 2, 3]),
    "years": pd.Index([2040, 2020, 2030]),
    "NumPy's names": pd.Index(["base", "data", "real"]),
    "more names": pd.Index(["flat", "size", "strides"]),
    "dates": pd.date_range("2030-01-01", periods=3),
    "levels": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
}
kinds, orders = st.sampled_from(list(LABELS)), st.permutations(range(3))
VALUES = np.array([[4.0, 1.5, 0.25], [1, 5.5, 0.75], [2, 0.5, 6]])
ABC = pd.Series([1.0, 2, 4], list("abc"))
SQUARE = pd.DataFrame([[1.0, 2], [3, 4]], ["a", "b"], ["mon", "tue"])
BATCH = (None, 0, None)


def seen(function, x0, *args, **options):
    """What `function(x, *args)` returns in a solve, or for a batch's last problem."""
    request, inputs, _ = read_arguments(function, x0, args, **options)
    data = jax.tree.map(lambda a: a[-1], inputs.args) if "in_axes" in options else inputs.args
    return request.call("fun", inputs.x0, data)


def upper(x0, top, **options):
    return read_arguments(distance, x0, (), (None, top), **options)[1].box.upper


OF_BOTH = [
    lambda t, k: t[k],
    lambda t, k: t[[k]][k],
    lambda t, k: (2 * t + t)[k],
    lambda t, k: np.log(t)[k],
    lambda t, k: (np.ones(3) - t)[k],
    lambda t, k: t.iloc[1],
    lambda t, k: t[1:],
    lambda t, k: t.std(),
    lambda t, k: t.var(),
    lambda t, k: t.sum(),
    lambda t, k: t.mean(),
    lambda t, k: t.max(),
    lambda t, k: t.cumsum(),
    lambda t, k: t.diff().fillna(0),
    lambda t, k: t.rolling(2).mean(),
    lambda t, k: t.groupby([0, 0, 1]).sum(),
    lambda t, k: (t - t.mean()) / t.std(),
    lambda t, k: t[t > 1],
    lambda t, k: t.T @ t,
    lambda t, k: t.T.loc[k],
    lambda t, k: np.std(t, axis=0),
    lambda t, k: np.sort(t),
    lambda t, k: [k in t, 1.5 in t, len(t)],
    lambda t, k: [t[key] for key, _ in t.items()],
    lambda t, k: [entry == k for entry in t],
    lambda t, k: getattr(t, k) if isinstance(k, str) else 0,
]


@given(kinds, orders, st.integers(0, 2), st.booleans(), st.booleans())
def test_a_spelling_means_what_it_means_in_pandas(kind, order, place, is_frame, has_gap):
    labels, values = LABELS[kind], np.where(has_gap & (VALUES == 1), np.nan, VALUES)
    table = pd.DataFrame(values, list("xyz"), labels) if is_frame else pd.Series(values[1], labels)
    stand_in = seen(lambda _, t: t, pd.Series(0.0, labels), table.take(order, axis=table.ndim - 1))
    for spelling in OF_BOTH:
        right, found = (spelling(t, labels[place]) for t in (table, stand_in))
        assert np.shape(found) == np.shape(right)
        assert isinstance(found, np.ndarray) or not hasattr(right, "axes")  # so that JAX takes it
        close(found, np.asarray(right, float), 1e-12)


@given(kinds, orders, st.integers(0, 2))
def test_a_row_of_a_batch_means_what_it_means_in_pandas(kind, order, place):
    frame = pd.DataFrame(VALUES, columns=LABELS[kind])
    start, key = pd.Series(0.0, frame.columns), frame.columns[place]
    row = seen(lambda _, t: t, start, frame.take(order, axis=1), in_axes=BATCH)
    for spelling in [
        *OF_BOTH[:2],
        *OF_BOTH[5:13],
        OF_BOTH[-1],
        lambda t, k: t.loc[k],
        lambda t, k: np.ones(3) - t,
        lambda t, k: [k in t, len(t), *t],
    ]:
        close(spelling(row, key), spelling(frame.iloc[-1], key), 1e-12)


@given(kinds, orders, orders, orders)
def test_every_input_is_read_in_the_order_of_x0(kind, first, second, third):
    whole = pd.Series(VALUES[0], LABELS[kind])
    start, right = whole.iloc[first], whole.to_numpy()[first]
    row = {"type": "eq", "fun": lambda x, t: 0 * x + t["t"], "args": ({"t": whole.iloc[third]},)}
    request, inputs, _ = read_arguments(
        lambda x, t: 0 * x + t,
        start,
        (whole.iloc[second],),
        (0, whole.iloc[third]),
        constraints=row,
    )
    close(inputs.box.upper, right)
    close(request.call("fun", inputs.x0, inputs.args), right)
    close(request.call("eq", inputs.x0, inputs.args)[1][0], right)


def test_what_pandas_lacks_is_the_array_s():
    frame = pd.DataFrame(VALUES, list("xyz"), list("abc"))
    for spelling in [
        lambda t: t[:, None],
        lambda t: t[..., 0],
        lambda t: t.reshape(-1, 1),
        lambda t: t.sum(axis=-1, keepdims=True),
        lambda t: t * np.ones((2, 1, 1)),
        np.flip,
    ]:
        for table in (frame, frame["a"]):
            found = seen(lambda _, t, spelling=spelling: spelling(t), np.zeros(3), table)
            close(found, spelling(table.to_numpy()))
    close(seen(lambda _, s: [s[0], jax.jit(lambda i: s[i])(2)], np.zeros(3), ABC), [1, 4])
    close(seen(lambda _, t, s: t @ s, 0.0, frame, pd.Series([1.0, 2, 3])), VALUES @ [1, 2, 3])


@pytest.mark.parametrize(
    "spelling",
    [
        lambda buses, frame: buses[0],
        lambda buses, frame: frame[0],
        lambda buses, frame: frame["wed"],
        lambda buses, frame: jax.jit(lambda i: buses[i])(1),
        lambda buses, frame: jax.jit(lambda i: buses.loc[i])(1),
        lambda buses, frame: buses[1:] - buses[:-1],
        lambda buses, frame: buses[::-1] * buses,
        lambda buses, frame: frame * frame["mon"],
        lambda buses, frame: frame @ frame["mon"],
        lambda buses, frame: frame.fillna(0, inplace=True),
        lambda buses, frame: frame.pop("mon"),
        lambda buses, frame: frame.__setitem__("wed", 0),
        lambda buses, frame: frame.loc.__setitem__("a", 0),
    ],
)
def test_a_spelling_that_could_be_misread_is_refused(spelling):
    with pytest.raises(ValueError, match="in args"):
        seen(lambda _, *t: spelling(*t), 0.0, pd.Series(1.0, [1, 2, 3]), SQUARE)


def test_entries_are_set_for_pandas_and_jax_alike_but_not_for_the_caller():
    def changed(x, t):
        t[t > 3], t["b"], t[0] = 30, 20, 10
        return x + t, t.sum()

    given = ABC.copy()
    close(np.hstack(seen(changed, np.zeros(3), given)), [10, 20, 30, 60])
    close(given, [1, 2, 4])


def test_a_closed_over_table_meets_one_in_args_by_label():
    other = pd.Series({"d": 1.0, "b": 10, "c": 100, "a": 1000})
    assert seen(lambda _, t: (other * t).sum(), 0.0, ABC) == 1420


def test_a_row_of_a_batch_refuses_what_it_cannot_answer():
    frame = pd.DataFrame([[1.0, np.nan]], columns=[2020, 2030])
    for spelling in (lambda _, t: t[0], lambda _, t: t.sum(), lambda _, t: t.rolling(2)):
        with pytest.raises(ValueError, match="args"):
            seen(spelling, 0.0, frame, in_axes=BATCH)


@pytest.mark.parametrize(
    ("start", "table"),
    [
        (ABC, ABC.rename({"c": "cc"})),
        (ABC, ABC[::-1].rename(str.upper)),
        (ABC, ABC.rename({"c": "a"})),
        (ABC.set_axis([2020, 2021, 2022]), ABC.set_axis([2021, 2022, 2023])),
        (ABC.set_axis([2020, 2021, 2022]), ABC.set_axis(["2022", "2021", "2020"])),
        (SQUARE, SQUARE.T),
    ],
)
def test_labels_that_nearly_match_are_read_by_label_only(start, table):
    for use in (
        lambda x, t: x - t,
        lambda x, t: 2 * t - x,
        lambda x, t: jnp.sum(t),
        lambda x, t: t.values,
        lambda x, t: np.cumsum(t).to_numpy(),
        lambda x, t: np.sort(t),
    ):
        with pytest.raises(ValueError, match=r"args has.* labels"):
            seen(use, start, table)
    key = table.axes[-1][1]
    close(seen(lambda _, t: t[key], start, table), table[key])


def test_a_misspelt_label_is_seen_without_those_of_x0():
    typo = ABC[::-1].rename({"a": "aa"})
    for options in (
        {"args": (typo, 0), "bounds": (0, ABC)},
        {"args": (typo, ABC)},
        {"args": (0, 0), "bounds": (-ABC, typo)},
        {"args": (typo.to_frame().T, ABC), "in_axes": (None, (0, None), None)},
    ):
        with pytest.raises(ValueError, match="'aa'"):
            seen(lambda x, t, _: x - t, np.zeros(3), *options.pop("args"), **options)


def test_unrelated_labels_match_by_position():
    years = ABC.set_axis([2020, 2021, 2022])
    close(seen(lambda x, t: x + t, ABC, years), [2, 4, 8])
    close(seen(lambda x, t, lag: (x + t) - lag, np.zeros(2), years[1:], years[:-1]), [1, 2])


def test_shuffled_rows_of_data_beside_an_array_are_refused():
    rows, start = pd.DataFrame(VALUES, columns=list("abc")).iloc[[2, 0, 1]], pd.Series(np.zeros(3))
    args = lambda x, t, y: t["a"] - y, start, rows, rows["b"].to_numpy()
    with pytest.raises(ValueError, match="args has the default labels of x0, shuffled"):
        seen(*args)
    close(seen(lambda x, t, _: t["a"], *args[1:], bounds=(0, rows["c"])), VALUES[:, 0])
    close(seen(lambda x, t: t, start, rows, in_axes=BATCH), VALUES[1])
    starts, mapped = pd.DataFrame(np.zeros((3, 1))), {"in_axes": (0, 0, None)}
    close(seen(lambda x, t: t, starts, rows, **mapped), VALUES[2])
    with pytest.raises(ValueError, match="args has the default labels of x0, shuffled"):
        seen(lambda x, t, y: t["b"] - y, starts, *args[2:], **mapped)


@pytest.mark.parametrize(
    ("start", "top"),
    [
        (SQUARE, SQUARE.T),
        (SQUARE, SQUARE["mon"]),
        (SQUARE, SQUARE.rename({"b": "c"})),
        (SQUARE.set_axis([0, 1], axis=1), SQUARE["mon"]),
        (SQUARE.set_axis([0, 1]), SQUARE.set_axis([0, 1])["mon"]),
        ({"p": SQUARE["mon"], "q": SQUARE.loc["a"]}, {"q": SQUARE["mon"]}),
        (ABC, ABC[:1]),
    ],
)
def test_bounds_never_land_on_another_axis(start, top):
    with pytest.raises(ValueError, match=r"^bounds.*labels"):
        upper(start, top)


def test_bounds_follow_each_axis():
    close(upper(SQUARE, SQUARE.iloc[::-1, ::-1]), SQUARE)
    close(upper(SQUARE, SQUARE.loc["a"][::-1]), [1, 2])
    close(upper(SQUARE, SQUARE["mon"][::-1], in_axes=(0, None, 0)), [1, 3])
    close(
        upper(SQUARE.loc["a"], SQUARE.iloc[::-1, ::-1], in_axes=(None, None, 0)), [[3, 4], [1, 2]]
    )
    pairs = pd.Series({"c": (0, 4), "a": (None, 1), "b": (0, None)})
    close(read_arguments(distance, ABC, (), pairs)[1].box.upper, [1, np.inf, 4])
    with pytest.raises(ValueError, match=r"^bounds.*labels"):
        read_arguments(distance, ABC, (), pd.DataFrame([[0, 1]], ["a"]))


def test_a_constraint_s_limits_are_not_moved():
    with pytest.raises(ValueError, match="limit of constraints"):
        read_arguments(distance, ABC, constraints=NonlinearConstraint(abs, 0, ABC[::-1]))


@pytest.mark.lenient
def test_a_file_is_solved_sorted_warm_and_in_a_batch():
    text = "bus,site,2030,2020,cap\n7,x,3,1,9\n2,y,4,2,1.5\n1,z,5,3,2.5\n"
    frame = pd.read_csv(io.StringIO(text), index_col="bus")
    start, frame = pd.Series(0.0, frame.index), frame.sort_values("cap")
    problem = (frame,), (0, frame.cap)
    result = jaxht.minimize(lambda w, t: distance(w, t["2020"] + t["2030"][1]), start, *problem)
    close(result.x, [6, 1.5, 2.5])
    for warm in (result, dataclasses.replace(result, _labels=((7, 2, 1),))):  # as 0.1.0 pickled it
        close(upper(warm, frame.cap), [9, 1.5, 2.5])
    years = frame[["2030", "2020"]].rename(columns=int)
    batch = jaxht.minimize_batch(lambda w, t: distance(w, t[2020]), start, (years,))
    close(batch.x, [1, 2, 3])


def test_an_optax_loop_takes_tables_in_one_order():
    def eq(w, wishes):
        return w[0] - wishes["b"]

    opt, w = jaxht.accelerated_tuner((0, 2 * ABC + 1), eq=eq, constraint_args=ABC), jnp.zeros(3)
    close(optax.apply_updates(w, opt.update(w, opt.init(w), w)[0])[0], 2)
    with pytest.raises(ValueError, match=r"^constraint_args.*another order"):
        opt.update(w, opt.init(w), w, constraint_args=ABC[::-1])
    with pytest.raises(ValueError, match=r"^bounds.*another order"):
        jaxht.accelerated_tuner((-ABC, ABC[::-1])).init(w)
    with pytest.raises(ValueError, match=r"^bounds.*another order"):
        jaxht.high_order_tuner(1, 1, (0, ABC[::-1]), nu0=ABC).init(w)
