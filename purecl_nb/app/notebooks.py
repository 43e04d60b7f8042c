"""``purecl-nb notebooks``: copy the notebooks out, to be opened and edited."""

import argparse
import shlex
from pathlib import Path

from purecl_nb.disk import resource

SUMMARY = "copy the notebooks to a folder of your own, keeping any that are there"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("purecl-notebooks"),
        metavar="DIR",
        help="folder to copy into (default: purecl-notebooks)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Copy the notebooks, and the pages that they link to. Nothing is overwritten."""
    for name, patterns in ("notebooks", ["*.ipynb"]), ("docs", ["*.md", "*.png"]):
        folder = arguments.output / name
        folder.mkdir(parents=True, exist_ok=True)
        for source in sorted(x for p in patterns for x in resource(name).glob(p)):
            target, content = folder / source.name, source.read_bytes()
            try:
                with target.open("xb") as file:
                    file.write(content)
            except FileExistsError:
                if not target.is_file() or target.read_bytes() != content:
                    print(f"Kept {target}, which differs from this release's")
    print(f"Open them with: jupyter lab {shlex.quote(str(arguments.output))}")
