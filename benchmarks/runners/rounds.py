"""The rounds of a trajectory's factorisation that must follow each other on an accelerator."""

from typing import Any
from unittest import mock

import jax

import jaxht
from benchmarks import harness
from benchmarks.platforms import as_on
from benchmarks.problems import models
from jaxht._linalg.elimination import Elimination
from jaxht._linalg.fronts import Fronts


def plan_for(knots: int, is_cpu: bool) -> Elimination:
    model, plans, plan = models.cart_pole(5 * knots), [], Elimination.of

    def kept(*given: Any) -> Elimination:
        plans.append(plan(*given))
        return plans[-1]

    with as_on(is_cpu), mock.patch.object(Elimination, "of", kept):
        jax.eval_shape(lambda x0: jaxht.minimize(model.fun, x0, *model[2:]), model.x0)
    return plans[-1]


def row(knots: int) -> list[str]:
    plain, dissected = plan_for(knots, is_cpu=True), plan_for(knots, is_cpu=False)
    return [f"{n:,}" for n in (knots, plain.height, dissected.height, Fronts(dissected).rounds)]


if __name__ == "__main__":
    header = ["Knots", "Height by minimum degree", "By nested dissection", "Rounds of fronts"]
    harness.report("rounds", header, map(row, (100, 1000, 10**4)))
