"""`minimize_batch`: many problems in one call."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxht._batch.batch import Batch, strides_of
from jaxht._batch.placement import solve_batch
from jaxht._inputs.arguments import read_arguments, read_watch
from jaxht._problem.box import Box
from jaxht._problem.result import Result


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    bounds: Any = None,
    *,
    in_axes: tuple[Any, Any, Any] = (0, 0, None),
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """`minimize` for each problem of a batch of any size, in bounded memory.

    Problems pass through a fixed number of lanes, and a lane that finishes takes the next, so slow
    problems do not hold up the rest. After Ctrl-C, what has finished is returned and the rest is
    marked `Status.INTERRUPTED`. Under `jit`, `grad` or `vmap` it is a plain `vmap` of `minimize`.

    Args:
        fun, x0, args, bounds: As for `minimize`, with a leading axis where `in_axes` says so.
        in_axes: For `x0`, `args` and `bounds`: 0 if batched and None if shared. As in `jax.vmap`,
            the entry for `args` or `bounds` may be a tuple. Scalars are always shared.
        chunk_size: The number of lanes; by default what suits a CPU's cache, or fills 4 GiB of an
            accelerator.
        devices: Accelerators to spread the lanes over, such as `jax.devices()`. If they belong to
            several processes, each must make the same call, and each gets all the results.
        progress: Whether to show a tqdm bar; by default only in a terminal or notebook.
        **options: Other arguments of `minimize`, shared by all problems. `max_seconds` is for the
            whole batch, and there is no `callback`. With `loss`, even "linear", the problems are
            those of `least_squares`, and `fun` returns their residuals.

    >>> import jax.numpy as jnp, jaxht
    >>> targets = jnp.array([-1.0, 0.5, 2.0])
    >>> result = jaxht.minimize_batch(
    ...     lambda x, a: (x - a) ** 2, 0.0, args=(targets,), bounds=(0, 1), in_axes=(None, 0, None)
    ... )
    >>> print(result.x.round(3))
    [0.  0.5 1. ]
    """
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 3:
        raise ValueError(f"in_axes must have one entry each for x0, args and bounds: {in_axes!r}")
    start_axis, args_axes, bounds_axes = in_axes
    if isinstance(bounds_axes, tuple):
        bounds_axes = Box(*bounds_axes)
    watch = read_watch(options.pop("callback", None), options.pop("max_seconds", None))
    options["in_axes"] = start_axis, args_axes, bounds_axes
    request, inputs, forms = read_arguments(fun, x0, args, bounds, **options)
    axes = {"args": forms.args_axes(args_axes, start_axis), "box": bounds_axes}
    strides = strides_of(inputs, axes | dict.fromkeys(("x0", "nu0", "multipliers"), start_axis))
    leaves = jax.tree.leaves(inputs)
    counts = {len(leaf) for leaf, stride in zip(leaves, strides, strict=True) if stride}
    if len(counts) != 1 or 0 in counts:
        lengths = sorted(counts)
        raise ValueError(f"in_axes={in_axes} must select leading axes of one length, not {lengths}")
    batch = Batch.of(request, inputs, strides, counts.pop())
    result = solve_batch(batch, chunk_size, devices, progress, watch)
    return forms.in_users_form(result, start_axis == 0)
