"""Hashable keys that are equal only for equations that compute the same thing.

That includes their derivative rules and callbacks. What cannot be compared by structure is
compared by identity, which may compile again but is never stale.
"""

import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Jaxpr
from jaxht._jax.trees import is_key, is_traced

# A rule's own rules give the next derivative. Most soon repeat; others are followed this far, which
# covers a third derivative of the solution.
RULE_DEPTH = 4
_SIMPLE = frozenset({type(None), bool, int, str})
_RULES = ("custom_jvp_call", "custom_vjp_call")


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.target is other.target


class Fingerprinter:
    """`saw_tracer` says that a key holds a value of an enclosing trace, and must not be kept."""

    def __init__(self) -> None:
        self.saw_tracer = False

    def equation(self, equation: Equation, in_jit: bool) -> Hashable:
        """JAX keeps the rules that it finds under a `jit`, so there they cannot change."""
        rules: list[Equation] = []
        key = self._equation(equation, rules)
        if in_jit:
            return key, *map(Identity, rules)
        return key, *(self._rule(rule, ()) for rule in rules)

    def array(self, value: Any) -> Hashable:
        if is_traced(value):
            self.saw_tracer = True
            return Identity(value)
        if is_key(value):
            return value.dtype, self.array(jax.random.key_data(value))
        array = np.asarray(value)
        if array.dtype == object:
            return Identity(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()

    def _equation(self, equation: Equation, rules: list[Equation]) -> Hashable:
        """The key without derivative rules, whose equations are added to `rules`."""
        params = equation.params
        if jaxprs.is_library_call(equation):
            return Identity(params["jaxpr"])
        if equation.primitive.name in _RULES:
            rules.append(equation)
            return equation.primitive, params["num_consts"], self._jaxpr(params["call_jaxpr"], [])
        described = tuple((name, self._value(value, rules)) for name, value in params.items())
        return equation.primitive, described, equation.ctx

    def _jaxpr(self, closed: Jaxpr, rules: list[Equation]) -> Hashable:
        jaxpr, consts = jaxprs.opened(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {var: index for index, var in enumerate(inputs)}

        def atoms(atoms: Any) -> Hashable:
            return tuple(
                (a.aval, self.array(a.val)) if jaxprs.is_literal(a) else numbers[a] for a in atoms
            )

        steps = []
        for equation in jaxpr.eqns:
            steps.append((self._equation(equation, rules), atoms(equation.invars)))
            for position, var in enumerate(equation.outvars):
                numbers[var] = (len(steps), position)  # type: ignore[assignment]
        signature = tuple(var.aval for var in inputs), tuple(map(self.array, consts))
        return signature, tuple(steps), atoms(jaxpr.outvars)

    def _value(self, value: Any, rules: list[Equation]) -> Hashable:
        if type(value) in _SIMPLE:
            return value
        if jaxprs.is_jaxpr(value):
            return self._jaxpr(value, rules)
        if isinstance(value, tuple | list):
            return type(value), *(self._value(member, rules) for member in value)
        if isinstance(value, np.ndarray | jax.Array):
            return self.array(value)
        return _callback(value)

    def _rule(self, equation: Equation, enclosing: tuple[Hashable, ...]) -> Hashable:
        """Trace the derivative, since a rule is a Python function that may read anything."""
        try:
            derivative = _traced_derivative(equation)
        except Exception:  # the solve may never need this rule, and will raise if it does
            return Identity(equation)
        rules: list[Equation] = []
        key = self._jaxpr(derivative, rules)
        if key in enclosing or len(enclosing) + 1 >= RULE_DEPTH:
            return key
        return key, *(self._rule(rule, (*enclosing, key)) for rule in rules)


def _traced_derivative(equation: Equation) -> Jaxpr:
    def floats(atoms: Any, skip: int = 0) -> list[int]:
        kinds = [jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms]
        return [index for index, is_float in enumerate(kinds) if is_float and index >= skip]

    def shapes(atoms: Any) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]

    moving, kept = floats(equation.invars, equation.params["num_consts"]), floats(equation.outvars)
    is_forward = equation.primitive.name == "custom_jvp_call"

    def differentiate(inputs: list[Any], vectors: list[Any]) -> Any:
        def call(*values: Any) -> list[Any]:
            given = dict(zip(moving, values, strict=True))
            outputs = jaxprs.bind(equation, [given.get(i, v) for i, v in enumerate(inputs)])
            return [outputs[index] for index in kept]

        at = [inputs[index] for index in moving]
        if is_forward:
            return jax.jvp(call, at, vectors)
        outputs, pull_back = jax.vjp(call, *at)
        return outputs, pull_back(vectors)

    inputs, outputs = shapes(equation.invars), shapes(equation.outvars)
    vectors = [inputs[i] for i in moving] if is_forward else [outputs[i] for i in kept]
    return jax.make_jaxpr(differentiate)(inputs, vectors)


def _callback(value: Any) -> Any:
    """A callback runs live, so two are alike if they run the same code on the same variables."""
    if hasattr(value, "callback_func"):  # the wrapper of `pure_callback` and `io_callback`
        return type(value), _callback(value.callback_func), value.in_tree
    if type(value) is functools.partial and _is_from_jax(value.func):
        return value.func, _wrapped(value.args), _wrapped(value.keywords)
    if not isinstance(value, types.FunctionType):
        return (type(value), value) if _is_hashable(value) else Identity(value)
    cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
    if _is_from_jax(value):
        cells.pop("dyn_args", None)  # the operands, of which `debug.callback` reads only the count
        return value.__code__, _wrapped([cell.cell_contents for cell in cells.values()])
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    return value.__code__, *map(Identity, [value.__globals__, *cells.values(), *defaults])


def _is_from_jax(function: Any) -> bool:
    return getattr(function, "__globals__", {}).get("__name__", "").startswith("jax.")


def _wrapped(parts: Any) -> Hashable:
    """What JAX wraps afresh at each trace. Nobody else holds its containers, so they are fixed."""

    def part(value: Any) -> Hashable:
        if type(value) is dict:
            return tuple((name, _callback(member)) for name, member in value.items())
        return _callback(value)

    return part(parts) if type(parts) is dict else tuple(map(part, parts))


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
