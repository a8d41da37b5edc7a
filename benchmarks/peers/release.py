"""An earlier commit of jaxht, beside the working tree. It needs a git clone."""

import importlib
import io
import subprocess
import sys
import tarfile
from pathlib import Path
from types import ModuleType

from benchmarks import harness

LAST_RELEASE = "5c70135"


def released(folder: str, revision: str = LAST_RELEASE) -> ModuleType:
    """The release, under a name of its own."""
    archive = subprocess.run(
        ["git", "archive", f"{revision}:jaxht"],
        capture_output=True,
        check=True,
        cwd=harness.DOCS.parent,
    )
    package = Path(folder, "released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(package, filter="data")
    for file in package.rglob("*.py"):
        file.write_text(file.read_text().replace("jaxht", "released"))
    sys.path.append(folder)
    return importlib.import_module("released")
