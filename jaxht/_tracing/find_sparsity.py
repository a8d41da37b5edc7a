"""Finding a problem's sparsity before it is compiled, while its index arrays are still concrete."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxht._inputs.arguments import Inputs
from jaxht._jax import jaxprs, loops, modes
from jaxht._jax.costs import cost_of
from jaxht._jax.indexing import concatenate
from jaxht._jax.trees import Layout, is_inexact
from jaxht._kkt import choice
from jaxht._sparsity import dependence
from jaxht._sparsity.patterns import Pattern, Sparsity, jacobian_pattern
from jaxht._sparsity.relations import TooDense
from jaxht._tracing import check_sparsity
from jaxht._tracing.flat_problem import flat_function
from jaxht._tracing.programs import KEPT_PROGRAMS, Recipe

KEPT_FINDINGS = 8  # for each recipe


class _Finding(NamedTuple):
    sparsity: Sparsity | None
    grounds: dict[int, Hashable]  # the structure of those data that it rests on


def with_sparsity(recipe: Recipe, inputs: Inputs, example: Inputs) -> Recipe:
    """The recipe with its patterns, if they pay. `example` has the shapes of a single problem."""
    layout = Layout.of(example.x0)
    if not _may_be_sparse(recipe, layout.size):
        return recipe
    args = tuple(jax.tree.leaves(example.args))
    data, structure = jax.tree.flatten((args, inputs.constants))
    mapped = {i for i, arg in enumerate(args) if np.ndim(arg) < np.ndim(inputs.args[i])}
    literals = range(len(args), len(args) + len(inputs.constants.numbers))

    def known(index: int) -> np.ndarray | None:
        leaf = data[index]
        is_float = is_inexact(leaf)
        if index in mapped or (is_float and leaf.ndim < 2 and index not in literals):
            return None
        found = dependence.known_of(leaf)
        is_data = found is None or (
            is_float and leaf.ndim > 1 and not dependence.is_mostly_empty(found)
        )
        return None if is_data else found

    shapes = tuple(jaxprs.shaped(jax.typeof(leaf)) for leaf in data)
    findings = [] if recipe.holds_tracers else _findings(recipe, layout, shapes)
    digest = functools.cache(lambda index: _digest(known(index)))
    for finding in findings:
        if all(digest(index) == then for index, then in finding.grounds.items()):
            break
    else:
        given = recipe, layout, structure, shapes, [*map(known, range(len(data)))]
        analysis = _Analysis(*given, _is_first_order(recipe) or _is_fit_on_a_box(recipe))
        sparsity, sources = analysis.sparsity(), analysis.sources
        if not sparsity and analysis.may_go_without_hessian:
            analysis = _Analysis(*given, is_first_order=True)
            sparsity, sources = analysis.sparsity(), sources | analysis.sources
        if sparsity and not analysis.is_borne_out(sparsity, example, data):
            sparsity = None
        # What is unknown now may be a sparse matrix or a concrete index array next time.
        unknown = {i for i, leaf in enumerate(data) if i not in literals and digest(i) is None}
        finding = _Finding(sparsity, {i: digest(i) for i in sources | unknown})
        findings[:] = [finding, *findings[: KEPT_FINDINGS - 1]]
    return dataclasses.replace(recipe, sparsity=finding.sparsity)


def _may_be_sparse(recipe: Recipe, size: int) -> bool:
    if _is_fit_on_a_box(recipe):
        return size > choice.DENSE_FACES_AT_MOST
    if _takes_face_steps(recipe):
        return choice.DENSE_FACES_AT_MOST < size <= choice.FACES_AT_MOST
    rows = recipe.constraint_count + recipe.settings.is_smoothed
    return choice.may_be_sparse(size, rows, _is_first_order(recipe))


def _is_fit_on_a_box(recipe: Recipe) -> bool:
    settings = recipe.settings
    return bool(settings.loss) and not (
        recipe.is_interior_point or settings.method or settings.hessian
    )


def _takes_face_steps(recipe: Recipe) -> bool:
    return not (recipe.is_interior_point or recipe.settings.loss or _is_first_order(recipe))


def _is_first_order(recipe: Recipe) -> bool:
    return recipe.settings.method is not None or recipe.settings.hessian == "quasi_newton"


@functools.lru_cache(KEPT_PROGRAMS)
def _findings(*key: Hashable) -> list[_Finding]:
    return []


def _digest(known: np.ndarray | None) -> Hashable:
    return None if known is None else hashlib.blake2b(known.tobytes()).digest()


class _Analysis:
    """Its functions take `(x, *data)`. `sources` are the data whose structure it has relied on."""

    def __init__(
        self,
        recipe: Recipe,
        layout: Layout,
        structure: Any,
        shapes: Any,
        known: list[Any],
        is_first_order: bool,
    ) -> None:
        self.recipe, self.layout, self.structure = recipe, layout, structure
        self.shapes, self.known, self.sources = shapes, known, frozenset[int]()
        self.is_first_order = is_first_order
        self.rows = ("fun",) if _is_fit_on_a_box(recipe) else ("eq", "ineq")
        self.names = self.rows if self.is_first_order else ("fun", *self.rows)
        leaf = recipe.fun.template.signature[0]
        self.x = jaxprs.shaped(leaf.update(dtype=layout.dtype), (layout.size,))
        self.jaxpr = jax.make_jaxpr(self._lagrangian)(self.x, *shapes)
        self.has_derivatives = self.has_forward_mode = True
        cost, is_open = cost_of(self.jaxpr), not is_first_order and recipe.settings.hessian is None
        has_many_rows = choice.may_be_sparse(layout.size, recipe.constraint_count, True)
        is_costly = is_open and cost.is_high(layout.size)
        if is_costly and (cost.has_long_loop or not has_many_rows):  # looking would take longest
            self.has_derivatives = False
        elif not modes.is_ordinary(self.jaxpr):
            jax.eval_shape(self._try_modes, self.x, *shapes)
        self.may_go_without_hessian = (
            is_open and has_many_rows and (is_costly or not self.has_derivatives)
        )

    def _call(self, name: str, x: Array, *data: Any) -> Array:
        given = jax.tree.unflatten(self.structure, data)
        output = flat_function(getattr(self.recipe, name), self.layout, *given)(x)
        return loops.varied_like(output, x)

    def _lagrangian(self, x: Array, *data: Any) -> Array:
        parts = {name: self._call(name, x, *data) for name in self.names}
        if self.recipe.settings.loss and "fun" in parts:  # every loss has the pattern of squares
            parts["fun"] **= 2
        values = concatenate(list(parts.values()))
        any_multiplier = jnp.exp(jnp.sin(jax.lax.stop_gradient(x[0])))  # not known, and never zero
        return values @ jnp.broadcast_to(any_multiplier, values.shape)

    def _try_modes(self, x: Array, *data: Any) -> None:
        whole = jax.jit(lambda at: self._lagrangian(at, *data))
        self.has_forward_mode = forward = modes.has_forward_mode(whole, x)
        if self.is_first_order:
            self.has_derivatives = forward or modes.has_reverse_mode(whole, x)
        else:
            self.has_derivatives = modes.has_hessian(whole, x, forward)

    def _pattern_of(self, function: Any) -> Pattern | None:
        try:
            pattern, sources = jacobian_pattern(
                function, self.x, self.shapes, self.known, self.has_forward_mode
            )
        except TooDense:  # it stopped before it could say why
            pattern, sources = None, frozenset(range(len(self.known)))
        self.sources |= sources
        return pattern

    def sparsity(self) -> Sparsity | None:
        if not self.has_derivatives:
            return None
        if _is_fit_on_a_box(self.recipe):
            rows = self._pattern_of(functools.partial(self._call, "fun"))
            pays = rows and choice.are_sparse_enough(rows) and choice.residual_backend(rows)
            return Sparsity(None, None, None, rows) if pays else None
        hessian = None
        if not self.is_first_order:
            if not (found := self._pattern_of(jax.grad(self._lagrangian))):
                return None
            hessian = Pattern.of(found.matrix.multiply(found.matrix.T))
            if _takes_face_steps(self.recipe):
                return Sparsity(None, None, hessian) if choice.sparse_faces(hessian) else None
        eq, ineq = (self._pattern_of(functools.partial(self._call, n)) for n in ("eq", "ineq"))
        if eq and ineq and choice.are_sparse_enough(eq.above(ineq)):
            is_blocky = self.is_first_order and choice.has_dense_blocks(eq.above(ineq))
            if not is_blocky and choice.sparse_backend(Sparsity(eq, ineq, hessian)):
                return Sparsity(eq, ineq, hessian)
        return Sparsity(None, None, hessian) if hessian and choice.is_thin(hessian) else None

    def is_borne_out(self, sparsity: Sparsity, example: Inputs, data: list[Any]) -> bool:
        """Whether true products agree with the patterns, if the functions can be run now."""
        if self.recipe.holds_tracers or loops.axes_of(self.jaxpr.in_avals[0]):
            return True

        def constraints(x: Array, *data: Any) -> Array:
            return concatenate([self._call(name, x, *data) for name in self.rows])

        trial = check_sparsity.trial_inputs(self.jaxpr, example, data)
        return trial is None or check_sparsity.agrees(
            sparsity, constraints, jax.grad(self._lagrangian), self.has_forward_mode, trial
        )
