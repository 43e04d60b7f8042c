"""``purecl-nb report``: run every notebook and publish the HTML report."""

import argparse
import sys
import time
from pathlib import Path

from purecl_nb.app.execute import notebook_sources, read_source, read_stored
from purecl_nb.app.publish import publishing
from purecl_nb.app.report.pages import API_PAGE, front_page, title
from purecl_nb.app.report.running import run_notebooks
from purecl_nb.app.results import (
    collect_claims,
    collect_records,
    collect_statements,
    write_results,
)
from purecl_nb.app.scoreboard import scoreboard_page
from purecl_nb.app.site import Page, build_site
from purecl_nb.disk import resource
from purecl_nb.paper.provenance import commit, versions

SUMMARY = "run the notebooks and write the HTML report"
FORMAT_VERSION = 1


def _documents() -> dict[str, Page]:
    """Return the pages of ``docs/`` and their pictures, by path in the site."""
    folder = resource("docs")
    pages: dict[str, Page] = {}
    for path in sorted(folder.glob("*.md")):
        pages[f"docs/{path.name}"] = path.read_text(encoding="utf-8")
    for path in folder.rglob("*.png"):
        pages[f"docs/{path.relative_to(folder).as_posix()}"] = path.read_bytes()
    return pages


def write_report(folder: Path, *, rerun: bool) -> list[str]:
    """Write the report into an empty folder, and return the site's warnings."""
    start = time.monotonic()
    sources = notebook_sources(resource("notebooks"))
    notebooks = {x.stem: (read_source if rerun else read_stored)(x) for x in sources}
    seconds = run_notebooks(notebooks) if rerun else {}
    results = {"format_version": FORMAT_VERSION, "table1": {}, "beyond": {}}
    results |= collect_records(notebooks)
    claims = collect_claims(notebooks)
    statements = collect_statements(claims)
    results |= {
        "claims": claims,
        "statements": statements,
        "executed": rerun,
        "commit": commit(),
        "versions": versions(),
        "run_time": {
            "seconds": round(time.monotonic() - start, 1),
            "notebooks": seconds,
        },
    }
    write_results(folder, results)

    print("Building the pages", flush=True)
    pages = _documents()
    pages |= {f"notebooks/{name}.ipynb": nb for name, nb in notebooks.items()}
    titles = {name: title(notebook, name) for name, notebook in notebooks.items()}
    pages["scoreboard.md"] = scoreboard_page(statements, claims, titles)
    pages |= {"index.md": front_page(results, pages), "api.md": API_PAGE}
    return build_site(folder, pages)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("report"),
        metavar="DIR",
        help="folder to write (default: report)",
    )
    parser.add_argument(
        "--no-execute",
        action="store_true",
        help="use the notebooks' stored outputs, which takes seconds",
    )


def run(arguments: argparse.Namespace) -> None:
    """Carry the command out."""
    with publishing(arguments.output, "report") as draft:
        problems = write_report(draft, rerun=not arguments.no_execute)
    for problem in problems:
        print(f"purecl-nb: warning: {problem}", file=sys.stderr)
    print(f"Wrote {arguments.output / 'index.html'}")
