"""``purecl-nb survey``: run a notebook on a user's settings and publish the page."""

import argparse
import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat
from nbformat.v4 import new_markdown_cell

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
        name = "12_your_channels" if settings.joint else "08_your_survey"
        notebook = read_source(resource("notebooks") / f"{name}.py")
        try:
            execute(
                notebook,
                name,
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
        notebook.cells.insert(1, new_markdown_cell(_summary(draft, results)))
        problems = build_site(draft, {"index.ipynb": notebook})
        if kept:
            shutil.copyfile(output / SETTINGS, draft / SETTINGS)
    _clear(checkpoint)
    for problem in problems:
        if " links to " not in problem:  # the report's other pages are not here
            print(f"purecl-nb: warning: {problem}", file=sys.stderr)
    print(_headline(results))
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


def _headline(results: dict[str, Any]) -> str:
    errors = results["forecast"]
    figures = ", ".join(
        f"sigma({name}) = {errors[key]:.3g}"
        for name, key in [("r", "sigma_r"), ("A_lens", "sigma_alens")]
        if errors[key] is not None
    )
    return f"{figures}, which leave out foregrounds"


def _verbatim(lines: list[str]) -> str:
    """Return a block in which no character can act as HTML, Markdown or TeX."""
    text = "".join(
        c if c.isascii() and c.isalnum() else f"&#{ord(c)};" for c in "\n".join(lines)
    )
    return f'<pre style="white-space: pre-wrap; overflow-wrap: anywhere">{text}</pre>'


def _summary(draft: Path, results: dict[str, Any]) -> str:
    """Return the opening of the page: the inputs, the forecast and every warning."""
    given = (draft / SETTINGS).read_text("utf-8", "replace").splitlines()
    given = [x for x in given if not x.startswith(("#", "format_version", "folder"))]
    files = sorted(path.name for path in draft.iterdir())
    links = ", ".join(f'<a href="{name}">{name}</a>' for name in files)
    parts = ["## This run", _verbatim(given), f"Beside this page are {links}."]
    parts += ["The forecast is:", _verbatim([_headline(results)])]
    if results["warnings"]:
        blocks = "\n\n".join(_verbatim([text]) for text in results["warnings"])
        parts.append(f"```{{warning}}\n{blocks}\n```")
    return "\n\n".join(parts)
