"""``purecl-nb survey``: run notebook 08 on a user's files and publish what it finds."""

import argparse
import json
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from nbformat.v4 import new_markdown_cell

from purecl_nb.app.execute import execute, read_source
from purecl_nb.app.publish import publishing
from purecl_nb.app.results import write_results
from purecl_nb.app.site import build_site
from purecl_nb.app.survey import workers as survey_workers
from purecl_nb.app.survey.inputs import described, read_job
from purecl_nb.app.survey.job import Job, relaying
from purecl_nb.app.survey.limits import MAX_NSIDE
from purecl_nb.inputs.files import label
from purecl_nb.inputs.resources import resource
from purecl_nb.paper.provenance import versions

SUMMARY = "optimise weights, forecast errors and measure spectra for your own survey"
FORMAT_VERSION = 1
NOTEBOOK = "08_your_survey"

# Each group's flags, with their type, their placeholder and their help.
_FLAGS: dict[str, list[tuple[str, type, str, str]]] = {
    "noise: --hits and --depth, or --sigma": [
        ("--hits", str, "FILE", f"HEALPix map of hit counts, to nside {MAX_NSIDE}"),
        ("--depth", float, "X", "uK-arcmin on Q and U, at the hit-weighted mean count"),
        ("--sigma", str, "FILE", "HEALPix map of the noise RMS per pixel on Q and U"),
        ("--mask", str, "FILE", "keep the pixels where this map is above zero"),
    ],
    "beam: --fwhm or --beam": [
        ("--fwhm", float, "X", "width of a Gaussian beam, in arcmin"),
        ("--beam", str, "FILE", "a measured b_l"),
    ],
    "analysis": [
        ("--unit", str, "U", "K, mK or uK: overrides the maps' headers"),
        ("--bands", str, "30,70,110", "edges (default: suited to footprint and beam)"),
        ("--theory", str, "FILE", "EE and BB spectra (default: Planck 2018)"),
        ("--lmax", int, "L", "the signal's band limit (default: 3 nside - 1 at most)"),
        ("--qml", int, "L", "quadratic maximum likelihood for BB bands that end by L"),
        ("--seed", int, "N", "seed of the draws behind the errors (default: 0)"),
        ("--accuracy", float, "X", "fractional accuracy of each error (default: 0.02)"),
    ],
    "parallel work: --dask or --mpi": [
        ("--dask", str, "N|ADDRESS", "N local Dask workers, or a scheduler's address"),
        ("--mpi", int, "N", "N MPI workers, started with mpiexec"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "--maps",
        nargs="+",
        default=[],
        metavar="FILE",
        help="a Q and U map, or two for their cross-spectrum",
    )
    parser.add_argument(
        "--no-pixel-window",
        action="store_true",
        help="the maps are point samples, or --beam includes the pixel window",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("survey"),
        metavar="DIR",
        help="folder to write (default: survey)",
    )
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for flag, kind, placeholder, text in flags:
            group.add_argument(flag, type=kind, metavar=placeholder, help=text)
    parser.set_defaults(seed=Job.seed, accuracy=Job.accuracy)


def run(arguments: argparse.Namespace) -> None:
    """Carry the command out."""
    start, output = time.monotonic(), arguments.output.resolve()
    with (
        publishing(output, "survey") as draft,
        tempfile.TemporaryDirectory() as scratch,
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            job = read_job(arguments)
        interpreter = survey_workers.interpreter(job.mpi)
        job.folder, job.log = draft, Path(scratch, "log")
        job.checkpoint = output.with_name(f"{output.name}.checkpoint")
        job.checkpoint.mkdir(exist_ok=True)
        print(f"{job.survey}\n{job.bands}", flush=True)
        notebook = read_source(resource("notebooks") / f"{NOTEBOOK}.py")
        with relaying(job.log):
            for warning in caught:
                job.note(str(warning.message))
            environment = job.hand_over(Path(scratch))
            execute(notebook, NOTEBOOK, environment=environment, python=interpreter)
        results = {"format_version": FORMAT_VERSION, "inputs": described(arguments)}
        results |= json.loads((draft / "results.json").read_bytes())
        results["versions"] = versions()
        results["run_time"] = {"seconds": round(time.monotonic() - start, 1)}
        write_results(draft, results)
        print("Building the page", flush=True)
        notebook.cells.insert(1, new_markdown_cell(_summary(results)))
        problems = build_site(draft, {"index.ipynb": notebook})
    _clear(job.checkpoint)
    for problem in problems:
        if " links to " not in problem:  # the report's other pages are not here
            print(f"purecl-nb: warning: {problem}", file=sys.stderr)
    print(_headline(results))
    print(f"Wrote {label(arguments.output / 'index.html')}")


def _clear(checkpoint: Path) -> None:
    """Remove the finished bands, and their folder unless it holds anything else."""
    with suppress(OSError):
        for path in checkpoint.glob("weights-*-*-*.*"):
            path.unlink()
        checkpoint.rmdir()


def _headline(results: dict[str, Any]) -> str:
    errors = results["forecast"]
    return ", ".join(
        f"sigma({name}) = {errors[key]:.3g}"
        for name, key in [("r", "sigma_r"), ("A_lens", "sigma_alens")]
        if errors[key] is not None
    )


def _verbatim(lines: list[str]) -> str:
    """Return a block in which no character can act as HTML, Markdown or TeX."""
    text = "".join(
        c if c.isascii() and c.isalnum() else f"&#{ord(c)};" for c in "\n".join(lines)
    )
    return f'<pre style="white-space: pre-wrap; overflow-wrap: anywhere">{text}</pre>'


def _summary(results: dict[str, Any]) -> str:
    """Return the opening of the page: the inputs, the forecast and every warning."""
    given = [
        f"{name}: {', '.join(value) if isinstance(value, list) else value}"
        for name, value in results["inputs"].items()
        if value
    ]
    files = ("results.json", "weights.fits", "spectra.fits")
    links = ", ".join(f'<a href="{name}">{name}</a>' for name in files)
    parts = ["## This run", _verbatim(given), f"Beside this page are {links}."]
    parts += ["The forecast is:", _verbatim([_headline(results)])]
    if results["warnings"]:
        blocks = "\n\n".join(_verbatim([text]) for text in results["warnings"])
        parts.append(f"```{{warning}}\n{blocks}\n```")
    return "\n\n".join(parts)
