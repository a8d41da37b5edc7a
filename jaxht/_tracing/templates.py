"""A traced function with its constants taken out, so that one compiled program serves them all.

Equal templates compute the same function of their constants and inputs. Arrays and floating-point
literals become constants, in loop bodies and branches too. Those that stay in the template are
integers, exponents (XLA turns a known one into products), and whatever lies inside a custom
derivative rule or an unfamiliar primitive.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxht._jax import jaxprs
from jaxht._jax.indexing import concatenate
from jaxht._jax.jaxprs import Equation, Jaxpr
from jaxht._tracing.fingerprints import Fingerprinter, Identity

MOST_AT_ONCE = 2**20  # entries of an array; beyond that a `scan` may be there to spare memory


class Constants(NamedTuple):
    numbers: dict[str, Any]  # one vector for each dtype, since each argument of a call takes time
    arrays: list[Any]


Action = Callable[[Constants, Sequence[Any]], Sequence[Any]]


@dataclasses.dataclass(frozen=True)
class Template:
    """Values are numbered in order: the inputs, then the outputs of each step."""

    signature: tuple[Any, ...]
    steps: tuple[tuple[Hashable, tuple[int, ...]], ...]  # what each does, and to which values
    outputs: tuple[int, ...]
    actions: tuple[Action, ...] = dataclasses.field(compare=False)

    def __call__(self, constants: Constants, inputs: Sequence[Any]) -> list[Any]:
        values = list(inputs)
        for (_, operands), action in zip(self.steps, self.actions, strict=True):
            values += action(constants, [values[index] for index in operands])
        return [values[index] for index in self.outputs]


class Lifter:
    """Makes templates that share one set of constants."""

    def __init__(self) -> None:
        self.fingerprint = Fingerprinter()
        self._numbers: dict[str, list[Any]] = {}
        self._arrays: dict[Identity, int] = {}
        self._calls: dict[Identity, tuple[int, Action]] = {}

    def constants(self) -> Constants:
        with np.errstate(over="ignore"):
            numbers = {name: np.array(values, name) for name, values in self._numbers.items()}
        return Constants(numbers, [array.target for array in self._arrays])

    def template(self, closed: Jaxpr, in_jit: bool = False) -> Template:
        jaxpr, consts = jaxprs.opened(closed)
        numbers = {var: index for index, var in enumerate(jaxpr.invars)}
        closed_over = dict(zip(jaxpr.constvars, consts, strict=True))
        steps, actions = [], []
        count = len(numbers)

        def add(key: Hashable, run: Action, inputs: tuple[int, ...] = (), outputs: int = 1) -> int:
            nonlocal count
            steps.append((key, inputs))
            actions.append(run)
            count += outputs
            return count - outputs

        def read(atom: Any, is_exponent: bool = False) -> int:
            if jaxprs.is_literal(atom):
                return add(*self._literal(atom.val, atom.aval, is_exponent))
            if atom not in numbers:
                numbers[atom] = add(*self._array(closed_over[atom], atom.aval))
            return numbers[atom]

        exponents = _exponents(jaxpr)
        for equation in jaxpr.eqns:
            inputs = tuple(
                read(atom, (id(equation), position) in exponents)
                for position, atom in enumerate(equation.invars)
            )
            first = add(*self._equation(equation, in_jit), inputs, len(equation.outvars))
            numbers.update((var, first + k) for k, var in enumerate(equation.outvars))
        outputs = tuple(map(read, jaxpr.outvars))
        return Template(
            tuple(var.aval for var in jaxpr.invars), tuple(steps), outputs, tuple(actions)
        )

    def _array(self, value: Any, aval: Any) -> tuple[Hashable, Action]:
        index = self._arrays.setdefault(Identity(value), len(self._arrays))
        return ("array", index, aval), lambda constants, _: [constants.arrays[index]]

    def _literal(self, value: Any, aval: Any, is_exponent: bool) -> tuple[Hashable, Action]:
        if aval.shape:
            return self._array(value, aval)
        if is_exponent or not jnp.issubdtype(aval.dtype, jnp.inexact):
            return (aval, self.fingerprint.array(value)), lambda *_: [value]
        name = _name_of(aval.dtype)
        vector = self._numbers.setdefault(name, [])
        index = len(vector)
        vector.append(np.asarray(value))
        return (name, index), lambda constants, _: [
            lax.index_in_dim(constants.numbers[name], index, keepdims=False)
        ]

    def _equation(self, equation: Equation, in_jit: bool) -> tuple[Hashable, Action]:
        name, params = equation.primitive.name, equation.params
        if jaxprs.is_jit(equation) and _is_plain_call(equation):
            return self._call(params["jaxpr"], in_jit)
        if name == "scan":
            body = self.template(params["jaxpr"], in_jit)
            if _is_parallel(equation):
                return _compound(_parallel_scan, body, *jaxprs.scan_operands(equation))
            options = tuple((option, params[option]) for option in ("length", "reverse", "unroll"))
            return _compound(_scan, body, *jaxprs.scan_operands(equation), options)
        if name == "while":
            test, body = (self.template(params[f"{k}_jaxpr"], in_jit) for k in ("cond", "body"))
            return _compound(_while, test, body, params["cond_nconsts"], params["body_nconsts"])
        if name == "cond" and params.get("branches_platforms") is None:
            return _compound(_switch, tuple(self.template(b, in_jit) for b in params["branches"]))
        if checkpoint := jaxprs.checkpointed(equation):
            return _compound(_checkpoint, self.template(checkpoint[0], in_jit), checkpoint[1])
        key = self.fingerprint.equation(equation, in_jit)
        return key, lambda _, inputs: jaxprs.bind(equation, inputs)

    def _call(self, jaxpr: Jaxpr, in_jit: bool) -> tuple[Hashable, Action]:
        """A user's `jit` stays one, so that many calls to it are still differentiated once."""
        if Identity(jaxpr) in self._calls:
            return self._calls[Identity(jaxpr)]
        body = self.template(jaxpr, in_jit or not jaxprs.is_written_in_jax(jaxpr))
        # Made on first use, which only a template that is compiled ever reaches.
        jitted = functools.cache(lambda: jax.jit(lambda *arguments: body(*arguments)))

        def run(constants: Constants, inputs: Sequence[Any]) -> Sequence[Any]:
            return jitted()(constants, inputs)

        self._calls[Identity(jaxpr)] = len(self._calls), run
        return body, run


@functools.cache
def _name_of(dtype: Any) -> str:
    """NumPy takes as long to name a dtype as we take to walk an equation."""
    return dtype.name


def _is_plain_call(equation: Equation) -> bool:
    shardings = (*equation.params["in_shardings"], *equation.params["out_shardings"])
    is_placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    return not (is_placed or jaxprs.is_our_call(equation) or jaxprs.is_library_call(equation))


def _exponents(jaxpr: Jaxpr) -> set[tuple[int, int]]:
    """The operands that end up as an exponent, each as (id of its equation, position)."""
    found, wanted = set(), set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        is_copy = name in ("convert_element_type", "broadcast_in_dim")
        if name == "pow" or (is_copy and id(equation.outvars[0]) in wanted):
            position = 0 if is_copy else 1
            found.add((id(equation), position))
            wanted.add(id(equation.invars[position]))
    return found


def _compound(run: Callable[..., Sequence[Any]], *parts: Hashable) -> tuple[Hashable, Action]:
    return (run, *parts), functools.partial(run, *parts)


def _scan(
    body: Template,
    shared: int,
    carried: int,
    options: Any,
    constants: Constants,
    inputs: Sequence[Any],
) -> Sequence[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(constants, [*inputs[:shared], *carry, *row])
        return outputs[:carried], outputs[carried:]

    start, rows = list(inputs[shared : shared + carried]), list(inputs[shared + carried :])
    carry, stacked = lax.scan(step, start, rows, **dict(options))
    return [*carry, *stacked]


def _is_parallel(equation: Equation) -> bool:
    """Whether a `scan` carries only what it makes of its rows, so that no pass needs another."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    if equation.params["reverse"] or not length or not jaxprs.is_mappable(equation):
        return False
    if length * jaxprs.largest_array(body) > MOST_AT_ONCE:
        return False
    shared, carried = jaxprs.scan_operands(equation)
    is_used = jaxprs.used_inputs(body, carried)[-len(equation.invars) :]
    return bool(is_used[shared + carried :]) and not any(is_used[shared:][:carried])


def _parallel_scan(
    body: Template, shared: int, carried: int, constants: Constants, inputs: Sequence[Any]
) -> Sequence[Any]:
    def step(carry: list[Any], row: list[Any]) -> list[Any]:
        return body(constants, [*inputs[:shared], *carry, *row])

    start, rows = list(inputs[shared : shared + carried]), list(inputs[shared + carried :])
    after = jax.vmap(lambda row: step(start, row)[:carried])(rows)
    before = [
        concatenate([jnp.asarray(first, later.dtype)[None], later[:-1]])
        for first, later in zip(start, after, strict=True)
    ]
    return [*(later[-1] for later in after), *jax.vmap(step)(before, rows)[carried:]]


def _while(
    test: Template,
    body: Template,
    for_test: int,
    for_body: int,
    constants: Constants,
    inputs: Sequence[Any],
) -> Sequence[Any]:
    return lax.while_loop(
        lambda carry: test(constants, [*inputs[:for_test], *carry])[0],
        lambda carry: body(constants, [*inputs[for_test : for_test + for_body], *carry]),
        list(inputs[for_test + for_body :]),
    )


def _switch(
    branches: tuple[Template, ...], constants: Constants, inputs: Sequence[Any]
) -> Sequence[Any]:
    return lax.switch(inputs[0], [functools.partial(b, constants) for b in branches], inputs[1:])


def _checkpoint(
    body: Template, policy: Any, constants: Constants, inputs: Sequence[Any]
) -> Sequence[Any]:
    return jax.checkpoint(lambda values: body(constants, values), policy=policy)(inputs)
