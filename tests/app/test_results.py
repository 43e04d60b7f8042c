import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from purecl_nb.app.results import collect_claims, collect_records, collect_statements
from purecl_nb.app.scoreboard import tally
from purecl_nb.paper.claims import CLAIM_MIME, RECORD_MIME


def showing(mime, *contents):
    outputs = [new_output("display_data", {mime: content}) for content in contents]
    return {"90_a": new_notebook(cells=[new_code_cell(outputs=outputs)])}


def test_records_merge_at_every_depth():
    entries = [{"t": {"a": {"x": 1}}}, {"t": {"a": {"x": 1, "y": 2}, "b": 3}}]
    merged = collect_records(showing(RECORD_MIME, *entries))
    assert merged == {"t": {"a": {"x": 1, "y": 2}, "b": 3}}


@pytest.mark.parametrize("other", [2, {"x": 1}])
def test_conflicting_records_are_refused(other):
    with pytest.raises(ValueError, match="t.a is recorded twice"):
        collect_records(showing(RECORD_MIME, {"t": {"a": 1}}, {"t": {"a": other}}))


def test_a_claim_made_twice_is_refused():
    with pytest.raises(ValueError, match="90.x is claimed twice"):
        collect_claims(showing(CLAIM_MIME, {"key": "90.x"}, {"key": "90.x"}))


def check(says, cause=None, **changes):
    verdict = "differs" if cause else "reproduced"
    row = {"key": says, "says": says, "verdict": verdict, "cause": cause}
    return row | {"decides": True, "in_favour": False, "notebook": "90_a"} | changes


def test_a_statement_counts_once_and_takes_its_worst_deciding_check():
    statements = collect_statements(
        [
            *[check("a")] * 14,
            *[check("b"), check("b", "stand-in"), check("b")],
            *[check("c", "numerics", decides=False), check("c")],
            *[check("d", "misprint")] * 2,
            check("e", "disagreement", in_favour=True),
        ]
    )
    causes = [None, "stand-in", None, "misprint", "disagreement"]
    assert [x["cause"] for x in statements] == causes
    for words in (
        "2 of the 4 statements",
        "1, and our number is in the paper's favour.",
        "1 misprints",
    ):
        assert words in tally(statements)
