"""Solve the paper's two examples, sweep the gains, and draw the figures."""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxht
from jaxht import problems
from jaxht.problems import Example

STEPS = 1000
ALGORITHMS = {"Algorithm 1": False, "Algorithm 2": True}


def compare_algorithms(example: Example) -> dict[str, np.ndarray]:
    normaliser = "from the Hessian" if example.normaliser is None else f"= {example.normaliser:g}"
    print(f"{example.name}: γ = {example.gamma:g}, β = {example.beta:g}, N {normaliser}")
    print(f"  {'true optimum':<14} θ = {example.optimum: .9f}")
    lower, upper = example.bounds
    runs = {}
    for name, bounded in ALGORITHMS.items():
        runs[name] = thetas = np.asarray(example.iterates(bounded=bounded, steps=STEPS))
        worst = max(lower - thetas.min(), thetas.max() - upper, 0)
        lost = "" if np.isfinite(example.loss(thetas[-1])) else "  (left the domain: no loss there)"
        print(f"  {name:<14} θ = {thetas[-1]: .9f}  worst violation {worst:.3g}{lost}")
    return runs


def sweep_gains() -> jaxht.SweepResult:
    example = problems.nesterov
    gammas, betas = np.geomspace(0.01, 30, 32), np.linspace(0.05, 1, 20)
    starts = np.linspace(*example.bounds, 8)
    grid = jaxht.sweep(example.loss, starts, gammas, betas, example.bounds, max_steps=3000)
    print(f"Sweep of γ × β × θ₀ = {grid.steps.shape}: {int(grid.success.sum())} runs solved")
    print("  fewest steps at γ = {:.3g}, β = {:.3g}".format(*grid.best()))
    return grid


def draw(runs: dict[Example, dict[str, np.ndarray]], grid: jaxht.SweepResult, folder: Path) -> None:
    from jaxht import plot

    folder.mkdir(parents=True, exist_ok=True)
    pictures = {"sweep.png": plot.heat_map(grid)}
    for number, (example, shown) in enumerate(zip(runs, (20, 150), strict=True), start=1):
        ax = None
        for name, thetas in runs[example].items():
            thetas = thetas[: shown + 1]
            (lost,) = np.nonzero(~np.isfinite(jax.vmap(example.loss)(jax.numpy.asarray(thetas))))
            last = lost[0] if lost.size else shown
            ax = plot.iterates(thetas[: last + 1], example.bounds, label=name, ax=ax)
            if lost.size:
                ax.plot(last, thetas[last], "kx", label=f"{name} leaves the domain")
        assert ax is not None
        ax.legend()
        normaliser = "Hessian N" if example.normaliser is None else f"N = {example.normaliser:g}"
        gains = f"γ = {example.gamma:g}, β = {example.beta:g}, {normaliser}"
        ax.set_title(f"{example.name}\n{gains} (our choice, not certified)")
        pictures[f"figure{number}.png"] = ax
    for name, picture in sorted(pictures.items()):
        picture.figure.figure.savefig(folder / name, dpi=100)
        print(f"Wrote {folder / name}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxht", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("jaxht-figures"), help="folder for the pictures"
    )
    folder = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    runs = {
        example: compare_algorithms(example) for example in (problems.circle, problems.nesterov)
    }
    print("The paper gives no gains. These show its figures' behaviour and are not certified;")
    print("Algorithm 1 fails on the circle with this constant N, not with the Hessian's.")
    grid = sweep_gains()
    try:
        draw(runs, grid, folder)
    except ImportError as error:
        print(error)
    except OSError as error:
        parser.error(f"--out: cannot write to {folder}: {error.strerror}")


if __name__ == "__main__":
    main()
