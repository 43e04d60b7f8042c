"""What nbval does not check about the stored notebooks."""

import tomllib
from itertools import pairwise
from pathlib import Path

import pytest

from purecl_nb.app.execute import notebook_sources, read_stored
from purecl_nb.app.results import collect_claims, collect_records
from purecl_nb.disk import resource
from purecl_nb.paper.claims import published

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
COLUMNS = ("t_over_s", "sigma_alens")
SOURCES = notebook_sources(resource("notebooks"))
LESSONS = [x for x in SOURCES if x.name[:2] not in ("08", "12")]
each_notebook = pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.stem)


def claim_keys(node, key, has_tolerance=False):
    """Yield the keys of the published entries that have a tolerance."""
    if node.get("retired"):
        return
    has_tolerance = has_tolerance or "tolerance" in node
    if "value" in node and has_tolerance:
        yield key
    for name, child in node.items():
        if isinstance(child, dict):
            yield from claim_keys(child, f"{key}.{name}", has_tolerance)


def test_every_stored_notebook_has_a_source():
    stored = sorted(resource("notebooks").glob("*.ipynb"))
    assert [path.stem for path in stored] == [path.stem for path in SOURCES]


@each_notebook
def test_stored_notebook_matches_its_source_and_is_checked_in_full(source):
    for cell in read_stored(source).cells:
        marks = " ".join([cell.source, *cell.metadata.get("tags", [])]).lower()
        assert "nbval_" not in marks and "nbval-" not in marks


def test_every_published_claim_is_made_once():
    listed = set()
    for path in (resource("data") / "published").glob("*.toml"):
        entries = tomllib.loads(path.read_text(encoding="utf-8"))
        listed.update(claim_keys(entries, path.name[:2]))
    made = collect_claims({source.stem: read_stored(source) for source in SOURCES})
    assert {claim["key"] for claim in made} == listed


@each_notebook
def test_a_claim_that_is_not_reproduced_says_what_was_found_and_why(source):
    claims = collect_claims({source.stem: read_stored(source)})
    missed = [claim for claim in claims if claim["verdict"] != "reproduced"]
    assert [claim["key"] for claim in missed if not claim["note"]] == []
    assert [claim["key"] for claim in missed if not claim["cause"]] == []


@each_notebook
def test_the_title_carries_the_number(source):
    assert read_stored(source).cells[0].source.startswith(f"# {source.name[:2]}. ")


def has_figure(cell):
    return any("image/png" in x.get("data", {}) for x in cell.get("outputs", []))


@pytest.mark.parametrize("source", LESSONS, ids=lambda path: path.stem)
def test_every_figure_has_a_caption(source):
    cells = pairwise(read_stored(source).cells)
    bare = [x.id for x, after in cells if has_figure(x) and after.source[:2] != "> "]
    assert bare == []


def test_the_readme_shows_the_stored_table():
    rows = collect_records({s.stem: read_stored(s) for s in SOURCES})["table1"]
    assert len(rows) == 6
    for name, row in rows.items():
        pairs = [(row[x], published(f"05.table1.{name}.{x}")) for x in COLUMNS]
        assert " | ".join(str(x) for pair in pairs for x in pair) in README


def test_the_readme_quotes_the_stored_results():
    records = collect_records({s.stem: read_stored(s) for s in SOURCES})
    beyond, rows = records["beyond"], records["table1"]
    ours = [rows["ordinary"][x] / rows["realistic_masked"][x] for x in COLUMNS]
    same_bands = [x for x in beyond["readings"] if x["lmin"] == 10]
    best = max(same_bands, key=lambda x: x["gain_t_over_s"])
    tapers, sat = beyond["tapers"], beyond["so_sat"]
    temperature = beyond["temperature"]["mean_over_bound"]
    quoted = [
        f"{ours[0]:.1f} times and that on lensing {ours[1]:.1f} times",
        f"gives {best['gain_t_over_s']:.0f} and {best['gain_sigma_alens']:.0f}",
        f"then have {min(tapers['holes_set_to_zero'], tapers['masked']):.1f} times",
        f"without holes {tapers['no_mask']:.2f} times",
        f"from {sat['sigma_r_standard_mask']:.2g} to {sat['sigma_r_optimised']:.2g}",
        f"{temperature['optimised'] - 1:.0%} above the smallest possible",
        f"{temperature['uniform'] - 1:.0%} for a uniform weight",
    ]
    assert [words for words in quoted if words not in README] == []
