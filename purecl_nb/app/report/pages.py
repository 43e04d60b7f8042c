"""The pages of the report that are neither notebooks nor documents."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from nbformat import NotebookNode

from purecl_nb.app.scoreboard import claims_table, table1
from purecl_nb.paper.claims import markdown_table

API_PAGE = """\
# API reference

These names, all imported from `purecl_nb`, are the stable interface.

```{eval-rst}
.. automodule:: purecl_nb
   :members:
   :special-members: __call__
```
"""

_INTRODUCTION = r"""# A general solution to the E-B mixing problem, recomputed

On part of the sky, the bright E modes of the CMB's polarisation leak into estimates of
the faint B modes, and their sample variance can swamp the signal. Smith & Zaldarriaga
([Phys. Rev. D 76, 043001, 2007](https://doi.org/10.1103/PhysRevD.76.043001)) showed how
to choose weights for a pseudo-$C_\ell$ estimator that control this leakage on any
footprint, with any map of noise levels.

These notebooks derive the method, run it, and compare the results with the paper's.
Read them in order to learn it, or start from the [scoreboard](#scoreboard) to audit it.
The numbers on this page are also in <a href="results.json">results.json</a>."""

_TABLE1 = r"""## Table I, recomputed

Forecast $1\sigma$ errors on the tensor amplitude and on the amplitude of the lensing
B modes. The paper does not define $T/S$. We infer that it is the ratio of temperature
quadrupoles, and give the error on $r$ too. The realistic survey is a stand-in for the
paper's EBEX hit map, which we do not have. Uncertainties are Monte Carlo errors."""

_SCOREBOARD = """## Scoreboard

Of {total} quantitative claims, **{reproduced} reproduced**, **{marginal} marginal**
(outside the tolerance by at most twice our uncertainty) and **{differs} differing**.
Each place in the paper links to the cell that computes our value."""


def _title(notebook: NotebookNode, name: str) -> str:
    first = notebook.cells[0]
    is_heading = first.cell_type == "markdown" and first.source.startswith("# ")
    return first.source.splitlines()[0][2:] if is_heading else name


def _toctree(caption: str, pages: Iterable[str], *, hidden: bool) -> str:
    options = [f":caption: {caption}", ":maxdepth: 1", *[":hidden:"] * hidden]
    return "\n".join(["```{toctree}", *options, "", *pages, "```"])


def _provenance(results: Mapping[str, Any]) -> list[str]:
    software = ", ".join(" ".join(item) for item in results["versions"].items())
    if results.get("commit"):
        software += f", at commit `{results['commit']}`"
    times = results["run_time"]
    if not results["executed"]:
        return [f"From the notebooks' stored outputs, not rerun, with {software}."]
    rows = [[f"`{name}`", f"{t:.0f}"] for name, t in times["notebooks"].items()]
    return [
        f"The notebooks ran in {times['seconds'] / 60:.1f} minutes, with {software}. "
        "Results found in the cache were not recomputed.",
        markdown_table(rows, ["Notebook", "Seconds"]),
    ]


def front_page(
    results: Mapping[str, Any],
    notebooks: Mapping[str, NotebookNode],
    documents: Iterable[str],
) -> str:
    """Return the front page, given the content of ``results.json``."""
    claims = results["claims"]
    parts = [
        _INTRODUCTION,
        _toctree("Notebooks", [f"notebooks/{n}" for n in notebooks], hidden=False),
        _toctree("Reference", [*documents, "api"], hidden=True),
    ]
    if results["table1"]:
        parts += [_TABLE1, table1(results["table1"], claims)]
    verdicts = Counter(claim["verdict"] for claim in claims)
    verdicts["total"] = len(claims)
    parts.append(_SCOREBOARD.format_map(verdicts))
    for name, notebook in notebooks.items():
        if rows := [claim for claim in claims if claim["notebook"] == name]:
            parts += [f"### {_title(notebook, name)}", claims_table(rows)]
    parts += ["## How this report was made", *_provenance(results)]
    return "\n\n".join(parts) + "\n"
