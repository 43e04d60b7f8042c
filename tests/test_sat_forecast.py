"""The forecast of notebook 11, on the Simons Observatory's own hit map."""

import healpy as hp
import pytest

from purecl_nb.app.execute import read_source
from purecl_nb.disk import resource


@pytest.fixture(scope="module")
def model():
    names = {}
    for cell in read_source(resource("notebooks") / "11_many_frequencies.py").cells:
        if "model" in cell.metadata.get("tags", []):
            exec(cell.source.replace("use_style()", ""), names)
    return names


@pytest.mark.parametrize(
    ("case", "theirs"), [("optimistic", 2.6), ("pessimistic", 3.4)]
)
def test_it_is_within_a_fifth_of_the_collaboration_s(
    external_data, model, case, theirs
):
    hits = hp.read_map(external_data / "hits/norm_nHits_SA_35FOV.fits", dtype=float)
    hits = hp.get_interp_val(hits, *hp.pix2ang(128, range(12 * 128**2)))
    surveys = model["channels"](hits, case)
    weights = model["standard_weights"](surveys["f093"], hits, model["COARSE"])
    ours, uncertainty = model["joint_forecast"](weights, surveys)
    print(f"{case}: 1000 sigma(r) = {1e3 * ours:.2f} +- {1e3 * uncertainty:.2f}")
    assert 1e3 * ours == pytest.approx(theirs, rel=0.2)
