"""What a user's function gets for a table: JAX sees an array, and pandas answers all else.

The array answers only what has no meaning in pandas, such as `table[:, 0]` or `.reshape`.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._inputs.pandas import tables
from jaxht._inputs.pandas.tables import is_table, map_nested, pandas, to_array
from jaxht._jax.trees import is_traced

BINARY = "add sub mul truediv floordiv mod pow matmul and or xor lt le gt ge eq ne".split()  # noqa: SIM905
UNARY = "neg", "pos", "abs", "invert"
_OF_ARRAY = "dtype", "shape", "ndim", "size", "flags"  # JAX and SciPy read these from every array
_CHANGING = "insert", "pop", "update", "fill", "sort", "put", "partition", "resize"


class LabelError(KeyError, ValueError):
    """pandas raises the first, and our other checks of the arguments the second."""

    __str__ = ValueError.__str__


class Origin(NamedTuple):
    """The argument that a table is, or was derived from."""

    name: str = "args"
    # Says why a table must not be matched by position.
    doubt: Callable[[Any], str | None] = lambda _: None

    def stand_in(self, value: Any) -> Any:
        if not is_table(value):
            return value
        table = Doubtful() if self.doubt(value) else to_array(value).view(Table)
        table._source, table._origin = value, self
        return table

    def answer(self, value: Any) -> Any:
        """What pandas has returned, with stand-ins wherever a table may come from it."""
        if type(value) is tuple:
            return tuple(map(self.answer, value))
        if isinstance(value, Iterator):
            return map(self.answer, value)
        # An index, a dtype or a scalar leads to no table, and is of more use as it is.
        api = pandas().api
        ends = pandas().Index, api.extensions.ExtensionArray, api.extensions.ExtensionDtype
        is_end = isinstance(value, (*ends, tuple)) or is_table(value) or api.types.is_scalar(value)
        is_helper = type(value).__module__.startswith("pandas.") and not is_end
        return Helper(value, self) if is_helper else self.stand_in(value)

    def ask(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        if keywords.get("inplace"):
            self.refuse_change()
        return self.answer(function(*_sources(args), **_sources(keywords)))

    def ask_either(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        """Ask pandas, and the array if pandas cannot do it, as with `keepdims` or `axis=-1`."""
        try:
            return self.ask(function, *args, **keywords)
        except _refusals() as error:
            if sum(isinstance(given, StandIn) for given in args) > 1:
                raise  # their labels may be the reason
            try:
                return function(*_arrays(args), **_arrays(keywords))
            except (TypeError, AttributeError):
                raise error from None

    def refuse_pair(self) -> NoReturn:
        raise ValueError(
            f"Tables in {self.name} with different labels are combined. Use .to_numpy() to pair "
            "them by position, or a method such as .add to pair them by label."
        )

    def refuse_change(self) -> NoReturn:
        raise ValueError(
            f"A table in {self.name} cannot be changed in place like this. Use a method that "
            "returns a new one, such as .assign or .where, or take its .to_numpy()."
        )


def _refusals() -> tuple[type[Exception], ...]:
    """How pandas says that a spelling has no meaning for it."""
    invalid = pandas().errors.InvalidIndexError
    return TypeError, ValueError, LookupError, NotImplementedError, AttributeError, invalid


def _sources(value: Any) -> Any:
    return map_nested(lambda v: v._unwrapped() if isinstance(v, StandIn | Helper) else v, value)


def _arrays(value: Any) -> Any:
    return map_nested(lambda v: np.asarray(v) if isinstance(v, StandIn) else v, value)


class Helper:
    """An object on the way from one table to another, such as `.loc` or a `.groupby`."""

    def __init__(self, source: Any, origin: Origin) -> None:
        self._source, self._origin = source, origin

    def _unwrapped(self) -> Any:
        return self._source

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._source, name)
        is_method = callable(found) and hasattr(found, "__self__")
        return Helper(found, self._origin) if is_method else self._origin.answer(found)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._origin.ask(self._source, *args, **keywords)

    def __getitem__(self, key: Any) -> Any:
        if is_traced(_jax_arrays_in(key)):
            raise _not_found(self._origin.name, key)
        return self._origin.ask(operator.getitem, self._source, _concrete(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        self._origin.refuse_change()

    def __iter__(self) -> Iterator[Any]:
        return self._origin.ask(iter, self)

    def __len__(self) -> int:
        return len(self._source)


class StandIn:
    __pandas_priority__ = 5000  # above a DataFrame's, whose operators would see only an array
    _source: Any = None  # a view that NumPy has made by itself has none, and is just an array
    _origin = Origin()

    def _unwrapped(self) -> Any:
        return np.asarray(self) if self._source is None else self._source

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in _OF_ARRAY or self._source is None:
            return super().__getattribute__(name)
        source, origin = self._source, self._origin
        if name in ("values", "to_numpy"):
            return np.array(self) if name == "values" else self._to_numpy
        is_method = callable(getattr(type(source), name, None))
        if name in _CHANGING and (is_method or not hasattr(source, name)):
            origin.refuse_change()
        if is_method:
            return functools.partial(origin.ask_either, functools.partial(_call, name), self)
        if hasattr(source, name):
            return origin.answer(getattr(source, name))
        if hasattr(np.ndarray, name):
            return getattr(np.asarray(self), name)
        raise AttributeError(f"A table in {origin.name} has no attribute or label {name!r}")

    def _to_numpy(self, dtype: Any = None, *args: Any, **keywords: Any) -> np.ndarray:
        array = np.array(self)  # of floats, where pandas would make objects of nullable columns
        dtype = array.dtype if dtype is None else dtype
        if args or keywords:
            return self._source.to_numpy(dtype, *args, **keywords)
        return array.astype(dtype, copy=False)

    def __getitem__(self, key: Any) -> Any:
        source, of_jax = self._unwrapped(), _jax_arrays_in(key)
        if self._source is not None and not is_traced(of_jax):
            with contextlib.suppress(*_refusals()):
                found = self._origin.ask(operator.getitem, source, _concrete(key))
                return jnp.asarray(found) if of_jax else found
        if self._source is None or _means_positions(source, key):
            array = np.asarray(self)
            try:
                return (jnp.asarray(array) if of_jax else array)[_arrays(key)]
            except IndexError as error:
                raise _not_found(self._origin.name, key) from error
        raise _not_found(self._origin.name, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        """Only entries that exist, and on a copy of the pandas object, which may be the user's."""
        array, (key, value) = np.asarray(self), _sources((key, value))
        if self._source is None:
            array[key] = value
            return
        target = changed = self._source.copy()
        try:
            changed[key]
        except _refusals():
            if isinstance(key, str) or not _means_positions(changed, key):
                self._origin.refuse_change()
            target = changed.iloc
        target[key] = value
        values = to_array(changed)
        if values.dtype != array.dtype:
            self._origin.refuse_change()
        array[...], self._source = values, changed

    def __iter__(self) -> Iterator[Any]:
        return iter(self._unwrapped())

    def __len__(self) -> int:
        return len(self._unwrapped())

    def __contains__(self, key: Any) -> bool:
        return key in self._unwrapped()

    def __repr__(self) -> str:
        return repr(self._unwrapped())

    __str__ = __repr__

    def __copy__(self, memo: Any = None) -> Any:
        return self._origin.stand_in(self._unwrapped().copy())

    __deepcopy__ = __copy__

    def __round__(self, digits: int = 0) -> Any:
        return self._origin.ask(round, self, digits)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        if method == "__call__":
            combine = self._product if ufunc is np.matmul else self._elementwise
            return combine(ufunc, *args, **keywords)
        return self.__array_function__(getattr(ufunc, method), (), args, keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        try:
            found = function(*_sources(args), **_sources(keywords))
        except _refusals():
            return function(*_arrays(args), **_arrays(keywords))
        if isinstance(found, np.ndarray) and found.dtype == object:  # from nullable columns
            return function(*_arrays(args), **_arrays(keywords))
        if isinstance(self, Doubtful) and isinstance(found, np.ndarray):
            self._refuse()
        return self._origin.answer(found)

    def _operate(self, function: Callable[..., Any], *operands: Any) -> Any:
        if self._source is None or any(map(_is_of_jax, operands)):
            return function(*_arrays(operands))
        combine = self._product if function is operator.matmul else self._elementwise
        return combine(function, *operands)

    def _product(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        """pandas has no product along different labels. Default ones then match by position."""
        left, right = _sources(args)
        if is_table(left) and is_table(right) and not tables.are_same(left.axes[-1], right.index):
            if not any(map(tables.is_counting, (left.axes[-1], right.index))):
                self._origin.refuse_pair()
            return function(*_arrays(args), **keywords)
        return self._origin.ask_either(function, *args, **keywords)

    def _elementwise(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        """Where positions and labels would pair the entries differently, neither is safe."""
        axes = [table.axes[::-1] for table in filter(is_table, _sources(args))]
        for others in axes[1:]:
            for ours, theirs in zip(axes[0], others, strict=False):
                if len(ours) == len(theirs) and not ours.equals(theirs):
                    self._origin.refuse_pair()
        return self._origin.ask_either(function, *args, **keywords)


def _call(name: str, table: Any, /, *args: Any, **keywords: Any) -> Any:
    return getattr(table, name)(*args, **keywords)


def define_operators(cls: type) -> None:
    """Each calls `self._operate(function, *operands)`, with the operands in their written order."""

    def method(name: str, order: int = 1) -> Callable[..., Any]:
        function = getattr(operator, f"__{name}__")
        return lambda self, *other: self._operate(function, *(self, *other)[::order])

    for name in (*BINARY, *UNARY):
        setattr(cls, f"__{name}__", method(name))
    for name in BINARY:
        setattr(cls, f"__r{name}__", method(name, -1))
        setattr(cls, f"__i{name}__", method(name))


define_operators(StandIn)


class Table(StandIn, np.ndarray):  # type: ignore[misc]
    """A subclass of NumPy's array, since JAX takes nothing else wherever it takes an array."""


class Doubtful(StandIn):
    """A table whose labels nearly match others. It can be read by label, but is no array."""

    shape = property(lambda self: self._source.shape)
    ndim = property(lambda self: self._source.ndim)
    size = property(lambda self: self._source.size)

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise ValueError(self._origin.doubt(self._source))

    __array__ = _refuse
    dtype = __jax_array__ = property(_refuse)


def _is_of_jax(value: Any) -> bool:
    is_convertible = hasattr(type(value), "__jax_array__") and not isinstance(value, StandIn)
    return is_convertible or isinstance(value, jax.Array)


def _jax_arrays_in(key: Any) -> list[jax.Array]:
    parts = key if isinstance(key, tuple | list) else (key,)
    return [part for part in parts if isinstance(part, jax.Array)]


def _concrete(key: Any) -> Any:
    return map_nested(lambda v: np.asarray(v)[()] if isinstance(v, jax.Array) else v, key)


def _means_positions(table: Any, key: Any) -> bool:
    """For a key that pandas does not take: whether it cannot have been meant as a label."""
    labels = table.axes[-1]
    if isinstance(key, tuple):
        return labels.nlevels == 1 or any(isinstance(part, slice | None) for part in key)
    if key is None or key is Ellipsis:
        return True
    first = labels.get_level_values(0)
    objects = first if first.dtype.kind == "O" else ()
    has_numbers = first.dtype.kind in "iuf" or any(isinstance(v, int | np.number) for v in objects)
    return table.ndim == 1 and (tables.is_counting(labels) or not has_numbers)


def _not_found(name: str, key: Any) -> LabelError:
    what = "a traced index" if is_traced(_jax_arrays_in(key)) else repr(key)
    return LabelError(
        f"A table in {name} cannot look up {what}. As in pandas, table[key] takes labels, and a "
        "DataFrame's are those of its columns. For positions, index jnp.asarray(table)."
    )
