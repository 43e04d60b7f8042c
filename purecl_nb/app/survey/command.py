"""``purecl-nb survey``: run ``notebooks/results/index.py`` and publish its page."""

import argparse
import json
import os
import shutil
import sys
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_notebook

from purecl_nb.app.execute import REUSE_MEMORY, execute, read_source
from purecl_nb.app.publish import publishing, recover
from purecl_nb.app.site import build_site
from purecl_nb.app.survey.flags import settings_of
from purecl_nb.app.survey.workers import interpreter, local_count
from purecl_nb.disk import DRAFT, resource
from purecl_nb.paper.workers import CHECKPOINT, DASK, MPI
from purecl_nb.toolkit.files.files import label
from purecl_nb.toolkit.running.parallel import keeping_warnings
from purecl_nb.toolkit.storage.memory import check_memory
from purecl_nb.toolkit.storage.settings import Settings

SUMMARY = "optimise weights, forecast errors and measure spectra for your own survey"
SETTINGS = "settings.toml"
_WRITTEN = (SETTINGS, "results.json", "weights.fits", "spectra.fits", "index.ipynb")
_COMPANIONS = ("spectra_noise.fits", "spectra_fiducial.fits")


def run(arguments: argparse.Namespace) -> None:
    """Carry the command out."""
    output = arguments.output.resolve()
    recover(output)  # first, because a killed run may have moved the settings aside
    settings = settings_of(arguments)
    workers, python = (
        local_count(arguments.dask, arguments.mpi),
        interpreter(arguments.mpi),
    )
    # The folder's own settings, edited or not, are this run's and stay as they are.
    own = arguments.settings and Path(arguments.settings).resolve() == output / SETTINGS
    kept = own and settings == Settings.read(arguments.settings)
    adopted = [SETTINGS] if kept else []
    names = _WRITTEN + _COMPANIONS * settings.joint
    with publishing(output, "survey", names=names, adopted=adopted) as draft:
        _check(settings, workers)
        settings.write(draft / SETTINGS)
        checkpoint = _checkpoint(output)
        machine = {DASK: arguments.dask, MPI: arguments.mpi, CHECKPOINT: checkpoint}
        variables = {key: str(value or "") for key, value in machine.items()}
        notebook = read_source(resource("notebooks") / "results/index.py")
        try:
            execute(
                notebook,
                "index.ipynb",
                environment=REUSE_MEMORY | variables,
                python=python,
                folder=draft,
                verbose=True,
            )
        finally:  # so that a run which fails keeps its figures with its results
            with suppress(OSError):
                nbformat.write(notebook, draft / "index.ipynb")
        print("Building the page", flush=True)
        results = json.loads((draft / "results.json").read_bytes())
        problems = build_site(draft, {"index.ipynb": _page(notebook)})
        nbformat.write(notebook, draft / "index.ipynb")  # whole, for other settings
        if kept:
            shutil.copyfile(output / SETTINGS, draft / SETTINGS)
    _clear(checkpoint)
    for problem in problems:
        print(f"purecl-nb: warning: {problem}", file=sys.stderr)
    print("", *results["summary"], sep="\n")
    if count := len(results["warnings"]):
        print(f"Warnings: {count}, given above and at the top of the page.")
    print(f"Wrote {label(arguments.output / 'index.html')}")


def _check(settings: Settings, workers: int) -> None:
    """Raise whatever is wrong with the inputs, with any warnings that came before.

    If nothing is, the notebook loads them again, and gives those warnings itself.
    """
    with keeping_warnings():
        inputs = settings.load()
    check_memory(settings, inputs, workers)
    print(*inputs.surveys.values(), inputs.bands, sep="\n", flush=True)


def _checkpoint(output: Path) -> Path:
    """Return the folder for finished bands: beside the output, or else within it."""
    beside = output.with_name(f"{output.name}.checkpoint")
    writable = os.access(output.parent, os.W_OK)
    return beside if writable else output / ".purecl-nb-checkpoint"


def _clear(checkpoint: Path) -> None:
    """Remove the finished bands, and their folder unless it holds anything else."""
    with suppress(OSError):
        for kind in "weights", "qml":
            for path in checkpoint.glob(f"{kind}-*-*-*.*"):
                path.unlink()
        for half_written in checkpoint.glob(f"{DRAFT}*"):
            shutil.rmtree(half_written)
        checkpoint.rmdir()


def _page(notebook: NotebookNode) -> NotebookNode:
    """Return the sections that show something, each with its code in one fold."""
    sections: list[list[NotebookNode]] = []
    for cell in deepcopy(notebook.cells):
        if cell.cell_type == "markdown" and cell.source.startswith("#"):
            sections.append([cell])
        elif cell.cell_type == (last := sections[-1][-1]).cell_type == "code":
            last.source += f"\n\n{cell.source}"
            last.outputs += cell.outputs
        else:
            sections[-1].append(cell)
    shown = [x for x in sections if any(cell.get("outputs") for cell in x)]
    return new_notebook(cells=sum(shown, []), metadata=notebook.metadata)
