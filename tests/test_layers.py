import ast
import re
from pathlib import Path

import jaxht

LAYERS = [
    "_jax",
    "_linalg",
    "_sparsity",
    "_problem",
    "_kkt",
    "_termination",
    "_feasible",
    "_tuner",
    "_newton",
    "_solve",
    "_inputs",
    "_kinks",
    "_tracing",
    "_batch",
    "_optax",
    "_calls",
]


def height(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_down_and_stay_out_of_private_jax():
    root = Path(jaxht.__file__).parent
    for file in root.rglob("*.py"):
        own = height(file.relative_to(root).parts[0].removesuffix(".py"))
        assert "._src" not in file.read_text()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxht"):
                for name in node.names:
                    assert height(f"{node.module}.{name.name}".split(".")[1]) <= own, file


def test_only_one_folder_uses_internal_or_experimental_jax():
    internal = r"jax\.(core|extend|experimental|interpreters|custom_batching|custom_derivatives)"
    for file in Path(jaxht.__file__).parent.rglob("*.py"):
        assert file.parent.name == "_jax" or not re.search(internal, file.read_text()), file
