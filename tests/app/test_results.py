import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from purecl_nb.app.results import collect_claims, collect_records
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
