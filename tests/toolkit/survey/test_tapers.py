import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc

import purecl_nb as pcl

PIXELS = np.setdiff1d(disc(128, 0, 90, 30), disc(128, 0, 90, 1.5))
SURVEY = pcl.Survey.from_pixels(128, PIXELS, 1.0)
RADIUS = np.degrees(hp.pix2ang(128, PIXELS)[0])


@pytest.mark.parametrize(("shape", "quarter"), [("C1", 0.146), ("C2", 0.091)])
def test_edges_and_holes_have_their_own_lengths(shape, quarter):
    window = pcl.taper(SURVEY, edge=12, holes=4, shape=shape)[PIXELS]
    assert np.interp([3.4, 10, 24.1, 27.1], RADIUS, window) == pytest.approx(
        [0.5, 1, 0.5, quarter], abs=0.08
    )


def test_hit_weighting_follows_the_inverse_variance():
    survey = pcl.Survey.from_pixels(128, PIXELS, np.exp(hp.pix2vec(128, PIXELS)[0]))
    inside = (RADIUS > 8) & (RADIUS < 22)
    ratio = (pcl.taper(survey, edge=4, hits=True)[PIXELS] * survey.noise**2)[inside]
    assert np.ptp(ratio) < 0.01 * ratio.mean()


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="shape must be"):
        pcl.taper(SURVEY, edge=3, shape="Gaussian")
    with pytest.raises(ValueError, match="must be positive"):
        pcl.taper(SURVEY, edge=3, holes=0)
