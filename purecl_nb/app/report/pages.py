"""The pages of the report that are neither notebooks nor documents."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from purecl_nb.app.scoreboard import table1, tally
from purecl_nb.paper.claims import markdown_table

API_PAGE = Path(__file__).with_name("api.md").read_text(encoding="utf-8")

_PICTURE = "docs/leakage.png"
_FIGURE = f"""```{{image}} {_PICTURE}
:class: front
:alt: Two maps of a round patch of sky. E modes cover the first. The second shows \
false B modes, which are strongest along the edge.
```

> This sky has E modes alone. Cutting it to a patch makes the false B on the right."""

# The sidebar. Any other notebook goes beyond the paper, and any other page comes last.
_ON_THE_PAPER = ("01", "02", "03", "04", "05", "06", "09")
_ON_YOUR_DATA = ("08", "12")
_REFERENCE = """glossary survey inputs conventions filters channels files clusters api
performance bibliography development report""".split()

_PROBLEM = """# A general solution to the E-B mixing problem, recomputed

The faint B modes of the CMB's polarisation could reveal gravitational waves. But on a
patch of sky, its bright E modes leak into them."""

_IDEA = """**The idea.** The pure estimator of [Smith (2006)](docs/bibliography.md)
weights the map, and cancels the leak with two *counterterms* made from that weight.
Smith & Zaldarriaga ([2007](https://doi.org/10.1103/PhysRevD.76.043001)) show that one
linear equation gives nearly the best weight and counterterms, for any footprint and
noise."""

_START = "notebooks/01_chi_b_leakage.ipynb"

_RUNNING = """## Running it

Run `pip install .` in a clone. Then `purecl-nb report` remakes these pages.
`purecl-nb example` writes a small survey, and prints the commands that analyse it. The
same commands take [your own files](docs/survey.md)."""

_TABLE1 = r"""## Table I, recomputed

These are forecast $1\sigma$ errors on the amplitudes of gravitational waves ($T/S$, or
$r$) and of lensing. Each ± is a Monte Carlo uncertainty."""

_TABLE1_NOTES = """The realistic survey is a stand-in for the paper's hit map, which we
do not have. The paper does not define $T/S$, and we infer that it is a ratio of
temperature quadrupoles. Like the paper's, these errors leave out foregrounds. All the
numbers are also in <a href="results.json">results.json</a>."""


def title(notebook: NotebookNode, name: str) -> str:
    """Return a notebook's heading, or `name` if it opens with none."""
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
        "Several run at once, and each one's time includes any wait for a result that "
        "another is computing, so the times below can sum to more than that. "
        "Results found in the cache were not recomputed.",
        markdown_table(rows, ["Notebook", "Seconds"]),
    ]


def _verdict(results: Mapping[str, Any]) -> str:
    """Say in three sentences whether the paper holds, from notebook 05's results."""
    claims = {claim["key"]: claim for claim in results["claims"]}
    on_cap = [
        claims[f"05.table1.{row}.{column}"]
        for row in ("mode_counting", "cap_optimal", "cap_counterterms")
        for column in ("t_over_s", "sigma_alens")
    ]
    gap = max(abs(x["ours"] / x["paper"] - 1) for x in on_cap)
    tensors, lensing = (claims[f"05.abstract.{x}"] for x in ("t_over_s", "sigma_alens"))
    same_bands = [x for x in results["beyond"]["readings"] if x["lmin"] == 10]
    best = max(same_bands, key=lambda x: x["gain_t_over_s"])
    return (
        "**Our verdict.** The method works, and on a uniform cap we match the paper's "
        f"forecasts to {gap:.0%}. On a realistic survey, counterterms cut the error on "
        f"gravitational waves {tensors['ours']:.1f} times and that on lensing "
        f"{lensing['ours']:.1f} times, where the paper reports {tensors['paper_text']} "
        f"and {lensing['paper_text']}. Gains as large as the paper's are attainable: "
        "[another reading](notebooks/05_forecast_table.ipynb) of what it leaves "
        f"unstated, which we found by looking, gives {best['gain_t_over_s']:.0f} and "
        f"{best['gain_sigma_alens']:.0f} on coarser pixels."
    )


def _findings(beyond: Mapping[str, Any]) -> Iterator[str]:
    """Yield a plain sentence or two for each result past the paper."""
    if beyond.get("realistic_masked"):
        yield (
            "Holes in a map keep the method above the smallest possible error. "
            "[Quadratic maximum likelihood](notebooks/07_beyond_the_paper.ipynb) (QML) "
            "in the lowest bands wins most of that back."
        )
    if x := beyond.get("tapers"):
        yield (
            "Optimised weights matter most when there are holes. The best weights that "
            f"we made by hand then have {min(x['holes_set_to_zero'], x['masked']):.1f} "
            f"times their error on $r$, and without holes {x['no_mask']:.2f} times."
        )
    if beyond.get("filtered"):
        yield (
            "A [map's filter](notebooks/10_filtered_maps.ipynb) leaks E in a way that "
            "no weight can cancel. QML reaches the smallest possible error, provided "
            "that the filter is known."
        )
    if x := beyond.get("so_sat"):
        yield (
            "On a sketch of the Simons Observatory's smooth footprint, with "
            "[six frequencies](notebooks/11_many_frequencies.ipynb), optimised weights "
            f"lower the error on $r$ only from {x['sigma_r_standard_mask']:.2g} to "
            f"{x['sigma_r_optimised']:.2g}."
        )
    if x := beyond.get("temperature"):
        excess = {kind: ratio - 1 for kind, ratio in x["mean_over_bound"].items()}
        yield (
            "The same idea helps [temperature](notebooks/13_temperature.ipynb) a "
            f"little. Its errors are {excess['optimised']:.0%} above the smallest "
            f"possible, against {excess['uniform']:.0%} for a uniform weight."
        )


def _contents(pages: Collection[str]) -> list[str]:
    """Return the groups of the sidebar. Those of notebooks show on the page too."""
    numbers = {x: Path(x).name[:2] for x in pages if x.endswith(".ipynb")}
    paper = [x for x in numbers if numbers[x] in _ON_THE_PAPER]
    yours = [x for x in numbers if numbers[x] in _ON_YOUR_DATA]
    beyond = [x for x in numbers if x not in paper + yours]
    documents = [x for x in pages if x.startswith("docs/") and x.endswith(".md")]
    rank = {name: index for index, name in enumerate(_REFERENCE)}
    reference = sorted(
        [*documents, "api"], key=lambda x: rank.get(Path(x).stem, len(rank))
    )
    return [
        _toctree("The paper", ["scoreboard", *paper], hidden=False),
        _toctree("Beyond the paper", beyond, hidden=False),
        _toctree("Your own data", yours, hidden=False),
        _toctree("Reference", reference, hidden=True),
    ]


def front_page(results: Mapping[str, Any], pages: Collection[str]) -> str:
    """Return the front page, given ``results.json`` and the other pages' paths."""
    parts = [_PROBLEM, *[_FIGURE] * (_PICTURE in pages), _IDEA]
    if "readings" in results["beyond"]:
        parts.append(_verdict(results))
    if _START in pages:
        parts.append(
            f"**[Start with notebook 01]({_START})**, which explains the picture from "
            "the beginning. The [glossary](docs/glossary.md) explains the words."
        )
    if results["table1"]:
        parts += [_TABLE1, table1(results["table1"], results["claims"]), _TABLE1_NOTES]
    parts.append(f"**[The scoreboard.](scoreboard.md)** {tally(results['statements'])}")
    if findings := "\n".join(f"- {line}" for line in _findings(results["beyond"])):
        parts += ["## Beyond the paper", findings]
    parts.append(_RUNNING)
    parts += ["## Contents", *_contents(pages)]
    parts += ["## How this report was made", *_provenance(results)]
    return "\n\n".join(parts) + "\n"
