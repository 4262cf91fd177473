"""Run an example, or the Python blocks of a Markdown page from top to bottom in one namespace.

Usage: python scripts/run_page.py FILE. A ConvergenceWarning that is not caught is an error.
"""

import re
import runpy
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1``` *$", re.MULTILINE | re.DOTALL)


def python_source(page: str) -> str:
    """Return the page's Python blocks, each on the lines that it has in the page."""
    source = ""
    for block in BLOCK.finditer(page):
        source += "\n" * (page.count("\n", 0, block.start(2)) - source.count("\n"))
        source += textwrap.dedent(block[2])
    return source


def main(file: Path) -> None:
    from torch_olf import ConvergenceWarning

    warnings.simplefilter("error", ConvergenceWarning)
    sys.argv = [str(file)]
    if file.suffix == ".py":
        sys.path[0] = str(file.parent)
        runpy.run_path(str(file), run_name="__main__")
        return
    # Some frameworks read the source of the user's classes, so it has to be in a file.
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, f"{file.stem}_md.py")
        script.write_text(python_source(file.read_text("utf-8")), "utf-8")
        runpy.run_path(str(script), run_name="__main__")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
