"""Finding a simulation that the objective and the constraints each run, so that it runs once."""

from collections.abc import Hashable, Iterator
from typing import Any

from jaxht._jax import jaxprs
from jaxht._jax.costs import cost_of_equation
from jaxht._jax.jaxprs import Equation, Section
from jaxht._tracing.fingerprints import Fingerprinter, Identity

WORTH_SHARING = 10_000  # multiplications in one equation; anything less is done twice
COMPARED_ENTRIES = 100_000  # larger arrays are the same only if they are one object


def joined(sections: dict[str, Section]) -> tuple[tuple[str, ...], Section] | None:
    """The functions that share work, and one function that returns all of their outputs."""
    if len(sections) < 2:
        return None
    costly = {name: own for name, own in sections.items() if any(map(_is_costly, own.eqns))}
    if len(costly) < 2:
        return None
    numbering, names = _Numbering(), set()
    first: dict[int, tuple[str, Equation]] = {}
    replaced: dict[Any, Any] = {}
    for name, section in costly.items():
        for number, equation in numbering.of_equations(section):
            owner, original = first.setdefault(number, (name, equation))
            if owner != name and _is_costly(equation):
                names |= {owner, name}
                pairs = zip(equation.outvars, original.outvars, strict=True)
                replaced.update(pairs)
    chosen = {name: section for name, section in costly.items() if name in names}
    return (tuple(chosen), _concatenated(list(chosen.values()), replaced)) if chosen else None


def _is_costly(equation: Equation) -> bool:
    return cost_of_equation(equation).work >= WORTH_SHARING


class _Numbering:
    """Value numbering: equations get one number if they do the same to the same values."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._fingerprint = Fingerprinter()

    def of_equations(self, section: Section) -> Iterator[tuple[int, Equation]]:
        values: dict[Any, Hashable] = {var: place for place, var in enumerate(section.invars)}
        constants = dict(zip(section.constvars, section.consts, strict=True))

        def read(atom: Any) -> Hashable:
            if jaxprs.is_literal(atom):
                return self._constant(atom.val, atom.aval)
            return values[atom] if atom in values else self._constant(constants[atom], atom.aval)

        for equation in section.eqns:
            key = self._operation(equation), *map(read, equation.invars)
            number = self._numbers.setdefault(key, len(self._numbers))
            values.update((var, (number, place)) for place, var in enumerate(equation.outvars))
            yield number, equation

    def _constant(self, value: Any, aval: Any) -> Hashable:
        is_large = aval.size > COMPARED_ENTRIES
        return aval, Identity(value) if is_large else self._fingerprint.array(value)

    def _operation(self, equation: Equation) -> Hashable:
        if jaxprs.is_jit(equation) and not jaxprs.is_written_in_jax(equation.params["jaxpr"]):
            return Identity(equation.params["jaxpr"])  # which `jit` keeps for equal arguments
        return self._fingerprint.equation(equation, in_jit=False)


def _concatenated(sections: list[Section], replaced: dict[Any, Any]) -> Section:
    first = sections[0]
    inputs = {
        own: kept for part in sections for own, kept in zip(part.invars, first.invars, strict=True)
    }
    renamed = replaced | inputs

    def read(atoms: Any) -> list[Any]:
        return [atom if jaxprs.is_literal(atom) else renamed.get(atom, atom) for atom in atoms]

    equations = [
        equation.replace(invars=read(equation.invars))
        for section in sections
        for equation in section.eqns
        if not any(var in replaced for var in equation.outvars)
    ]
    outputs = read(var for section in sections for var in section.outvars)
    return first._replace(eqns=equations, outvars=outputs)
