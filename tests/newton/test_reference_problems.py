"""Published problems, judged outside the solver."""

import importlib.util

import jax
import pytest
from helpers import close

import jaxht
from benchmarks.problems import checks, cutest, families

pytestmark = pytest.mark.lenient
needs_cutest = pytest.mark.skipif(
    not importlib.util.find_spec("sif2jax"), reason="sif2jax needs JAX 0.7.2"
)
BOX = ["HS1", "HS5", "HS45", "HATFLDB", "PALMER1A", "PFIT1LS", "KOEBHELB", "DIAGIQE"]
CONSTRAINED = ["BT11", "HS55", "HS72", "DEGENLPA"]


@needs_cutest
@pytest.mark.parametrize("name", BOX + CONSTRAINED)
def test_cutest(name):
    case = cutest.load(name)
    result = jaxht.minimize(case.fun, case.x0, (), (case.lower, case.upper), case.eq, case.ineq)
    assert result.success and case.is_solved(result.x)


@needs_cutest
def test_a_degenerate_linear_program_in_float32():
    """Centrality correctors that gain almost nothing lead it into a stall."""
    case = cutest.load("DEGENLPA")
    x0 = case.x0.astype("float32")
    result = jaxht.minimize(case.fun, x0, (), (case.lower, case.upper), case.eq)
    assert result.success and checks.judge_float32(case, result.x.astype(float), True)["solved"]


def test_dc3_mean_objective():
    data = families.DC3()
    solve = jax.vmap(
        lambda y, x: jaxht.minimize(data.nonconvex, y, (x,), eq=data.eq, ineq=data.ineq)
    )
    result = solve(data.starts, data.X)
    assert result.success.all() and data.violation(result.x) <= 1e-8
    close(result.fun.mean(), -11.592252)


def test_power_flow_reaches_the_published_cost():
    from benchmarks.problems.power_flow import PUBLISHED_COSTS, Grid

    grid = Grid("case14_ieee")
    result = jaxht.minimize(
        grid.cost, grid.start, (grid.load,), grid.bounds, grid.balance, grid.limits
    )
    assert result.success and result.fun == pytest.approx(PUBLISHED_COSTS["case14_ieee"], rel=1e-4)
