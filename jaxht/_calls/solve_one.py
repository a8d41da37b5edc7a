"""What `minimize` and `least_squares` share: read, trace, and run the program."""

from typing import Any

from jaxht._inputs.arguments import read_arguments, read_watch, refuse_time_limit
from jaxht._problem.result import Result
from jaxht._solve.slices import Watch, attach
from jaxht._tracing.compiled_solvers import PlainSolver, build_solver
from jaxht._tracing.programs import is_enclosed, program_for
from jaxht._tracing.recipes import recipe_for


def solve_one(*given: Any, callback: Any = None, max_seconds: Any = None, **options: Any) -> Result:
    """Every Ctrl-C gets a `.result`."""
    try:
        return _solved(given, options, read_watch(callback, max_seconds))
    except KeyboardInterrupt as stop:
        if not hasattr(stop, "result"):
            attach(stop, None)
        raise


def _solved(given: tuple[Any, ...], options: dict[str, Any], watch: Watch) -> Result:
    request, inputs, forms = read_arguments(*given, **options)
    recipe, inputs = recipe_for(request, inputs, inputs)
    if not is_enclosed(recipe, inputs):
        return program_for(PlainSolver, recipe).solve(inputs, forms.in_users_form, watch)
    refuse_time_limit(watch)
    if (callback := watch.callback) is None:
        return forms.in_users_form(program_for(build_solver, recipe)(inputs))
    solve = build_solver(recipe, lambda result: callback(forms.in_users_form(result)))
    return forms.in_users_form(solve(inputs))
