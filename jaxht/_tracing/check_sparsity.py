"""Checking patterns against true products with a random vector, before a solve relies on them.

The entries are found by colouring, as a solve finds them. One that a pattern lacks is then either
lost or added to another, and both change the product.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csr_array

from jaxht._inputs.arguments import Inputs
from jaxht._jax import compiler, jaxprs, modes, precision, trees
from jaxht._jax.indexing import concatenate
from jaxht._sparsity import colouring
from jaxht._sparsity.patterns import Pattern, Sparsity

# Products may differ by eps to these powers, times their own terms and the typical ones. The second
# is for entries that cancel to rounding errors.
OWN_ROUNDING, TYPICAL_ROUNDING = 1 / 3, 1 / 2
SPREAD = 0.1  # of the trial point around the start, where many derivatives may be zero


def trial_inputs(jaxpr: Any, example: Inputs, data: list[Any]) -> list[Any] | None:
    """A point in the box and the data, with made-up numbers for those that are traced.

    None if there are such, and a loop might never end on them or a callback would see them.
    """
    given, rng = (example.x0, example.box, data), np.random.default_rng(0)
    if trees.is_traced(given) and not jaxprs.is_harmless(jaxpr):
        return None

    def concrete(leaf: Any) -> Any:
        if trees.is_key(leaf):
            return jax.random.key(0, impl=jax.random.key_impl(leaf))
        return rng.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype)

    def near(start: Any, lower: Any, upper: Any) -> np.ndarray:
        lower, upper = (-np.inf, np.inf) if trees.is_traced((lower, upper)) else (lower, upper)
        start = np.clip(
            np.asarray(concrete(start) if trees.is_traced(start) else start), lower, upper
        )
        reach = SPREAD * np.where(start == 0, 1, np.abs(start))
        low, high = np.maximum(start - reach, lower), np.minimum(start + reach, upper)
        return np.clip(low + rng.random(low.shape) * (high - low), low, high).ravel()

    with jax.ensure_compile_time_eval():
        data = [concrete(leaf) if trees.is_traced(leaf) else leaf for leaf in data]
    box = [
        jax.tree.map(lambda s: s if trees.is_traced(s) else np.asarray(s), s) for s in example.box
    ]
    x = np.concatenate(jax.tree.leaves(jax.tree.map(near, example.x0, *box)))
    return [x.astype(jaxpr.in_avals[0].dtype), *data]


def agrees(
    sparsity: Sparsity,
    constraints: Callable[..., Array],
    gradient: Callable[..., Array],
    has_forward_mode: bool,
    trial: list[Any],
) -> bool:
    """`constraints` and the Lagrangian's `gradient` take `(x, *data)`, of which `trial` is one."""
    jacobian = sparsity.eq and sparsity.ineq and sparsity.eq.above(sparsity.ineq)
    jacobian = sparsity.residuals or jacobian
    star = sparsity.hessian and colouring.star_of(sparsity.hessian)
    size, dtype, rng = trial[0].size, trial[0].dtype, np.random.default_rng(1)
    move = rng.uniform(1, 2, size).astype(dtype)
    weights = rng.uniform(1, 2, jacobian.shape[0] if jacobian else 0).astype(dtype)

    def measure(move: Array, weights: Array, x: Array, *data: Any) -> dict[str, Any]:
        found = {}
        if jacobian:
            own = jax.jit(lambda at: constraints(at, *data))
            entries = colouring.jacobian_entries(own, has_forward_mode, jacobian, x)
            image = (
                jax.jvp(own, (x,), (move,))[1]
                if has_forward_mode
                else jax.vjp(own, x)[1](weights)[0]
            )
            found["jacobian"] = entries, image
        if star:
            product = modes.linearize_gradient(lambda at: gradient(at, *data), x, has_forward_mode)
            # In one batch with the colours, which halves the program.
            seeds = concatenate([colouring.seeds_of(star.colours, x), move[:, None]], axis=1)
            images = jax.vmap(product, 1, 1)(seeds)
            found["hessian"] = images[:, :-1].ravel()[star.sources], images[:, -1]
        return found

    program = jax.jit(measure, compiler_options=compiler.usable(compiler.QUICKEST))
    with jax.debug_nans(False), jax.debug_infs(False), precision.exact():
        found = jax.device_get(
            program.lower(move, weights, *trial).compile()(move, weights, *trial)
        )
    checks = []
    if jacobian:
        matrix, image = _matrix(found["jacobian"][0], jacobian), found["jacobian"][1]
        checks.append((matrix, move, image) if has_forward_mode else (matrix.T, weights, image))
    if star:
        lower = _matrix(found["hessian"][0], Pattern(star.rows, star.columns, (size, size)))
        checks.append((lower + scipy.sparse.triu(lower.T, 1), move, found["hessian"][1]))
    return all(_is_product(*check) for check in checks)


def _matrix(entries: np.ndarray, pattern: Pattern) -> csr_array:
    return csr_array((entries, (pattern.rows, pattern.columns)), pattern.shape, float)


def _is_product(matrix: Any, vector: np.ndarray, image: np.ndarray) -> bool:
    """What is not finite shows nothing."""
    eps = float(np.finfo(image.dtype).eps)
    with np.errstate(all="ignore"):
        terms, error = abs(matrix) @ vector, np.abs(matrix @ vector - image)
        is_finite = np.isfinite(error + terms)
        typical = np.mean(terms[is_finite]) if is_finite.any() else 0
        allowed = eps**OWN_ROUNDING * terms + eps**TYPICAL_ROUNDING * typical
    return bool(np.all((error <= allowed)[is_finite]))
