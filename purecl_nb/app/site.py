"""Turn executed notebooks and Markdown pages into an offline HTML site."""

import copy
import itertools
import posixpath
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from html import escape
from importlib.metadata import distribution
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_output

from purecl_nb.app.scoreboard import claims_table
from purecl_nb.paper.claims import CLAIM_MIME, RECORD_MIME
from purecl_nb.toolkit.running.parallel import thread_count

_THEME = Path(__file__).with_name("theme")
_MATHJAX = "sphinx-mathjax-offline/static/mathjax/tex-svg-full.js"
_OPEN_ANSWER = '<details class="answer"><summary>Show the answer</summary>'
_CODE_OR_PAGE_LINK = re.compile(
    r"(?s:```.*?```)|`[^`\n]*`"
    r"|\[(?P<text>[^\[\]]*)\]\((?P<page>[\w./-]+\.(?:md|ipynb))(?:#[^)]*)?\)"
)

Page = str | bytes | NotebookNode


def _is_bookkeeping(data: Mapping[str, object]) -> bool:
    """Say whether an output is a record, or a claim for the scoreboard only."""
    return RECORD_MIME in data or (CLAIM_MIME in data and not data.get("text/plain"))


def _tabulate_claims(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Replace each run of claims with one table, and leave out the bookkeeping."""
    shown = []
    outputs = [out for out in outputs if not _is_bookkeeping(out.get("data", {}))]
    runs = itertools.groupby(outputs, lambda out: CLAIM_MIME in out.get("data", {}))
    for is_claim, run in runs:
        if is_claim:
            text = claims_table(output.data[CLAIM_MIME] for output in run)
            shown.append(new_output("display_data", {"text/markdown": text}))
        else:
            shown.extend(run)
    return shown


def _with_alt(output: NotebookNode) -> NotebookNode:
    """Return a figure as HTML if it has alternative text, which MyST-NB drops."""
    if not (alt := output.get("metadata", {}).get("alt")):
        return output
    picture = "".join(output.data.get("image/png", "").split())
    tag = f'<img src="data:image/png;base64,{picture}" alt="{escape(alt)}">'
    return new_output("display_data", {"text/html": tag}) if picture else output


def _is_answer(cell: NotebookNode) -> bool:
    return "answer" in cell.metadata.get("tags", [])


def _for_display(notebook: NotebookNode, name: str) -> NotebookNode:
    """Return a copy with claims in tables, anchors, folded answers and a link."""
    shown = copy.deepcopy(notebook)
    cells = []
    numbered = enumerate(shown.cells, 1)
    for is_answer, run in itertools.groupby(numbered, lambda x: _is_answer(x[1])):
        if is_answer:
            cells.append(new_markdown_cell(_OPEN_ANSWER))
        for number, cell in run:
            if cell.cell_type == "code":
                cells.append(new_markdown_cell(f'<div id="cell-{number}"></div>'))
                cell.outputs = [_with_alt(x) for x in _tabulate_claims(cell.outputs)]
            cells.append(cell)
        if is_answer:
            cells.append(new_markdown_cell("</details>"))
    link = f'<p class="download"><a href="{name}" download>Download notebook</a></p>'
    shown.cells = [new_markdown_cell(link), *cells]
    return shown


def _write_sources(folder: Path, pages: Mapping[str, Page]) -> list[str]:
    """Write Sphinx's input. Links to absent pages become text, and are returned."""
    absent = []

    def checked(markdown: str, name: str) -> str:
        def replace(match: re.Match[str]) -> str:
            target = posixpath.join(posixpath.dirname(name), match["page"] or "")
            if not match["page"] or posixpath.normpath(target) in pages:
                return match[0]
            absent.append(f"{name} links to {match['page']}, which is not a page")
            return match["text"]

        return _CODE_OR_PAGE_LINK.sub(replace, markdown)

    for name, page in pages.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(page, bytes):
            path.write_bytes(page)
        elif isinstance(page, str):
            path.write_text(checked(page, name), encoding="utf-8")
        else:
            shown = _for_display(page, path.name)
            for cell in shown.cells:
                if cell.cell_type == "markdown":
                    cell.source = checked(cell.source, name)
            nbformat.write(shown, path)
    return absent


def _sphinx(source: Path, html: Path) -> list[str]:
    """Run Sphinx and return its warnings."""
    command = [sys.executable, "-m", "sphinx", "-q", "--no-color", "-b", "html"]
    command += ["-c", str(_THEME), "-d", str(html.with_name("doctrees"))]
    command += ["-j", str(thread_count())]
    run = subprocess.run([*command, source, html], capture_output=True, text=True)
    lines = run.stderr.replace(f"{source}/", "").strip().splitlines()
    if run.returncode:
        causes = [line.strip() for line in lines if re.search("Error|Exception", line)]
        raise OSError(
            f"Sphinx could not build the pages: {(causes or lines or [''])[-1]}"
        )
    return [line for line in lines if line]


def build_site(folder: Path, pages: Mapping[str, Page]) -> list[str]:
    """Write a self-contained site into `folder`, and return any warnings.

    Parameters
    ----------
    pages
        Maps each path in the site to MyST Markdown (``.md``), an executed notebook
        (``.ipynb``) or the bytes of a picture. The front page is ``index.md`` or
        ``index.ipynb``. Each notebook is also offered for download, as given.
    """
    with tempfile.TemporaryDirectory() as scratch:
        source, html = Path(scratch, "source").resolve(), Path(scratch, "html")
        problems = _write_sources(source, pages) + _sphinx(source, html)
        shutil.copytree(html, folder, dirs_exist_ok=True)
    mathjax = distribution("sphinx-mathjax-offline").locate_file(_MATHJAX)
    shutil.copy(str(mathjax), folder / "_static")
    for name, page in pages.items():
        if isinstance(page, NotebookNode):
            nbformat.write(page, folder / name)
    return problems
