"""A large `vmap` of the interior method steps only the lanes that are still running."""

import jax
import numpy as np
import pytest
from helpers import close

from benchmarks.problems import small_programs


@pytest.mark.portable
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_every_lane_is_right_and_keeps_its_own_history(dtype, atol):
    whole = small_programs.safety_filter().astype(dtype)
    program = whole._replace(q=whole.q[:150].copy(), G=whole.G[:150], h=whole.h[:150].copy())
    program.q[0], program.h[149] = np.nan, -1
    solve = jax.vmap(lambda lane: small_programs.solve(lane, history=20), (program.axes,))
    result = jax.device_get(jax.jit(solve)(program))
    assert result.success.tolist() == [False, *[True] * 148, False]
    exact = [small_programs.by_clarabel(program.lane(index)) for index in range(1, 149)]
    close(result.x[1:-1], exact, atol)
    close(result.history.x[np.arange(1, 149), result.steps[1:-1]], result.x[1:-1], 0)
    assert np.ptp(result.steps[1:-1]) >= 3
