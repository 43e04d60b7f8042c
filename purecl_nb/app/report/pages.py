"""The pages of the report that are neither notebooks nor documents."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from purecl_nb.app.scoreboard import table1
from purecl_nb.paper.claims import format_number, markdown_table

API_PAGE = Path(__file__).with_name("api.md").read_text(encoding="utf-8")

_PICTURE = "docs/weights.png"

_INTRODUCTION = """# A general solution to the E-B mixing problem, recomputed

On part of the sky, the CMB's bright E modes leak into its faint B modes. Smith &
Zaldarriaga ([2007](https://doi.org/10.1103/PhysRevD.76.043001)) compute the weights
that control the leak on any footprint. These notebooks derive their method and test it.
"""

_RUNNING = """**To run it,** `pip install .` in a clone. Then `purecl-nb report` remakes
these pages, and `purecl-nb survey --hits hits.fits --depth 2 --fwhm 30` forecasts your
own survey."""

_TABLE1 = r"""## Table I, recomputed

Forecast $1\sigma$ errors on the tensor amplitude and on the amplitude of the lensing
B modes. The paper does not define $T/S$. We infer that it is the ratio of temperature
quadrupoles, and give the error on $r$ too. The realistic survey is a stand-in for the
paper's EBEX hit map, which we do not have. Uncertainties are Monte Carlo errors.
All the numbers are also in <a href="results.json">results.json</a>."""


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
        "Results found in the cache were not recomputed.",
        markdown_table(rows, ["Notebook", "Seconds"]),
    ]


def _verdict(results: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sentences on whether the paper holds."""
    claims = {claim["key"]: claim for claim in results["claims"]}
    counts = Counter(
        claim.get("cause") or claim["verdict"] for claim in claims.values()
    )
    yield (
        f"**Does the paper hold?** We reproduce [{counts['reproduced']} of its "
        f"{len(claims)} claims](scoreboard.md). Of the rest, {counts['misprint']} are "
        f"misprints, {counts['stand-in']} rest on a hit map that we do not have, "
        f"{counts['unstated'] + counts['numerics']} on unstated choices or our pixels, "
        f"and {counts['disagreement']} are real disagreements."
    )
    if gains := results["beyond"].get("footprints"):
        r, lensing = (claims[f"05.abstract.{x}"] for x in ("t_over_s", "sigma_alens"))
        yield (
            "The method works, but gains less here than the abstract promises: "
            f"**{r['ours']:.1f} times on tensors and {lensing['ours']:.1f} on "
            f"lensing**, against {r['paper_text']} and {lensing['paper_text']}. "
            "Over a [family of footprints](notebooks/05_forecast_table.ipynb), on "
            "coarser pixels, we get {:.1f} to {:.1f} and {:.1f} to {:.1f}."
        ).format(*gains["gain_t_over_s"], *gains["gain_sigma_alens"])


def _findings(beyond: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each result past the paper that a notebook recorded."""
    if x := beyond.get("realistic_masked"):
        ours, best = (
            x[f"t_over_s_{name}"] / x["t_over_s_bound"] - 1
            for name in ("counterterms", "best")
        )
        yield (
            f"With source holes, the error on tensors is {ours:.0%} above the optimal "
            "bound. [Maximum likelihood](notebooks/07_beyond_the_paper.ipynb) in the "
            f"lowest bands cuts that to about {best:.0%}."
        )
    if x := beyond.get("tapers"):
        yield (
            f"The best hand-made taper has {x['masked']:.1f} times the error on $r$ of "
            f"optimised weights. The holes cause that: without them it is "
            f"{x['no_mask']:.1f}."
        )
    if x := beyond.get("filtered"):
        ours, best = (
            x[f"sigma_r_{name}"] / x["sigma_r_bound"] for name in ("optimised", "qml")
        )
        yield (
            "Ignoring a [map's filter](notebooks/10_filtered_maps.ipynb) biases BB by "
            f"up to {format_number(x['worst_bias_if_ignored'], 2)} error bars. With it "
            f"modelled, the error on $r$ is {ours:.1f} times the bound, or {best:.1f} "
            "with maximum likelihood."
        )
    if x := beyond.get("so_sat"):
        yield (
            "For a survey with [many frequencies](notebooks/11_many_frequencies.ipynb),"
            rf" $\sigma(r)$ is {x['sigma_r_optimised']:.2g} with optimised weights and "
            f"{x['sigma_r_standard_mask']:.2g} with the standard mask."
        )


def front_page(results: Mapping[str, Any], pages: Collection[str]) -> str:
    """Return the front page, given ``results.json`` and the other pages' paths."""
    parts = [_INTRODUCTION]
    if _PICTURE in pages:
        parts.append(f"![Optimised weights for a survey with holes]({_PICTURE})")
    parts.append(" ".join(_verdict(results)))
    if findings := "\n".join(f"- {line}" for line in _findings(results["beyond"])):
        parts += ["**Beyond the paper**", findings]
    parts.append(_RUNNING)
    if results["table1"]:
        parts += [_TABLE1, table1(results["table1"], results["claims"])]
    notebooks = [name for name in pages if name.endswith(".ipynb")]
    documents = [x for x in pages if x.startswith("docs/") and x.endswith(".md")]
    parts += [
        _toctree("Verdict", ["scoreboard"], hidden=True),
        _toctree("Notebooks", notebooks, hidden=False),
        _toctree("Reference", [*documents, "api"], hidden=True),
        "## How this report was made",
        *_provenance(results),
    ]
    return "\n\n".join(parts) + "\n"
