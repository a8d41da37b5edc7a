"""`python -m benchmarks RUNNER [ARGUMENT ...]` runs one benchmark."""

import ast
import runpy
import sys
from pathlib import Path

RUNNERS = {file.stem: file for file in sorted(Path(__file__).parent.glob("runners/[a-z]*.py"))}

if sys.argv[1:] and sys.argv[1] in RUNNERS:
    del sys.argv[0]
    runpy.run_module(f"benchmarks.runners.{sys.argv[0]}", run_name="__main__")
else:
    print(__doc__, end="\n\n")
    for name, file in RUNNERS.items():  # read and not imported, as most need the bench extra
        print(f"{name:20}", str(ast.get_docstring(ast.parse(file.read_text()))).splitlines()[0])
    sys.exit(f"\nThere is no runner {sys.argv[1]!r}." if sys.argv[1:] else 0)
