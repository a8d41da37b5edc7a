"""The site. Its source is the whole checkout, so that the pages' links work on disk too."""

import json
from pathlib import Path
from typing import Any

import jaxht

project, release, copyright = "jaxht", jaxht.__version__, "The jaxht contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc, include_patterns = "docs/index", ["*.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme, default_role = "furo", "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run them
autodoc_typehints, autodoc_member_order = "none", "bysource"
# As plain lists, since one entry may describe several names.
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]

CARD = """
<a href="../notebooks/{name}.html" style="display: inline-block; width: 46%; margin: 1.5%">
<img src="data:image/png;base64,{picture}" alt="" style="height: 9em; object-fit: contain">
<br>{title}</a>"""


def card(path: Path) -> str:
    """A notebook's title and its first picture."""
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    title = next(cell["source"][0] for cell in cells if cell["cell_type"] == "markdown")
    shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    picture = next(data["image/png"] for data in shown if "image/png" in data)
    return CARD.format(name=path.stem, picture=picture.strip(), title=title.strip("# \n"))


def add_gallery(app: Any, page: str, text: list[str]) -> None:
    if page == "docs/gallery":
        cards = map(card, sorted(Path(app.srcdir).glob("notebooks/*.ipynb")))
        text[0] += f"\n<div>{''.join(cards)}</div>\n"


def setup(app: Any) -> None:
    app.connect("source-read", add_gallery)
