"""Everything a reader might run: the README, the docs, docstrings, notebooks and the command."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import jaxht
from jaxht import plot, problems

pytestmark = pytest.mark.lenient
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.fixture
def float32():
    """What a reader has by default."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_run_and_their_links_resolve(page, float32):
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / link).exists(), link


def test_docstrings(float32):
    modules = [m.name for m in pkgutil.walk_packages(jaxht.__path__, "jaxht.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in modules]
    # Public classes claim the module `jaxht`, so doctest finds them there.
    outcomes.append(doctest.testmod(jaxht))
    assert sum(o.attempted for o in outcomes) > 30 and not any(o.failed for o in outcomes)


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = jaxht, plot, problems, importlib.import_module("jaxht.theory")
    assert [name for module in modules for name in module.__all__ if name not in text] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_away_from_the_checkout_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("source", ["", "jaxht", "git+file:///some/clone", "uploaded.whl"])
def test_the_set_up_cell_never_installs_by_name_or_replaces_jax(source, monkeypatch):
    real, commands = importlib.metadata.version, []
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: real(name.replace("jax-high", "no-such"))
    )
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    cell = (
        nbformat.read(NOTEBOOKS[0], 4)
        .cells[0]
        .source.replace('SOURCE = ""', f"SOURCE = {source!r}")
    )
    if source in ("", "jaxht"):
        with pytest.raises(ValueError, match="SOURCE"):
            exec(cell, {})
    else:
        exec(cell, {})
        assert source in commands[0] and f"jax=={jax.__version__}" in commands[0]


def test_the_command_solves_and_draws(tmp_path):
    printed = subprocess.check_output([sys.executable, "-m", "jaxht"], cwd=tmp_path, text=True)
    assert printed.count("-0.047376772") == 2 and printed.count("0.000199980") == 3
    assert len(list(tmp_path.glob("jaxht-figures/*.png"))) == 3


def test_plots_draw_the_history_on_the_given_axes():
    from matplotlib import pyplot

    fun, bounds = problems.nesterov.loss, (-1, 2)
    result = jaxht.minimize(lambda x: fun(x).sum(), [2, 1], bounds=bounds, history=40)
    axes = pyplot.subplots(3)[1]
    assert plot.iterates(result, bounds, ax=axes[0]) is axes[0]
    assert (
        plot.path(
            result, lambda x: fun(x).sum(), bounds=bounds, ineq=lambda x: x[0] + 0.5, ax=axes[1]
        )
        is axes[1]
    )
    np.testing.assert_array_equal(
        axes[1].lines[0].get_xydata(), result.history.x[: result.steps + 1]
    )
    assert len(plot.convergence(result, ax=axes[2]).lines[0].get_xdata()) == result.steps + 1
    with pytest.raises(ValueError, match="history"):
        plot.convergence(jax.tree.map(lambda leaf: leaf[None], result))


def test_a_path_shows_a_closed_constraint_whole_and_does_not_chase_an_open_one():
    arc = np.array([[0.6, 3.2], [0.3, 3.05], [0.0, 3.0]])
    ax = plot.path(arc, problems.circle_objective, eq=problems.circle_constraint)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert -2 < left < -1 and 1 < right < 2 and 2 < bottom < 3 and 5 < top < 6
    assert np.ptp(plot.path(arc, problems.circle_objective, eq=lambda x: x[1] - 3).get_xlim()) < 1
