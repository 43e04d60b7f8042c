"""``purecl-nb example``: write a small made-up data set for the survey command."""

import argparse
import shlex
from pathlib import Path

from purecl_nb.app.publish import publishing
from purecl_nb.paper.example import *  # noqa: F403  (released from this module)
from purecl_nb.paper.example import DEPTH, FWHM, write_example

SUMMARY = "write a small made-up data set, to try the survey command on"

_ONE_SURVEY = f"purecl-nb survey --hits hits.fits --depth {DEPTH:g} --fwhm {FWHM:g}"
COMMANDS = (
    _ONE_SURVEY,
    f"{_ONE_SURVEY} --maps qu.fits",
    f"{_ONE_SURVEY} --maps filtered.fits --filter filter.npz --qml",
    "purecl-nb survey settings.toml",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("example"),
        metavar="DIR",
        help="folder to write (default: example)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Write the files, and say how to use them."""
    with publishing(arguments.output, "example") as draft:
        write_example(draft)
    print(f"Wrote the example. Enter it with: cd {shlex.quote(str(arguments.output))}")
    print("Then try any of these:", *COMMANDS, sep="\n  ")
