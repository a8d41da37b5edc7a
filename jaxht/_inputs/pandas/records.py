"""One problem's row of a batched DataFrame: traced values under the labels of its columns."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._inputs.pandas.stand_ins import Origin, StandIn, define_operators
from jaxht._inputs.pandas.tables import pandas

# JAX has these methods too, but pandas's pass over missing values.
_SKIPPING = "sum prod mean min max std var argmin argmax cumsum cumprod any all argsort".split()  # noqa: SIM905


class Columns(NamedTuple):
    places: Any  # a stand-in for the Series of their positions, so that pandas does the look-ups
    has_gaps: bool

    @classmethod
    def of(cls, labels: Any, has_gaps: bool) -> "Columns":
        places = pandas().Series(np.arange(len(labels)), labels)
        return cls(Origin().stand_in(places), has_gaps)


class Record:
    """Anything that is computed from it is a plain JAX array."""

    __array_ufunc__ = None  # NumPy's operators then leave the work to ours
    __pandas_priority__ = StandIn.__pandas_priority__

    def __init__(self, values: jax.Array, columns: Columns) -> None:
        self._values, self._columns = values, columns

    def __jax_array__(self) -> jax.Array:
        return self._values

    def __array__(self, *args: Any, **keywords: Any) -> np.ndarray:
        return np.asarray(self._values)  # JAX's own error, which says that it is traced

    def _operate(self, function: Callable[..., Any], *operands: Any) -> Any:
        return function(*(self._values if one is self else one for one in operands))

    def _at(self, places: Any) -> Any:
        if isinstance(places, StandIn):
            columns = Columns.of(places.index, self._columns.has_gaps)  # type: ignore[attr-defined]
            return Record(self._values[np.asarray(places)], columns)
        return self._values[places]

    def __getitem__(self, key: Any) -> Any:
        return self._at(self._columns.places[key])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values, (places, has_gaps) = self._values, self._columns
        if name in ("index", "keys"):
            return getattr(places, name)
        if name in ("loc", "iloc"):
            return _Indexer(lambda key: self._at(getattr(places, name)[key]))
        if name in ("values", "to_numpy"):
            return values if name == "values" else functools.partial(jnp.asarray, values)
        if name in _SKIPPING and has_gaps:
            raise ValueError(
                f"args has missing values, which .{name} cannot pass over in a row of a batch. "
                "Fill them, or use the row's .to_numpy()."
            )
        if name in ("std", "var"):
            return functools.partial(getattr(values, name), ddof=1)
        if not hasattr(pandas().Series, name) and name in places:
            return self[name]
        if hasattr(jax.Array, name):
            return getattr(values, name)
        raise _Lacking(f"A row of a batch in args has no {name!r}. Use its .to_numpy().")

    def __iter__(self) -> Iterator[jax.Array]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, key: Any) -> bool:
        return key in self._columns.places


class _Lacking(AttributeError, ValueError):
    """`hasattr` needs the first, and our other checks of the arguments raise the second."""


class _Indexer:
    def __init__(self, look_up: Callable[[Any], Any]) -> None:
        self._look_up = look_up

    def __getitem__(self, key: Any) -> Any:
        return self._look_up(key)


define_operators(Record)
# A function under `jit`, `vmap` or `scan` gets the plain array, as it does for a shared table.
jax.tree_util.register_pytree_node(
    Record, lambda record: ((record._values,), None), lambda _, leaves: leaves[0]
)
