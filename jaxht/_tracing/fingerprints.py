"""Hashable keys that are equal only for equations that compute the same thing.

That includes their derivative rules and callbacks. What cannot be compared by structure is
compared by identity, which may compile again but is never stale.
"""

import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Equation, Jaxpr
from jaxht._jax.trees import is_key, is_traced
from jaxht._tracing.custom_rules import traced_rule

# A rule's own rules give the next derivative. Most soon repeat; others are followed this far, which
# covers a third derivative of the solution.
RULE_DEPTH = 4
_SIMPLE = frozenset({type(None), bool, int, str})
# Primitives that hold a Python function, with the parameter that has their plain jaxpr.
_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.target is other.target


class _Hashed:
    """A long key that is hashed once."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Hashed) and self._key == other._key)


class LiveRule(NamedTuple):
    """A rule that JAX calls again for each new transformation, and what it did at first."""

    equation: Equation
    key: Hashable

    def is_unchanged(self) -> bool:
        return Fingerprinter().rule(self.equation) == self.key


class Fingerprinter:
    """`saw_tracer` says that a key holds a value of an enclosing trace, and must not be kept."""

    def __init__(self, is_in_rule: bool = False) -> None:
        self.saw_tracer, self._is_in_rule = False, is_in_rule
        self.live_rules: list[LiveRule] = []

    def equation(self, equation: Equation, in_jit: bool) -> Hashable:
        """Under a user's `jit` the rules are those of its first trace, as JAX has it."""
        rules: list[Equation] = []
        key = self._equation(equation, rules)
        return key, *map(Identity if in_jit else self.rule, rules)

    def rule(self, equation: Equation) -> Hashable:
        inner, followed = Fingerprinter(is_in_rule=True), list[Equation]()
        key = inner._rule(equation, (), followed)
        self.saw_tracer |= inner.saw_tracer
        if any(map(_is_live, followed)):
            self.live_rules.append(LiveRule(equation, key))
        return key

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
        if jaxprs.is_our_call(equation):
            return Identity(params["jaxpr"])
        if jaxprs.is_library_call(equation):
            key, saw_tracer = _LIBRARY_KEYS[self._is_in_rule](params["jaxpr"])
            self.saw_tracer |= saw_tracer
            return key
        if name := _RULES.get(equation.primitive.name):
            # A rule of JAX's own, such as odeint's, goes on to those in the function it was given.
            is_jaxs = jaxprs.is_written_in_jax(params[name])
            body = self._jaxpr(params[name], rules if is_jaxs else [])
            rules.append(equation)
            return equation.primitive, params.get("num_consts"), body
        if (
            self._is_in_rule
            and jaxprs.is_jit(equation)
            and jaxprs.is_written_in_jax(params["jaxpr"])
        ):
            inner: list[Equation] = []
            key = self._jaxpr(params["jaxpr"], inner)
            rules += [r for r in inner if not jaxprs.is_written_in_jax(_body_of(r))]
            return key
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
        if hasattr(value, "in_avals_flat"):  # a primitive written as a class, as custom_root is
            parts = list(value.params.values())
            has_rule = any(callable(leaf) for leaf in jax.tree.leaves(parts, jaxprs.is_jaxpr))
            key: Any = type(value), self._value(parts, rules)
            return Identity(value) if has_rule else key
        return _callback(value)

    def _rule(
        self, equation: Equation, enclosing: tuple[Hashable, ...], followed: list[Equation]
    ) -> Hashable:
        """Trace the rule, since it is a Python function that may read anything."""
        try:
            traces = traced_rule(equation)
        except Exception:  # the solve may never need this rule, and will raise if it does
            return Identity(equation)
        followed.append(equation)
        rules: list[Equation] = []
        key = tuple(self._jaxpr(trace, rules) for trace in traces)
        if key in enclosing or len(enclosing) + 1 >= RULE_DEPTH:
            return key
        return key, *(self._rule(rule, (*enclosing, key), followed) for rule in rules)


def _library_key(is_in_rule: bool, jaxpr: Jaxpr) -> tuple[Hashable, bool]:
    """By structure, since odeint makes a new jaxpr at each call. One rule implies the next."""
    own, rules = Fingerprinter(is_in_rule), list[Equation]()
    key = own._jaxpr(jaxpr, rules), *map(own.rule, [] if is_in_rule else rules)
    return _Hashed(key), own.saw_tracer


_LIBRARY_KEYS = [jaxprs.once_for_each(functools.partial(_library_key, f)) for f in (False, True)]


def _body_of(rule: Equation) -> Jaxpr:
    return rule.params[_RULES[rule.primitive.name]]


def _is_live(rule: Equation) -> bool:
    """JAX keeps its trace of a plain `custom_jvp` rule, and of no other."""
    return rule.primitive.name != "custom_jvp_call" or rule.params["symbolic_zeros"]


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
