import numpy as np
import pytest
from support.brute_force import disc

import purecl_nb as pcl
from purecl_nb.core.bands import measured_bands, with_guards

SURVEY = pcl.Survey.from_pixels(128, disc(128, 0, 0, 10.2), 1.0)


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        ([30, 50, 70], [2, 30, 50, 70, 90, 130, 210, 384]),
        ([2, 200, 384], [2, 200, 384]),
    ],
)
def test_guards_cover_every_other_multipole(edges, expected):
    guarded, requested = with_guards(SURVEY, pcl.Bands(edges))
    assert np.array_equal(guarded.edges, expected)
    assert list(guarded)[requested] == list(pcl.Bands(edges))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([30, 40, 80], "30-40 is too narrow.*at least 18 wide"),
        ([30, 400], "only up to 384"),
    ],
)
def test_impossible_bands_are_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        pcl.optimize_weights(SURVEY, pcl.Theory.fiducial(), pcl.Bands(edges))


def test_the_top_guard_is_measured_only_near_the_bands():
    bands = pcl.Bands([20, 40, 60])
    guarded, measured = with_guards(SURVEY, bands)[0], measured_bands(SURVEY, bands)
    assert np.array_equal(measured.edges[:-1], guarded.edges[:-1])
    assert measured.widths[-1] == guarded.widths[-2] < guarded.widths[-1]
