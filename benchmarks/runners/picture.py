"""The README's picture of a feasible path, beside SLSQP's."""

from typing import Any

import jax
import numpy as np
import scipy.optimize
from matplotlib import pyplot

import jaxht
from benchmarks import harness

START = np.array([-0.8, 0.3])


def cost(x: Any) -> Any:
    return (x[0] - 1.2) ** 2 + (x[1] + 0.3) ** 2


def crescent(x: Any) -> list[Any]:
    return [1 - x[0] ** 2 - x[1] ** 2, x[0] ** 2 + (x[1] + 0.45) ** 2 - 1]


def paths() -> dict[str, np.ndarray]:
    given = {"constraints": {"type": "ineq", "fun": crescent}}
    ours, theirs = jaxht.minimize(cost, START, history=True, **given), [START]
    peer = scipy.optimize.minimize(
        cost, START, method="SLSQP", jac=jax.grad(cost), tol=1e-10,
        callback=lambda x: theirs.append(x.copy()), **given,
    )  # fmt: skip
    assert ours.success and peer.success and np.allclose(ours.x, peer.x, atol=1e-5)
    return {"jaxht": np.asarray(ours.history.x)[: ours.steps + 1], "SciPy SLSQP": np.array(theirs)}


def main() -> None:
    figure, (plane, errors) = pyplot.subplots(
        1, 2, figsize=(9, 2.8), width_ratios=(2, 1), layout="constrained"
    )
    grid = np.meshgrid(np.linspace(-1.5, 4.3, 800), np.linspace(-0.6, 1.8, 400))
    plane.contourf(*grid, np.minimum(*crescent(grid)), [0, 9], colors="#cfe8cf")
    plane.contour(*grid, cost(grid) ** 0.5, 12, colors="0.85", linewidths=0.6)
    for (name, points), colour in zip(paths().items(), ("tab:blue", "tab:red"), strict=True):
        plane.plot(*points.T, ".-", color=colour, label=name)
        errors.plot(np.maximum(-np.minimum(*crescent(points.T)), 0), ".-", color=colour, label=name)
    plane.annotate("start", START, (-32, -4), textcoords="offset points")
    plane.set(aspect="equal", xticks=[], yticks=[], title="Iterates; the green set is feasible")
    errors.set(xlabel="step", title="Violation")
    errors.xaxis.get_major_locator().set_params(integer=True)
    errors.legend()
    figure.savefig(harness.DOCS / "feasible.png", dpi=100)


if __name__ == "__main__":
    harness.use_float64()
    main()
