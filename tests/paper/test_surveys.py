import healpy as hp
import numpy as np
import pytest

from purecl_nb.paper.surveys import cap_survey, realistic_survey


def test_the_stand_in_fits_its_square_and_has_the_cap_s_sensitivity():
    cap, survey = cap_survey(nside=256), realistic_survey(sources=None, nside=256)
    lon, lat = hp.pix2ang(256, survey.pixels, lonlat=True)
    assert np.abs((lon + 180) % 360 - 180).max() < 12.5 and np.abs(lat).max() < 12.5
    assert np.sum(survey.noise**-2) == pytest.approx(np.sum(cap.noise**-2), rel=0.02)
    assert 0.003 < 1 - realistic_survey(nside=256).fsky / survey.fsky < 0.02
