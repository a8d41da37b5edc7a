"""Finding the operations of a jaxpr that are not smooth in its inputs."""

from collections.abc import Iterator, Sequence

from jaxht._jax import jaxprs
from jaxht._jax.jaxprs import Jaxpr

_NAMES = {
    "abs": "abs",
    "max": "max",
    "reduce_max": "max",
    "min": "min",
    "reduce_min": "min",
    "clamp": "clip",
    "sign": "sign",
    "floor": "round",
    "ceil": "round",
    "round": "round",
    "sort": "sort",
    "top_k": "sort",
    **dict.fromkeys(("lt", "le", "gt", "ge"), "where"),
}
# A longer function with its own rule, such as logaddexp, uses kinks to compute something smooth.
_SHORT_RULE = 3


def kinks_of(jaxpr: Jaxpr) -> set[str]:
    return set(_walk(jaxpr, [True] * len(jaxprs.opened(jaxpr)[0].invars)))


def _walk(closed: Jaxpr, moving: Sequence[bool]) -> Iterator[str]:
    jaxpr = jaxprs.opened(closed)[0]
    varying = {id(var) for var, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation, is_live in zip(jaxpr.eqns, _differentiated(jaxpr), strict=True):
        inputs, name = [id(atom) in varying for atom in equation.invars], equation.primitive.name
        if not any(inputs) or not is_live:
            continue
        varying.update(map(id, equation.outvars))
        if name in _NAMES:
            yield _NAMES[name]
        if jaxprs.library_name(equation) in ("norm", "hypot"):
            yield "norm"
            continue
        for inner in jaxprs.inner_jaxprs(equation):
            if "custom_" in name and len(list(jaxprs.primitive_names(inner))) > _SHORT_RULE:
                continue
            count = len(jaxprs.opened(inner)[0].invars)
            yield from _walk(inner, inputs if jaxprs.is_jit(equation) else [True] * count)


def _differentiated(jaxpr: Jaxpr) -> list[bool]:
    """Which equations reach an output other than through `stop_gradient`."""
    needed, live = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        live.append(any(id(var) in needed for var in equation.outvars))
        if live[-1] and equation.primitive.name != "stop_gradient":
            needed.update(map(id, equation.invars))
    return live[::-1]
