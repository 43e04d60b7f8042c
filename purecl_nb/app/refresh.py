"""Regenerate stored notebooks: ``python -m purecl_nb.app.refresh 01 06``."""

import argparse
import subprocess
import sys
from pathlib import Path

import nbformat

from purecl_nb.app.execute import NotebookError, execute, notebook_sources, read_source
from purecl_nb.disk import resource


def run_and_store(source: Path) -> None:
    """Run ``NN_name.py``, and write ``NN_name.ipynb`` if it succeeds."""
    notebook = read_source(source)
    execute(notebook, source.stem)
    for number, cell in enumerate(notebook.cells, 1):
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                print(f"cell {number} wrote to stderr, which nbval will reject:")
                print(output.text)
    nbformat.write(notebook, source.with_suffix(".ipynb"))


def main() -> None:
    """Format, run and store the notebooks named on the command line."""
    sources = {path.name[:2]: path for path in notebook_sources(resource("notebooks"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="+", choices=list(sources))
    for number in parser.parse_args().numbers:
        source = sources[number]
        if subprocess.call([sys.executable, "-m", "ruff", "format", "-q", source]):
            sys.exit(f"ruff could not format {source.name}")
        try:
            run_and_store(source)
        except NotebookError as error:
            sys.exit(f"{error.__cause__}\n{error}")
        print(f"wrote {source.stem}.ipynb")


if __name__ == "__main__":
    main()
